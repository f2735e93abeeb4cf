// The queue of resyncs. A resync reads an account again from its PDS and replaces what is stored.
// The queue's table is called `rereads`, because it was released under that name.
import { randomInt } from 'node:crypto'
import { sql } from 'kysely'
import type { Queries } from '../database/database.js'
import type { ResyncOwner, Schema } from '../database/schema.js'
import { fitsAllowedFractionOfFreeCapacity } from './scheduler.js'
import { getSchedulerClockTime } from './timing.js'

const MAX_WAITING = 100_000
/**
 * Once this many accounts are queued to be read from their PDS, periodic and bulk jobs stop
 * queueing more. The rest of the queue's room is kept for accounts whose stored data is suspected
 * to be wrong.
 */
export const MAX_ROUTINE_BACKLOG = 20_000
const MAX_WAITING_PROFILE_READS = 10_000
/**
 * A value for the `cause` column, which says why a community's profile is queued to be read from
 * its PDS. This value means that a periodic check asked for the read. If someone's subscription led
 * to the read, the column holds a hash of that subscriber's DID instead.
 */
const ROUTINE = 'routine'

/** A queued request to read one account again from its PDS. */
export type Resync = Schema['rereads']

/**
 * The SQL condition that selects the queued requests to read only an account's community profile
 * from its PDS. Only those requests have a value in the `cause` column. The empty string is a
 * literal and not a bound parameter, so that the database can use a partial index.
 */
export const IS_PROFILE_READ = sql<boolean>`cause != ''`
/**
 * The SQL condition that selects the queued requests to read both an account's profile and its
 * subscriptions from its PDS. Those requests have an empty `cause` column.
 */
export const IS_FULL_READ = sql<boolean>`cause = ''`

interface ResyncOptions {
  owner?: ResyncOwner
  /**
   * How long to wait before the account is read. If this is omitted, the read is urgent: it goes
   * ahead of every read that was queued with a delay, even a delay of 0.
   */
  delayMs?: number
}

/**
 * Queues each account to have its profile and subscriptions read again from its PDS. If an account
 * is being read at this moment, that result is discarded and the account is read anew.
 *
 * Returns an empty list on success. If the queue has no room, returns one `'full'` for each
 * account.
 */
export async function queueResyncsUnlessQueueIsFull(
  db: Queries,
  dids: string[],
  { owner = 'stream', delayMs }: ResyncOptions = {},
): Promise<'full'[]> {
  if (dids.length === 0) return []
  if ((await countQueuedResyncs(db, owner)) >= MAX_WAITING) return dids.map(() => 'full')
  const due_at = delayMs === undefined ? 0 : getSchedulerClockTime() + delayMs
  const request = { version: createRandomVersion(), cause: '', host: '' }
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
 * Queues each account to have its community profile read from its PDS. `cause` identifies the
 * subscriber whose subscriptions name these accounts. One subscriber may fill only a fraction of
 * the queue's free room. Returns one `'full'` for each account that was left out for that reason.
 */
export async function queueProfileReadsWithinQuota(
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
  const fitting = dids.filter((_, index) =>
    fitsAllowedFractionOfFreeCapacity(own + index + 1, free - index),
  )
  await queueProfileReadsUnlessQueued(db, fitting, owner, cause)
  return dids.slice(fitting.length).map(() => 'full')
}

/**
 * Queues stored accounts to be read again from their PDS, at low priority. Normally both the
 * profile and the subscriptions are read. If an account is stored only because someone subscribes
 * to it, only its profile is read.
 */
export async function queueFullOrProfileOnlyReads(db: Queries, dids: string[]): Promise<void> {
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
  await queueResyncsUnlessQueueIsFull(db, [...fullReads], { delayMs: 0 })
  const profileReads = dids.filter((did) => !fullReads.has(did))
  await queueProfileReadsUnlessQueued(db, profileReads, 'stream', ROUTINE)
}

async function queueProfileReadsUnlessQueued(
  db: Queries,
  dids: string[],
  owner: ResyncOwner,
  cause: string,
) {
  const request = { owner, cause, host: '', attempts: 0, version: createRandomVersion() }
  const rows = dids.map((did) => ({ ...request, did, due_at: getSchedulerClockTime() }))
  await queueAccountResyncsIfAbsent(db, rows)
}

/**
 * Adds requests to the `rereads` table, which is the queue of accounts to read again from their
 * PDS. A request is skipped if the table already has one with the same values in the `did` and
 * `owner` columns.
 */
export async function queueAccountResyncsIfAbsent(db: Queries, rows: Resync[]): Promise<void> {
  if (rows.length === 0) return
  await db
    .insertInto('rereads')
    .values(rows)
    .onConflict((conflict) => conflict.doNothing())
    .execute()
}

/**
 * Makes any queued read of the account from its PDS due at once. If that read is already running,
 * its result will be discarded, because this changes the `version` column that is checked before a
 * result is stored.
 */
export async function makeQueuedResyncsDueNow(db: Queries, did: string): Promise<void> {
  const restart = { due_at: 0, version: createRandomVersion(), host: '' }
  await db.updateTable('rereads').set(restart).where('did', '=', did).execute()
}

/**
 * Counts the accounts that are queued to be read from their PDS, whether or not they are due yet.
 * `owner` selects the queue: that of the server, or that of a `backfill` command.
 */
export async function countQueuedResyncs(db: Queries, owner: ResyncOwner): Promise<number> {
  const query = db.selectFrom('rereads').select(db.fn.countAll<number>().as('total'))
  return (await query.where('owner', '=', owner).executeTakeFirstOrThrow()).total
}

/**
 * Whether the server's queue of accounts to read is short enough to add reads that are not urgent.
 */
export async function isResyncBacklogBelowLimit(db: Queries): Promise<boolean> {
  return (await countQueuedResyncs(db, 'stream')) < MAX_ROUTINE_BACKLOG
}

function createRandomVersion(): number {
  return randomInt(2 ** 47)
}
