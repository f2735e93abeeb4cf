// Stores the subscription records from users' repositories in `subscription_records`. A user may
// have several records for one community, so the records are combined into the `subscriptions`
// table, which has one row for each user and community. The functions that write must be called
// inside a `Database.writeExclusive` transaction.
import { isDid } from '@atproto/did'
import { type RawBuilder, sql } from 'kysely'
import type { Queries } from '../../database/database.js'
import type { Schema } from '../../database/schema.js'
import type { JsonObject } from '../../lib/json.js'
import { getTidMicros, nextMonotonicEpochMicros } from '../clock.js'

/** The collection of subscription records. */
export const SUBSCRIPTION = 'social.coves.community.subscription'
/** The most subscription records that we store for one user. */
export const MAX_RECORDS_PER_ACCOUNT = 2000
/**
 * The most subscriptions or subscription records of one community that a single transaction
 * processes. It is small because other writers must wait for the transaction.
 */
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
  /**
   * The revision of the commit that wrote the record. It is absent if the record came from
   * `listRecords`, which gives no revisions.
   */
  rev?: string
}

/** Why a subscription record was not stored. */
export type SkippedSubscription = 'invalid_record' | 'too_many_records'

/** Returns the AT URI of a user's subscription record. */
export function buildSubscriptionUri(subscriber: string, rkey: string): string {
  return `at://${subscriber}/${SUBSCRIPTION}/${rkey}`
}

/**
 * Stores the subscription records in the `put` list, deletes those whose keys are in the `remove`
 * list, and updates the user's subscriptions to match. The number of SQL statements does not grow
 * with the number of records. Returns a reason for each record that was skipped. A record that is
 * already stored changes nothing.
 *
 * `rev` is a repository revision in which the removed records no longer exist. Its timestamp is
 * taken as the time of their deletion.
 */
