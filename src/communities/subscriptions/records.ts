// The subscription records in people's repositories, and how they merge into `subscriptions`: one
// row for each user and community. Each function that writes belongs in a `writeExclusive` job.
import { isDid } from '@atproto/did'
import { type RawBuilder, sql } from 'kysely'
import type { Queries } from '../../database/database.js'
import type { Schema } from '../../database/schema.js'
import type { JsonObject } from '../../lib/json.js'
import { nowMicros, timeOf } from '../clock.js'

export const SUBSCRIPTION = 'social.coves.community.subscription'
export const MAX_RECORDS_PER_ACCOUNT = 2000
/** How many of one community's rows a transaction works on. Other writers wait for it. */
const BATCH = 500

const MAX_SUBJECT_LENGTH = 300
const DEFAULT_CONTENT_VISIBILITY = 3

type Row = Schema['subscription_records']

/** A record in someone's repository, in atproto's JSON form. */
export interface FoundRecord {
  rkey: string
  cid: string
  record: JsonObject
  /** Of the commit that wrote it. A resync does not know. */
  rev?: string
}

export type SkippedSubscription = 'invalid_record' | 'too_many_records'

export function subscriptionUri(subscriber: string, rkey: string): string {
  return `at://${subscriber}/${SUBSCRIPTION}/${rkey}`
}

/** Says why, if the record is skipped. A record that is known already changes nothing. */
export async function putSubscription(
  db: Queries,
  { subscriber, ...found }: FoundRecord & { subscriber: string },
): Promise<SkippedSubscription | undefined> {
  const records = db.selectFrom('subscription_records').where('subscriber', '=', subscriber)
  const known = await records.selectAll().where('rkey', '=', found.rkey).executeTakeFirst()
  if (known?.cid === found.cid) return undefined

  const row = rowOf(subscriber, found, known !== undefined)
  if (row?.subject !== known?.subject && known) {
    await removeSubscription(db, subscriber, found.rkey, found.rev)
  }
  if (!row) return 'invalid_record'
  const last = records
    .select('rkey')
    .limit(1)
    .offset(MAX_RECORDS_PER_ACCOUNT - 1)
  if (!known && (await last.executeTakeFirst())) return 'too_many_records'
  await saveRecord(db, row)
  return undefined
}

export async function saveRecord(db: Queries, row: Row): Promise<void> {
  await db
    .insertInto('subscription_records')
    .values(row)
    .onConflict((conflict) => conflict.columns(['subscriber', 'rkey']).doUpdateSet(row))
    .execute()
  await mergeRecords(db, row.subscriber, row.subject)
}

/** `rev` is that of the commit that deleted it. */
export async function removeSubscription(
  db: Queries,
  subscriber: string,
  rkey: string,
  rev?: string,
): Promise<void> {
  const removed = await db
    .deleteFrom('subscription_records')
    .where((eb) => eb.and({ subscriber, rkey }))
    .returningAll()
    .executeTakeFirst()
  if (!removed) return
  await mergeRecords(db, subscriber, removed.subject)
  await endRecordless(db, subscriber, deletedAt([removed], rev), removed.subject)
}

/**
 * Takes `found` for all that the repository held at `rev`. A record that was written through this
 * server since `readAt`, in epoch milliseconds, stays. Returns a reason for each record skipped.
 */
export async function replaceSubscriptions(
  db: Queries,
  subscriber: string,
  found: FoundRecord[],
  readAt = Number.POSITIVE_INFINITY,
  rev?: string,
): Promise<SkippedSubscription[]> {
  const stored = await db
    .selectFrom('subscription_records')
    .selectAll()
    .where('subscriber', '=', subscriber)
    .execute()
  const known = new Map(stored.map((row) => [row.rkey, row]))
  const kept = new Map([...known].filter(([, row]) => row.written_at > readAt * 1000))
  const skipped: SkippedSubscription[] = []
  for (const each of found) {
    const before = known.get(each.rkey)
    const row = before?.cid === each.cid ? before : rowOf(subscriber, each, before !== undefined)
    if (row && kept.size < MAX_RECORDS_PER_ACCOUNT) kept.set(row.rkey, row)
    else skipped.push(row ? 'too_many_records' : 'invalid_record')
  }

  const replaced = stored.filter((row) => row !== kept.get(row.rkey))
  if (replaced.length === 0 && kept.size === known.size) return skipped
  await db.deleteFrom('subscription_records').where('subscriber', '=', subscriber).execute()
  const rows = [...kept.values()]
  if (rows.length > 0) await db.insertInto('subscription_records').values(rows).execute()
  await mergeRecords(db, subscriber)
  await endRecordless(db, subscriber, deletedAt(replaced, rev))
  return skipped
}

/** Merges one user's records: all, or those that name one community. */
export function mergeRecords(db: Queries, subscriber: string, subject?: string): Promise<void> {
  return merge(
    db,
    sql`r.subscriber = ${subscriber} ${subject ? sql`and r.subject = ${subject}` : sql``}`,
  )
}

/**
 * Merges the records that name a new community: a batch of those whose authors sort `after` this DID.
 * If more are left, `merged_to` says where the sweep goes on.
 */
export async function mergeCommunity(db: Queries, did: string, after = ''): Promise<void> {
  const last = await endOfBatch(db, 'subscription_records', did, after)
  const upToLast = last ? sql`r.subscriber <= ${last}` : sql`true`
  await merge(db, sql`r.subject = ${did} and r.subscriber > ${after} and ${upToLast}`)
  await db
    .updateTable('communities')
    .set({ merged_to: last ?? null })
    .where('did', '=', did)
    .$if(!last, (update) => update.where('merged_to', 'is not', null))
    .execute()
}

