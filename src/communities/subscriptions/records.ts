// Stores the subscription records from people's repositories, and merges them into `subscriptions`,
// which has one row for each user and community. Call each writing function in `writeExclusive`.
import { isDid } from '@atproto/did'
import { type RawBuilder, sql } from 'kysely'
import type { Queries } from '../../database/database.js'
import type { Schema } from '../../database/schema.js'
import type { JsonObject } from '../../lib/json.js'
import { getEpochMicros, getTidMicros } from '../clock.js'

/** The collection of subscription records. */
export const SUBSCRIPTION = 'social.coves.community.subscription'
/** How many of one user's subscription records are stored. */
export const MAX_RECORDS_PER_ACCOUNT = 2000
/** How many of one community's rows a transaction works on. Other writers wait while it does. */
const BATCH_SIZE = 500

const MAX_SUBJECT_LENGTH = 300
const MAX_DATE_LENGTH = 64
const CONTENT_VISIBILITIES = [1, 2, 3, 4, 5]
const DEFAULT_CONTENT_VISIBILITY = 3

type RecordRow = Schema['subscription_records']

/** A record in someone's repository, in atproto's JSON form. */
export interface FoundRecord {
  rkey: string
  cid: string
  record: JsonObject
  /** The revision of the commit that wrote the record. A listing of records does not give it. */
  rev?: string
}

/** Why a subscription record was not stored. */
export type SkippedSubscription = 'invalid_record' | 'too_many_records'

/** Returns the AT URI of a user's subscription record. */
export function getSubscriptionUri(subscriber: string, rkey: string): string {
  return `at://${subscriber}/${SUBSCRIPTION}/${rkey}`
}

/**
 * Applies changes to one user's subscription records, with a fixed number of statements, and returns
 * a reason for each record that is skipped. A record that is already stored changes nothing. `rev`
 * is a revision of the repository by which the records in `remove` had been deleted.
 */
export async function applySubscriptions(
  db: Queries,
  subscriber: string,
  { put, remove }: { put: FoundRecord[]; remove: string[] },
  rev?: string,
): Promise<SkippedSubscription[]> {
  const known = await findRecords(db, subscriber, [...remove, ...put.map(({ rkey }) => rkey)])
  const skipped: SkippedSubscription[] = []
  const deleted = remove.flatMap((rkey) => known.get(rkey) ?? [])
  const redirected: RecordRow[] = []
  const rewritten: RecordRow[] = []
  const added: RecordRow[] = []
  for (const found of put) {
    const before = known.get(found.rkey)
    if (before?.cid === found.cid) continue
    const row = toRecordRow(subscriber, found, before !== undefined)
    if (!row) {
      skipped.push('invalid_record')
      if (before) deleted.push(before)
    } else if (before) {
      rewritten.push(row)
      if (before.subject !== row.subject) redirected.push(before)
    } else {
      added.push(row)
    }
  }

  await deleteRecords(db, subscriber, deleted)
  if (added.length > 0) {
    const room = Math.max(0, MAX_RECORDS_PER_ACCOUNT - (await countRecords(db, subscriber)))
    for (const _ of added.splice(room)) skipped.push('too_many_records')
  }
  const saved = [...rewritten, ...added]
  await upsertRecords(db, saved)

  const withdrawn = [...deleted, ...redirected]
  await mergeSubjects(db, subscriber, [...saved, ...withdrawn])
  await endWithoutRecords(db, subscriber, withdrawn, rev)
  return skipped
}

/** Stores a record that this server has written to the user's repository, and counts it. */
export async function saveOwnRecord(db: Queries, row: RecordRow): Promise<void> {
  await upsertRecords(db, [row])
  await mergeRecords(db, row.subscriber, row.subject)
}

/** Merges one user's records for one community into their subscription. */
export function mergeRecords(db: Queries, subscriber: string, subject: string): Promise<void> {
  return mergeSubjects(db, subscriber, [{ subject }])
}

/**
 * Merges one batch of the records that name a newly stored community: those whose authors sort after
 * the DID `after`. If more are left, the community's `merged_to` says where the next batch starts.
 */