export async function applySubscriptionRecordChanges(
  db: Queries,
  subscriber: string,
  { put, remove }: { put: FoundRecord[]; remove: string[] },
  rev?: string,
): Promise<SkippedSubscription[]> {
  const known = await findSubscriptionRecordsByRkey(db, subscriber, [
    ...remove,
    ...put.map(({ rkey }) => rkey),
  ])
  const skipped: SkippedSubscription[] = []
  const deleted = remove.flatMap((rkey) => known.get(rkey) ?? [])
  const redirected: RecordRow[] = []
  const rewritten: RecordRow[] = []
  const added: RecordRow[] = []
  for (const found of put) {
    const before = known.get(found.rkey)
    if (before?.cid === found.cid) continue
    const row = parseSubscriptionRecordToRow(subscriber, found, before !== undefined)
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

  await deleteSubscriptionRecords(db, subscriber, deleted)
  if (added.length > 0) {
    const room = Math.max(
      0,
      MAX_RECORDS_PER_ACCOUNT - (await countSubscriptionRecords(db, subscriber)),
    )
    for (const _ of added.splice(room)) skipped.push('too_many_records')
  }
  const saved = [...rewritten, ...added]
  await upsertSubscriptionRecords(db, saved)

  const withdrawn = [...deleted, ...redirected]
  await updateSubscriptionsToCommunities(db, subscriber, [...saved, ...withdrawn])
  await endSubscriptionsWithoutRecords(db, subscriber, withdrawn, rev)
  return skipped
}

/**
 * Stores a subscription record that this server has just written to a user's repository, and
 * updates the user's row in `subscriptions` from it.
 */
export async function saveRecordAndUpdateSubscription(db: Queries, row: RecordRow): Promise<void> {
  await upsertSubscriptionRecords(db, [row])
  await updateSubscriptionFromRecords(db, row.subscriber, row.subject)
}

/**
 * Updates a user's row in `subscriptions` from their stored subscription records for one community.
 * `subject` is the community's DID.
 */
export function updateSubscriptionFromRecords(
  db: Queries,
  subscriber: string,
  subject: string,
): Promise<void> {
  return updateSubscriptionsToCommunities(db, subscriber, [{ subject }])
}

/**
 * Creates subscriptions from the subscription records that were indexed before their community was
 * stored. One call handles one batch of records, in the order of their authors' DIDs. The `after`
 * parameter is a cursor: the last DID that the previous batch handled. If more records remain, the
 * cursor for the next call is saved in the community's `merged_to` column.
 */
export async function backfillNextSubscriptionBatch(
  db: Queries,
  did: string,
  after = '',
): Promise<void> {
  const last = await findLastSubscriberInBatch(db, 'subscription_records', did, after)
  const upToLast = last ? sql`r.subscriber <= ${last}` : sql`true`
  await upsertSubscriptionsFromRecords(
    db,
    sql`r.subject = ${did} and r.subscriber > ${after} and ${upToLast}`,
  )
  await db
    .updateTable('communities')
    .set({ merged_to: last ?? null })
    .where('did', '=', did)
    .$if(!last, (update) => update.where('merged_to', 'is not', null))
    .execute()
}

/**
 * For each subscription table, the column that identifies the community. Each table has an index on
 * that column and `subscriber`.
 */
export const COMMUNITY_COLUMNS = {
  subscriptions: 'community_id',
  subscription_records: 'subject',
} as const

/**
 * Returns the DID of the last subscriber in the next batch of a community's rows. Rows are sorted
 * by subscriber, and a batch has `BATCH_SIZE` rows. The `after` parameter is the last subscriber of
 * the previous batch. Returns undefined if less than a full batch is left.
 */
export async function findLastSubscriberInBatch(
  db: Queries,
  table: keyof typeof COMMUNITY_COLUMNS,
  community: number | string,
  after = '',
): Promise<string | undefined> {
  // Comparing both columns as a tuple makes PostgreSQL read the index in order. With `=` on the
  // community's column, it would sort all of the community's rows whenever it expects few.
  const column = sql.ref(COMMUNITY_COLUMNS[table])
  const { rows } = await sql<{ community: number | string; subscriber: string }>`
    select ${column} as community, subscriber from ${sql.table(table)}
    where (${column}, subscriber) > (${community}, ${after})
    order by ${column}, subscriber limit 1 offset ${sql.lit(BATCH_SIZE - 1)}`.execute(db)
  return rows[0]?.community === community ? rows[0].subscriber : undefined
}

/** Returns a user's stored subscription records that have these record keys, mapped by key. */
async function findSubscriptionRecordsByRkey(db: Queries, subscriber: string, rkeys: string[]) {
  if (rkeys.length === 0) return new Map<string, RecordRow>()
  const rows = await db
    .selectFrom('subscription_records')
    .selectAll()
    .where('subscriber', '=', subscriber)
    .where('rkey', 'in', rkeys)
    .execute()
  return new Map(rows.map((row) => [row.rkey, row]))
}

async function countSubscriptionRecords(db: Queries, subscriber: string): Promise<number> {
  const { total } = await db
    .selectFrom('subscription_records')
    .select((eb) => eb.fn.countAll<number>().as('total'))
    .where('subscriber', '=', subscriber)
    .executeTakeFirstOrThrow()
  return total
}

async function deleteSubscriptionRecords(
  db: Queries,
  subscriber: string,
  rows: RecordRow[],
): Promise<void> {
  if (rows.length === 0) return
  const rkeys = rows.map(({ rkey }) => rkey)
  await db
    .deleteFrom('subscription_records')
    .where('subscriber', '=', subscriber)
    .where('rkey', 'in', rkeys)
    .execute()
}

async function upsertSubscriptionRecords(db: Queries, rows: RecordRow[]): Promise<void> {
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

/**
 * Updates a user's entries in the `subscriptions` table from the user's stored subscription
 * records. The last parameter lists the communities to update: each item's `subject` is a
 * community's DID.
 */
async function updateSubscriptionsToCommunities(
  db: Queries,
  subscriber: string,
  rows: { subject: string }[],
) {
  if (rows.length === 0) return
  await upsertSubscriptionsFromRecords(
    db,
    sql`r.subscriber = ${subscriber} and r.subject in (${toSqlListOfSubjects(rows)})`,
  )
}

function toSqlListOfSubjects(rows: { subject: string }[]): RawBuilder<unknown> {
  return sql.join([...new Set(rows.map(({ subject }) => subject))])
}

/**
 * Builds a subquery that reads one column of a user's subscription to a community. The enclosing
 * query must name the subscription record `r` and the community `c`. A join is avoided, because
 * PostgreSQL might then read all of the community's subscribers for each record.
 */
function buildSubqueryForSubscriptionColumn(column: string): RawBuilder<unknown> {
  return sql`(select ${sql.raw(column)} from subscriptions
    where subscriber = r.subscriber and community_id = c.id)`
}

/**
 * Creates or updates a row in `subscriptions` for each subscription record that matches the given
 * SQL condition. The condition must refer to the record as `r`. A record written before its author
 * last unsubscribed is ignored. If a user has several records for one community, the one with the
 * lowest record key is used.
 *
 * Database triggers keep the subscriber counts. A new subscription to someone else's private
 * community must not be counted until the community stops being private. The community's `openings`
 * column counts how many times it has stopped being private. So such a subscription gets `waits_for
 * = openings + 1`, and is counted once `openings` reaches that number.
 */
async function upsertSubscriptionsFromRecords(
  db: Queries,
  condition: RawBuilder<unknown>,
): Promise<void> {
  // Communities are ranked by their latest activity. Cap the record's time at now, so that a PDS
  // with a fast clock cannot keep a community at the top.
  const now = nextMonotonicEpochMicros()
  const activeAt = sql`case when written_at < ${now} then written_at else ${now} end`
  const earlierWait = buildSubqueryForSubscriptionColumn('case when active = 1 then waits_for end')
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
      where ${condition} and r.written_at > coalesce(${buildSubqueryForSubscriptionColumn('left_at')}, 0)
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
 * Ends each of a user's subscriptions that has just lost its last record. The `withdrawn` parameter
 * lists the records that were deleted, or changed to point to another community. If the user
 * subscribed again through this server after the deletion, the subscription stays active without a
 * record.
 */
async function endSubscriptionsWithoutRecords(
  db: Queries,
  subscriber: string,
  withdrawn: RecordRow[],
  rev: string | undefined,
): Promise<void> {
  if (withdrawn.length === 0) return
  // A record cannot be deleted before it was written. So if the PDS's clock is slow, use the latest
  // write time as the time of the deletion.
  const writeTimes = withdrawn.map((row) => row.written_at)
  const deletedAt = Math.max(getTidMicros(rev) || nextMonotonicEpochMicros(), ...writeTimes)
  await sql`
    update subscriptions set publication = 'none', revision = subscriptions.revision + 1,
      active = case when subscribed_at > ${deletedAt} and subscribed_at > left_at then 1 else 0 end
    from communities as c
    where c.id = community_id and subscriber = ${subscriber} and c.did in (${toSqlListOfSubjects(withdrawn)})
      and publication = 'done' and not exists (
        select 1 from subscription_records as r
        where r.subject = c.did and r.subscriber = ${subscriber} and r.written_at > left_at
      )`.execute(db)
  // Delete the user's ended subscriptions, except those that still hold something we need: the time
  // of an unsubscribe (`left_at`), or the key of a record whose write was never confirmed.
  await db
    .deleteFrom('subscriptions')
    .where((eb) => eb.and({ subscriber, active: 0, publication: 'none', left_at: 0 }))
    .execute()
}

/**
 * Converts a subscription record to a database row, with defaults in place of invalid fields.
 * Returns undefined if the record's `subject` is not a DID.
 */
function parseSubscriptionRecordToRow(
  subscriber: string,
  found: FoundRecord,
  isRewrite: boolean,
): RecordRow | undefined {
  const { rkey, cid, record } = found
  const { subject, contentVisibility, createdAt } = record
  if (!isDid(subject) || subject.length > MAX_SUBJECT_LENGTH) return undefined

  const claimedAt = parseDateToEpochMicros(createdAt)
  const writtenAt = estimateWriteTime(found, claimedAt, isRewrite)
  const shownAt = Math.min(claimedAt || writtenAt, writtenAt, nextMonotonicEpochMicros())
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
 * Estimates when a subscription record was written, in epoch microseconds.
 *
 * It takes the later of the commit's time (`rev`) and the record's `createdAt` (`claimedAt`), so
 * that one slow clock cannot make a new record look older than an earlier unsubscribe. If the
 * commit is not known, the time in the record key is used in place of the commit's time. A client
 * can choose any `createdAt` and key, so those two times are capped at the present.
 */
function estimateWriteTime({ rkey, rev }: FoundRecord, claimedAt: number, isRewrite: boolean) {
  const now = nextMonotonicEpochMicros()
  if (rev) return Math.max(getTidMicros(rev), Math.min(claimedAt, now)) || now
  // An updated record keeps its key and may keep its `createdAt`. Neither tells when it was
  // updated, so use the current time.
  if (isRewrite) return now
  return Math.min(Math.max(claimedAt, getTidMicros(rkey)), now) || now
}

/** Parses a date to epoch microseconds. Returns 0 for anything that is not a date after 1970. */
function parseDateToEpochMicros(date: unknown): number {
  const time = typeof date === 'string' ? Date.parse(date.slice(0, MAX_DATE_LENGTH)) : 0
  return time > 0 ? time * 1000 : 0
}
