import { type RawBuilder, sql } from 'kysely'
import type { Queries } from '../../database/database.js'

/** Whose records, or which community's, or both. */
export type Scope =
  { subscriber: string; subject?: string } | { subscriber?: string; subject: string }

/** A record counts if it was written after its author last unsubscribed. */
const counts = (record: string, leftAt: RawBuilder<unknown>) =>
  sql`${sql.raw(record)}.written_at > coalesce(${leftAt}, 0)`

/**
 * Makes the subscriptions agree with the records: one for each user and community that has a
 * record that counts, and none that is published and has no such record.
 */
export async function mergeRecords(db: Queries, { subscriber, subject }: Scope): Promise<void> {
  const only = (column: string, value?: string) =>
    value === undefined ? sql`true` : sql`${sql.raw(column)} = ${value}`

  await sql`
    insert into subscriptions
      (subscriber, community_id, rkey, cid, content_visibility, created_at, active, publication, active_at)
    select r.subscriber, c.id, r.rkey, r.cid, r.content_visibility, r.created_at, 1, 'done',
      case when s.active = 1 then s.active_at else r.written_at end
    from subscription_records as r
      join communities as c on c.did = r.subject
      left join subscriptions as s on s.subscriber = r.subscriber and s.community_id = c.id
    where ${only('r.subscriber', subscriber)} and ${only('r.subject', subject)}
      and (c.visibility != 'private' or c.created_by = r.subscriber or s.active = 1)
      and r.rkey = (
        select min(rkey) from subscription_records as other
        where other.subject = r.subject and other.subscriber = r.subscriber
          and ${counts('other', sql`s.left_at`)}
      )
    on conflict (subscriber, community_id) do update set
      rkey = excluded.rkey, cid = excluded.cid, content_visibility = excluded.content_visibility,
      created_at = excluded.created_at, active_at = excluded.active_at,
      active = 1, publication = 'done', revision = subscriptions.revision + 1`.execute(db)

  if (subscriber === undefined) return
  await sql`
    update subscriptions set active = 0, publication = 'none', revision = subscriptions.revision + 1
    from communities as c
    where c.id = community_id and subscriber = ${subscriber} and ${only('c.did', subject)}
      and publication = 'done' and not exists (
        select 1 from subscription_records as r
        where r.subject = c.did and r.subscriber = ${subscriber} and ${counts('r', sql`left_at`)}
      )`.execute(db)
  // An ended subscription is kept only to remember an unsubscribe, or a write that may have happened.
  await sql`
    delete from subscriptions
    where subscriber = ${subscriber} and active = 0 and publication = 'none' and left_at = 0`.execute(
    db,
  )
}