export async function mergeCommunity(db: Queries, did: string, after = ''): Promise<void> {
  const last = await findEndOfBatch(db, 'subscription_records', did, after)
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
export const COMMUNITY_COLUMNS = {
  subscriptions: 'community_id',
  subscription_records: 'subject',
} as const

/** Returns the last subscriber in a batch of a community's rows, or undefined if fewer are left. */
export async function findEndOfBatch(
  db: Queries,
  table: keyof typeof COMMUNITY_COLUMNS,
  community: number | string,
  after = '',
): Promise<string | undefined> {
  // The row comparison makes PostgreSQL walk the index. Given `=` on the community's column, it
  // would sort all of the community's rows whenever it expects them to be few.
  const column = sql.ref(COMMUNITY_COLUMNS[table])
  const { rows } = await sql<{ community: number | string; subscriber: string }>`
    select ${column} as community, subscriber from ${sql.table(table)}
    where (${column}, subscriber) > (${community}, ${after})
    order by ${column}, subscriber limit 1 offset ${sql.lit(BATCH_SIZE - 1)}`.execute(db)
  return rows[0]?.community === community ? rows[0].subscriber : undefined
}

/** Returns those of a user's stored records that have one of these keys, by their keys. */
async function findRecords(db: Queries, subscriber: string, rkeys: string[]) {
  if (rkeys.length === 0) return new Map<string, RecordRow>()
  const rows = await db
    .selectFrom('subscription_records')
    .selectAll()
    .where('subscriber', '=', subscriber)
    .where('rkey', 'in', rkeys)
    .execute()
  return new Map(rows.map((row) => [row.rkey, row]))
}

async function countRecords(db: Queries, subscriber: string): Promise<number> {
  const { total } = await db
    .selectFrom('subscription_records')
    .select((eb) => eb.fn.countAll<number>().as('total'))
    .where('subscriber', '=', subscriber)
    .executeTakeFirstOrThrow()
  return total
}

async function deleteRecords(db: Queries, subscriber: string, rows: RecordRow[]): Promise<void> {
  if (rows.length === 0) return
  const rkeys = rows.map(({ rkey }) => rkey)
  await db
    .deleteFrom('subscription_records')
    .where('subscriber', '=', subscriber)
    .where('rkey', 'in', rkeys)
    .execute()
}

async function upsertRecords(db: Queries, rows: RecordRow[]): Promise<void> {
  if (rows.length === 0) return
  await db
    .insertInto('subscription_records')
    .values(rows)
    .onConflict((conflict) =>
      conflict.columns(['subscriber', 'rkey']).doUpdateSet((eb) => ({
        subject: eb.ref('excluded.subject'),
        cid: eb.ref('excluded.cid'),
        content_visibility: eb.ref('excluded.content_visibility'),
        created_at: eb.ref('excluded.created_at'),
        written_at: eb.ref('excluded.written_at'),
      })),
    )
    .execute()
}

/** Merges all of a user's records for the communities that `rows` name. */
async function mergeSubjects(db: Queries, subscriber: string, rows: { subject: string }[]) {
  if (rows.length === 0) return
  await merge(db, sql`r.subscriber = ${subscriber} and r.subject in (${listSubjects(rows)})`)
}

function listSubjects(rows: { subject: string }[]): RawBuilder<unknown> {
  return sql.join([...new Set(rows.map(({ subject }) => subject))])
}

/**
 * Selects a column of the subscription that belongs to the record `r` and the community `c`. It is
 * a subquery because, given a join, PostgreSQL may read all subscribers for each record.
 */
function selectFromSubscription(column: string): RawBuilder<unknown> {
  return sql`(select ${sql.raw(column)} from subscriptions
    where subscriber = r.subscriber and community_id = c.id)`
}

/**
 * Stores a subscription for each record `r` that meets the condition and was written after its
 * author last unsubscribed. Of a user's several records, the one with the lowest key is shown.
 *
 * Triggers count the subscriptions. A new one to someone else's private community is not counted
 * until the community's `openings`, the number of times it has ceased to be private, reaches the
 * subscription's `waits_for`.
 */
async function merge(db: Queries, condition: RawBuilder<unknown>): Promise<void> {
  // A PDS with a fast clock must not move a community to the top of the `active` order.
  const now = getEpochMicros()
  const activeAt = sql`case when written_at < ${now} then written_at else ${now} end`
  const earlierWait = selectFromSubscription('case when active = 1 then waits_for end')
  await sql`
    insert into subscriptions (subscriber, community_id, rkey, cid, content_visibility, created_at,
      active, publication, active_at, waits_for)
    select subscriber, id, rkey, cid, content_visibility, created_at, 1, 'done', ${activeAt}, waits_for
    from (
      select r.*, c.id, row_number() over (partition by r.subscriber, c.id order by r.rkey) as place,
        case when c.visibility != 'private' or c.created_by = r.subscriber then 0
          else coalesce(${earlierWait}, c.openings + 1)
        end as waits_for
      from subscription_records as r join communities as c on c.did = r.subject
      where ${condition} and r.written_at > coalesce(${selectFromSubscription('left_at')}, 0)
    ) as counted
    where place = 1
    on conflict (subscriber, community_id) do update set
      rkey = excluded.rkey, cid = excluded.cid, content_visibility = excluded.content_visibility,
      created_at = excluded.created_at, waits_for = excluded.waits_for,
      active_at = case when subscriptions.active = 1 then subscriptions.active_at else excluded.active_at end,
      -- Release 0.2.0 stored no subscribed_at. An unpublished subscription was made here when it began.
      subscribed_at = case
        when subscriptions.active = 1 and subscriptions.publication != 'done'
          and subscriptions.active_at > subscriptions.subscribed_at
        then subscriptions.active_at else subscriptions.subscribed_at end,
      active = 1, publication = 'done', revision = subscriptions.revision + 1`.execute(db)
}

/**
 * Ends a user's published subscriptions whose last record was among `withdrawn`. If the user
 * subscribed here after that record was deleted, the subscription stays, as an unpublished one.
 */
async function endWithoutRecords(
  db: Queries,
  subscriber: string,
  withdrawn: RecordRow[],
  rev: string | undefined,
): Promise<void> {
  if (withdrawn.length === 0) return
  // However slow the PDS's clock is, a record was not deleted before it was written.
  const writeTimes = withdrawn.map((row) => row.written_at)
  const deletedAt = Math.max(getTidMicros(rev) || getEpochMicros(), ...writeTimes)
  await sql`
    update subscriptions set publication = 'none', revision = subscriptions.revision + 1,
      active = case when subscribed_at > ${deletedAt} and subscribed_at > left_at then 1 else 0 end
    from communities as c
    where c.id = community_id and subscriber = ${subscriber} and c.did in (${listSubjects(withdrawn)})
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

/** Converts a record to its row, with defaults for bad fields. Undefined if it names no DID. */
function toRecordRow(
  subscriber: string,
  found: FoundRecord,
  isRewrite: boolean,
): RecordRow | undefined {
  const { rkey, cid, record } = found
  const { subject, contentVisibility, createdAt } = record
  if (!isDid(subject) || subject.length > MAX_SUBJECT_LENGTH) return undefined

  const claimedAt = parseMicros(createdAt)
  const writtenAt = estimateWriteTime(found, claimedAt, isRewrite)
  const shownAt = Math.min(claimedAt || writtenAt, writtenAt, getEpochMicros())
  const level = CONTENT_VISIBILITIES.find((known) => known === contentVisibility)
  return {
    subscriber,
    rkey,
    subject,
    cid,
    content_visibility: level ?? DEFAULT_CONTENT_VISIBILITY,
    created_at: new Date(shownAt / 1000).toISOString(),
    written_at: writtenAt,
  }
}

/**
 * Estimates when a record was written, in epoch microseconds. It takes the later of the PDS's time
 * and the client's, so that one slow clock does not make a new record look older than an unsubscribe.
 * The client chooses `createdAt` and the key, so those two count only up to the present.
 */
function estimateWriteTime({ rkey, rev }: FoundRecord, claimedAt: number, isRewrite: boolean) {
  const now = getEpochMicros()
  if (rev) return Math.max(getTidMicros(rev), Math.min(claimedAt, now)) || now
  // A rewritten record keeps its key and may keep its date, so neither says when it changed.
  if (isRewrite) return now
  return Math.min(Math.max(claimedAt, getTidMicros(rkey)), now) || now
}

/** Parses a date to epoch microseconds. Returns 0 for anything that is not a date after 1970. */
function parseMicros(date: unknown): number {
  const time = typeof date === 'string' ? Date.parse(date.slice(0, MAX_DATE_LENGTH)) : 0
  return time > 0 ? time * 1000 : 0
}
