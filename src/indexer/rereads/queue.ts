import { randomInt } from 'node:crypto'
import { sql } from 'kysely'
import type { Queries } from '../../database/database.js'
import type { RereadOwner, Schema } from '../../database/schema.js'

// The repositories that wait to be read from their PDS. It is a table, so it outlives a restart.

export type Reread = Schema['rereads']

const MAX_WAITING = 100_000

const newVersion = () => randomInt(2 ** 47)

/** Says `full` for each DID that there is no room for. */
export async function requestRereads(
  db: Queries,
  owner: RereadOwner,
  dids: string[],
  delayMs = 0,
): Promise<'full'[]> {
  if (dids.length === 0) return []
  if ((await countRereads(db, owner)) >= MAX_WAITING) return dids.map(() => 'full')
  const [due_at, version] = [Date.now() + delayMs, newVersion()]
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

/** Discards what any read that is under way finds, and has it done again at once. */
export async function outdateRereads(db: Queries, did: string): Promise<void> {
  const again = { due_at: Date.now(), version: newVersion() }
  await db.updateTable('rereads').set(again).where('did', '=', did).execute()
}

export async function cancelRereads(db: Queries, did: string): Promise<void> {
  await db.deleteFrom('rereads').where('did', '=', did).execute()
}

export function dueRereads(db: Queries, owner: RereadOwner, limit: number): Promise<Reread[]> {
  return db
    .selectFrom('rereads')
    .selectAll()
    .where('owner', '=', owner)
    .where('due_at', '<=', Date.now())
    .orderBy('due_at')
    .limit(limit)
    .execute()
}

export async function countRereads(db: Queries, owner: RereadOwner): Promise<number> {
  const query = db.selectFrom('rereads').select(db.fn.countAll<number>().as('total'))
  return (await query.where('owner', '=', owner).executeTakeFirstOrThrow()).total
}

/** Takes the row off the queue. False if it has been asked for again, or cancelled, since. */
export async function takeReread(db: Queries, { did, owner, version }: Reread): Promise<boolean> {
  const query = db.deleteFrom('rereads').where((eb) => eb.and({ did, owner, version }))
  return (await query.executeTakeFirstOrThrow()).numDeletedRows > 0
}

export async function putBack(db: Queries, reread: Reread): Promise<void> {
  await db
    .insertInto('rereads')
    .values(reread)
    .onConflict((conflict) => conflict.doNothing())
    .execute()
}
