// The accounts that wait to be read from their PDS. The table has its released name, `rereads`.
import { randomInt } from 'node:crypto'
import { sql } from 'kysely'
import type { Queries } from '../database/database.js'
import type { ResyncOwner } from '../database/schema.js'

const MAX_WAITING = 100_000
/** Longer than the wait between two forced fetches of a key, and it spaces out forgeries. */
const RESYNC_DELAY_MS = 15_000

interface ResyncOptions {
  owner?: ResyncOwner
  /** By default at once, and ahead of what the crawler has queued. */
  dueAt?: number
}

/**
 * Queues accounts to be read from their PDS, and makes any such read that is under way out of date.
 * Says `full` for each that there is no room for.
 */
export async function requestResync(
  db: Queries,
  dids: string[],
  { owner = 'stream', dueAt: due_at = 0 }: ResyncOptions = {},
): Promise<'full'[]> {
  if (dids.length === 0) return []
  if ((await countResyncs(db, owner)) >= MAX_WAITING) return dids.map(() => 'full')
  const version = newVersion()
  const sooner = sql<number>`case when rereads.due_at < ${due_at} then rereads.due_at else ${due_at} end`
  await db
    .insertInto('rereads')
    .values([...new Set(dids)].map((did) => ({ did, owner, due_at, version, attempts: 0 })))
    .onConflict((conflict) =>
      conflict.columns(['did', 'owner']).doUpdateSet({ due_at: sooner, version }),
    )
    .execute()
  return []
}

export function resyncLater(db: Queries, did: string): Promise<'full'[]> {
  return requestResync(db, [did], { dueAt: Date.now() + RESYNC_DELAY_MS })
}

/** Discards what a read by any owner is about to find, and has it done again at once. */
export async function restartResyncs(db: Queries, did: string): Promise<void> {
  const again = { due_at: 0, version: newVersion() }
  await db.updateTable('rereads').set(again).where('did', '=', did).execute()
}

export async function countResyncs(db: Queries, owner: ResyncOwner): Promise<number> {
  const query = db.selectFrom('rereads').select(db.fn.countAll<number>().as('total'))
  return (await query.where('owner', '=', owner).executeTakeFirstOrThrow()).total
}

const newVersion = () => randomInt(2 ** 47)
