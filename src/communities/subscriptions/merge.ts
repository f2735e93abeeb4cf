import { sql } from 'kysely'
import type { Queries } from '../../database/database.js'

/** Whose records, or which community's, or both. */
export type Scope =
  { subscriber: string; subject?: string } | { subscriber?: string; subject: string }

/** A column of a record's subscription. Given a join, PostgreSQL may read every subscriber for each. */
const held = (column: string) =>
  sql`(select ${sql.ref(column)} from subscriptions where subscriber = r.subscriber and community_id = c.id)`

/**
 * Makes the subscriptions agree with the records: one for each user and community that has a
 * record that counts, and none that is published and has no such record. A record counts if it
 * was written after its author last unsubscribed.
 */
export async function mergeRecords(db: Queries, { subscriber, subject }: Scope): Promise<void> {
  const only = (column: string, value?: string) =>
    value === undefined ? sql`true` : sql`${sql.raw(column)} = ${value}`

  await sql`
    insert into subscriptions
      (subscriber, community_id, rkey, cid, content_visibility, created_at, active, publication, active_at)
    select subscriber, id, rkey, cid, content_visibility, created_at, 1, 'done', written_at
    from (
      select r.*, c.id, row_number() over (partition by r.subscriber, c.id order by r.rkey) as place
      from subscription_records as r join communities as c on c.did = r.subject
      where ${only('r.subscriber', subscriber)} and ${only('r.subject', subject)}
        and (c.visibility != 'private' or c.created_by = r.subscriber or ${held('active')} = 1)
        and r.written_at > coalesce(${held('left_at')}, 0)
    ) as counted
    where place = 1
    on conflict (subscriber, community_id) do update set
      rkey = excluded.rkey, cid = excluded.cid, content_visibility = excluded.content_visibility,
      created_at = excluded.created_at,
      active_at = case when subscriptions.active = 1 then subscriptions.active_at else excluded.active_at end,
      active = 1, publication = 'done', revision = subscriptions.revision + 1`.execute(db)

  if (subscriber === undefined) return
  await sql`
    update subscriptions set active = 0, publication = 'none', revision = subscriptions.revision + 1
    from communities as c
    where c.id = community_id and subscriber = ${subscriber} and ${only('c.did', subject)}
      and publication = 'done' and not exists (
        select 1 from subscription_records as r
        where r.subject = c.did and r.subscriber = ${subscriber} and r.written_at > left_at
      )`.execute(db)
  // An ended subscription is kept only to remember an unsubscribe, or a write that may have happened.
  await sql`
    delete from subscriptions
    where subscriber = ${subscriber} and active = 0 and publication = 'none' and left_at = 0`.execute(
    db,
  )
}
