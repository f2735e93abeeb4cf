// The accounts that wait to be read from their PDS. The table keeps its released name, `rereads`.
import { randomInt } from 'node:crypto'
import { sql } from 'kysely'
import type { Queries } from '../database/database.js'
import type { ResyncOwner, Schema } from '../database/schema.js'
import { isWithinShare } from './scheduler.js'
import { getQueueTime } from './timing.js'

const MAX_WAITING = 100_000
/**
 * Routine checks and crawls wait while the queue is longer than this, to leave room for repairs.
 */
export const MAX_ROUTINE_BACKLOG = 20_000
const MAX_WAITING_PROFILE_READS = 10_000
/** The `cause` of a profile read that a routine check asked for, and no subscriber. */
const ROUTINE = 'routine'

/** A row of the queue. */
export type Resync = Schema['rereads']

/** Matches the rows that ask for a profile only. It is literal, so that a partial index applies. */
export const IS_PROFILE_READ = sql<boolean>`cause != ''`
/** Matches the rows that ask for all of an account's records. */
export const IS_FULL_READ = sql<boolean>`cause = ''`

interface ResyncOptions {
  owner?: ResyncOwner
  /** With no delay given, the read goes ahead of all that have one, even of 0. */
  delayMs?: number
}

/**
 * Queues a read of all the records of these accounts, and makes any read of them that is under way
 * out of date. Returns `full` for each account if the queue has no room.
 */
export async function requestResync(
  db: Queries,
  dids: string[],
  { owner = 'stream', delayMs }: ResyncOptions = {},
): Promise<'full'[]> {
  if (dids.length === 0) return []
  if ((await countResyncs(db, owner)) >= MAX_WAITING) return dids.map(() => 'full')
  const due_at = delayMs === undefined ? 0 : getQueueTime() + delayMs
  const request = { version: createVersion(), cause: '', host: '' }
  const sooner = sql<number>`case when rereads.due_at < ${due_at} then rereads.due_at else ${due_at} end`
  await db
    .insertInto('rereads')
    .values([...new Set(dids)].map((did) => ({ ...request, did, owner, due_at, attempts: 0 })))
    .onConflict((conflict) =>
      conflict.columns(['did', 'owner']).doUpdateSet({ ...request, due_at: sooner }),
    )
    .execute()
  return []
}

/**
 * Queues a read of the profiles of these accounts, within the share of the queue that `cause` may
 * hold. Returns `full` for each account that does not fit.
 */
export async function requestProfileReads(
  db: Queries,
  dids: string[],
  owner: ResyncOwner,
  cause: string,
): Promise<'full'[]> {
  const { total, own } = await db
    .selectFrom('rereads')
    .select(({ fn }) => [
      fn.countAll<number>().as('total'),
      fn.countAll<number>().filterWhere('cause', '=', cause).as('own'),
    ])
    .where('owner', '=', owner)
    .where(IS_PROFILE_READ)
    .executeTakeFirstOrThrow()
  const free = MAX_WAITING_PROFILE_READS - total
  const fitting = dids.filter((_, index) => isWithinShare(own + index + 1, free - index))
  await insertProfileReads(db, fitting, owner, cause)
  return dids.slice(fitting.length).map(() => 'full')
}

/**
 * Queues a routine read of accounts that are stored here. An account that only a subscription has
 * ever named gets its profile read again, and nothing more.
 */
export async function requestRoutineReads(db: Queries, dids: string[]): Promise<void> {
  if (dids.length === 0) return
  const followed = db.selectFrom('followed_accounts').select('did').where('rev', '!=', '')
  const subscribers = db.selectFrom('subscriptions').select('subscriber as did')
  const inactive = db.selectFrom('inactive_accounts').select('did').where('profile_only', '=', 0)
  const rows = await followed
    .where('did', 'in', dids)
    .union(subscribers.where('subscriber', 'in', dids))
    .union(inactive.where('did', 'in', dids))
    .execute()
  const fullReads = new Set(rows.map(({ did }) => did))
  await requestResync(db, [...fullReads], { delayMs: 0 })
  const profileReads = dids.filter((did) => !fullReads.has(did))
  await insertProfileReads(db, profileReads, 'stream', ROUTINE)
}

async function insertProfileReads(db: Queries, dids: string[], owner: ResyncOwner, cause: string) {
  const request = { owner, cause, host: '', attempts: 0, version: createVersion() }
  const rows = dids.map((did) => ({ ...request, did, due_at: getQueueTime() }))
  await insertUnlessQueued(db, rows)
}

/** Inserts the rows, except where the same owner already has the account queued. */
export async function insertUnlessQueued(db: Queries, rows: Resync[]): Promise<void> {
  if (rows.length === 0) return
  await db
    .insertInto('rereads')
    .values(rows)
    .onConflict((conflict) => conflict.doNothing())
    .execute()
}

/** Discards the result of any read of the account that is under way, and makes it due at once. */
export async function restartResyncs(db: Queries, did: string): Promise<void> {
  const restart = { due_at: 0, version: createVersion(), host: '' }
  await db.updateTable('rereads').set(restart).where('did', '=', did).execute()
}

/** Counts the reads that wait for this owner, whether or not they are due. */
export async function countResyncs(db: Queries, owner: ResyncOwner): Promise<number> {
  const query = db.selectFrom('rereads').select(db.fn.countAll<number>().as('total'))
  return (await query.where('owner', '=', owner).executeTakeFirstOrThrow()).total
}

/** Whether the server's queue is short enough to take routine work. */
export async function hasRoomForRoutineReads(db: Queries): Promise<boolean> {
  return (await countResyncs(db, 'stream')) < MAX_ROUTINE_BACKLOG
}

function createVersion(): number {
  return randomInt(2 ** 47)
}
