import { TID } from '@atproto/common-web'
import { isDid } from '@atproto/did'
import type { Queries } from '../../database/database.js'
import type { Schema } from '../../database/schema.js'
import type { JsonObject } from '../../encoding/json.js'
import { nowMicros } from '../clock.js'
import { mergeRecords } from './merge.js'

export const MAX_RECORDS_PER_ACCOUNT = 2000
const MAX_SUBJECT_LENGTH = 300
const DEFAULT_CONTENT_VISIBILITY = 3

type Row = Schema['subscription_records']

/** A record in someone's repository, in atproto's JSON form. */
export interface FoundRecord {
  rkey: string
  cid: string
  record: JsonObject
  /** Of the commit that wrote it. A re-read does not know. */
  rev?: string
}

export type SkippedSubscription = 'invalid_record' | 'too_many_records'

export async function saveRecord(db: Queries, row: Row): Promise<void> {
  await db
    .insertInto('subscription_records')
    .values(row)
    .onConflict((conflict) => conflict.columns(['subscriber', 'rkey']).doUpdateSet(row))
    .execute()
}

/** Says why, if the record is skipped. A record that is known already changes nothing. */
export async function putSubscription(
  db: Queries,
  { subscriber, ...found }: FoundRecord & { subscriber: string },
): Promise<SkippedSubscription | undefined> {
  const records = db.selectFrom('subscription_records').where('subscriber', '=', subscriber)
  const known = await records
    .select(['cid', 'subject'])
    .where('rkey', '=', found.rkey)
    .executeTakeFirst()
  if (known?.cid === found.cid) return undefined

  const row = readRecord(subscriber, found, known !== undefined)
  if (!row) {
    await removeSubscription(db, subscriber, found.rkey)
    return 'invalid_record'
  }
  const last = records
    .select('rkey')
    .limit(1)
    .offset(MAX_RECORDS_PER_ACCOUNT - 1)
  if (!known && (await last.executeTakeFirst())) return 'too_many_records'

  await saveRecord(db, row)
  for (const subject of new Set([row.subject, known?.subject ?? row.subject])) {
    await mergeRecords(db, { subscriber, subject })
  }
  return undefined
}

export async function removeSubscription(
  db: Queries,
  subscriber: string,
  rkey: string,
): Promise<void> {
  const removed = await db
    .deleteFrom('subscription_records')
    .where((eb) => eb.and({ subscriber, rkey }))
    .returning('subject')
    .executeTakeFirst()
  if (removed) await mergeRecords(db, { subscriber, subject: removed.subject })
}

/**
 * Takes `found` for all that the repository held at `readAt`, in epoch milliseconds. A record that
 * was written through this server since then stays. Returns a reason for each record skipped.
 */
export async function replaceSubscriptions(
  db: Queries,
  subscriber: string,
  found: FoundRecord[],
  readAt = Number.POSITIVE_INFINITY,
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
    const row =
      before?.cid === each.cid ? before : readRecord(subscriber, each, before !== undefined)
    if (row && kept.size < MAX_RECORDS_PER_ACCOUNT) kept.set(row.rkey, row)
    else skipped.push(row ? 'too_many_records' : 'invalid_record')
  }

  const rows = [...kept.values()]
  if (rows.length === known.size && rows.every((row) => row === known.get(row.rkey))) return skipped
  await db.deleteFrom('subscription_records').where('subscriber', '=', subscriber).execute()
  if (rows.length > 0) await db.insertInto('subscription_records').values(rows).execute()
  await mergeRecords(db, { subscriber })
  return skipped
}

/** Only the subject is needed. The rest falls back to a default. */
function readRecord(subscriber: string, found: FoundRecord, isRewrite: boolean): Row | undefined {
  const { rkey, cid, record, rev = rkey } = found
  const { subject, contentVisibility: level, createdAt } = record
  if (!isDid(subject) || subject.length > MAX_SUBJECT_LENGTH) return undefined

  // The later of the PDS's clock and the client's, so that one slow clock loses no subscription.
  const claimed = (typeof createdAt === 'string' && Date.parse(createdAt.slice(0, 64)) * 1000) || 0
  const stamped = /^[2-7a-j][2-7a-z]{12}$/.test(rev) ? TID.fromStr(rev).timestamp() : 0
  const now = nowMicros()
  const writtenAt = isRewrite && !found.rev ? now : Math.min(now, Math.max(claimed, stamped) || now)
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