/** The column by which each table names a community. Each has an index on it and `subscriber`. */
export const COMMUNITY_IN = {
  subscriptions: 'community_id',
  subscription_records: 'subject',
} as const

/** The subscriber who ends a batch of a community's rows. Undefined if less than a batch is left. */
export async function endOfBatch(
  db: Queries,
  table: keyof typeof COMMUNITY_IN,
  community: number | string,
  after = '',
): Promise<string | undefined> {
  // Given `=` on the column, PostgreSQL sorts all the community's rows if it expects them to be few.
  const column = sql.ref(COMMUNITY_IN[table])
  const { rows } = await sql<{ community: number | string; subscriber: string }>`
    select ${column} as community, subscriber from ${sql.table(table)}
    where (${column}, subscriber) > (${community}, ${after})
    order by ${column}, subscriber limit 1 offset ${sql.lit(BATCH - 1)}`.execute(db)
  return rows[0]?.community === community ? rows[0].subscriber : undefined
}

/** A column of a record's subscription. Given a join, PostgreSQL may read every subscriber for each. */
function existing(column: string): RawBuilder<unknown> {
  return sql`(select ${sql.raw(column)} from subscriptions
    where subscriber = r.subscriber and community_id = c.id)`
}

/**
 * Stores a subscription for each of these records `r` that was written after its author last
 * unsubscribed. Triggers then count it: see migrations/003-resync/subscriptions.ts. A new one to a
 * private community is not counted until `openings`, the times it has left private, reaches `waits_for`.
 */
async function merge(db: Queries, which: RawBuilder<unknown>): Promise<void> {
  await sql`
    insert into subscriptions (subscriber, community_id, rkey, cid, content_visibility, created_at,
      active, publication, active_at, waits_for)
    select subscriber, id, rkey, cid, content_visibility, created_at, 1, 'done', written_at, waits_for
    from (
      select r.*, c.id, row_number() over (partition by r.subscriber, c.id order by r.rkey) as place,
        case when c.visibility != 'private' or c.created_by = r.subscriber then 0
          else coalesce(${existing('case when active = 1 then waits_for end')}, c.openings + 1)
        end as waits_for
      from subscription_records as r join communities as c on c.did = r.subject
      where ${which} and r.written_at > coalesce(${existing('left_at')}, 0)
    ) as counted
    where place = 1
    on conflict (subscriber, community_id) do update set
      rkey = excluded.rkey, cid = excluded.cid, content_visibility = excluded.content_visibility,
      created_at = excluded.created_at, waits_for = excluded.waits_for,
      active_at = case when subscriptions.active = 1 then subscriptions.active_at else excluded.active_at end,
      -- Format 002 has no subscribed_at, but an unpublished subscription can only have been made here.
      subscribed_at = case
        when subscriptions.active = 1 and subscriptions.publication != 'done'
          and subscriptions.active_at > subscriptions.subscribed_at
        then subscriptions.active_at else subscriptions.subscribed_at end,
      active = 1, publication = 'done', revision = subscriptions.revision + 1`.execute(db)
}

/**
 * Ends the user's published subscriptions that have no record left. One that they asked for here
 * after the record was deleted is the newer wish, and stays as a held one.
 */
async function endRecordless(db: Queries, subscriber: string, at: number, subject?: string) {
  await sql`
    update subscriptions set publication = 'none', revision = subscriptions.revision + 1,
      active = case when subscribed_at > ${at} and subscribed_at > left_at then 1 else 0 end
    from communities as c
    where c.id = community_id and subscriber = ${subscriber}
      ${subject ? sql`and c.did = ${subject}` : sql``}
      and publication = 'done' and not exists (
        select 1 from subscription_records as r
        where r.subject = c.did and r.subscriber = ${subscriber} and r.written_at > left_at
      )`.execute(db)
  // An ended subscription is kept only to remember an unsubscribe, or a write that may have happened.
  await db
    .deleteFrom('subscriptions')
    .where((eb) => eb.and({ subscriber, active: 0, publication: 'none', left_at: 0 }))
    .execute()
}

/** By the PDS's clock, but never before the records were written, however slow that clock is. */
function deletedAt(rows: Row[], rev = ''): number {
  return Math.max(timeOf(rev) || nowMicros(), ...rows.map((row) => row.written_at))
}

/** Only the subject is needed. The rest falls back to a default. */
function rowOf(subscriber: string, found: FoundRecord, isRewrite: boolean): Row | undefined {
  const { rkey, cid, record, rev = rkey } = found
  const { subject, contentVisibility: level, createdAt } = record
  if (!isDid(subject) || subject.length > MAX_SUBJECT_LENGTH) return undefined

  // The later of the PDS's clock and the client's, so that one slow clock loses no subscription.
  const claimed = (typeof createdAt === 'string' && Date.parse(createdAt.slice(0, 64)) * 1000) || 0
  const now = nowMicros()
  const writtenAt =
    isRewrite && !found.rev ? now : Math.min(now, Math.max(claimed, timeOf(rev)) || now)
  return {
    subscriber,
    rkey,
    subject,
    cid,
    content_visibility:
      [1, 2, 3, 4, 5].find((each) => each === level) ?? DEFAULT_CONTENT_VISIBILITY,
    created_at: new Date(
      Math.min(claimed > 0 ? claimed : writtenAt, writtenAt) / 1000,
    ).toISOString(),
    written_at: writtenAt,
  }
}
