import { type Migration, sql } from 'kysely'
import type { Dialect } from '../../database.js'
import * as postgres from './postgres.js'
import * as sqlite from './sqlite.js'
import { newTables } from './tables.js'

export function network(dialect: Dialect): Migration {
  const { removal, createdAt, triggers, ...spelling } = { sqlite, postgres }[dialect]
  const statements = [
    // With `subscriber`, finding one subscription is quick whichever index PostgreSQL picks.
    'create index subscriptions_community on subscriptions (community_id, subscriber)',
    ...removal,
    ...newTables(spelling),

    'alter table community_images add column clean smallint not null default 0',
    'alter table communities add column remote smallint not null default 0',
    'alter table communities add column listed_at bigint not null default 0',
    // The running maximum keeps the order of the ids, which format 1's cursors rest on.
    `update communities set listed_at = made.at
      from (select id, max(${createdAt}) over (order by id) as at from communities) as made
      where made.id = communities.id`,
    'drop index communities_new',
    'create index communities_new on communities (visibility, listed_at, id)',

    'alter table subscriptions add column revision integer not null default 1',
    'alter table subscriptions add column active_at bigint not null default 0',
    'alter table subscriptions add column left_at bigint not null default 0',
    `insert into subscription_records
      select subscriber, rkey, did, subscriptions.cid, content_visibility, created_at, 1
      from subscriptions join communities on id = community_id
      where publication = 'done' and active = 1`,
    // The triggers count from here on, so they must start from the truth.
    `update communities set subscriber_count = truth.total
      from (
        select id, (select count(*) from subscriptions where community_id = id and active = 1) as total
        from communities
      ) as truth
      where truth.id = communities.id and truth.total != subscriber_count`,
    // The server rebuilds the search words when it finds this.
    "insert into server_settings select 'search_is_stale', 'yes' from communities limit 1",
    ...triggers,
  ]
  return {
    async up(db) {
      for (const statement of statements) await sql.raw(statement).execute(db)
    },
  }
}
