// What the operator's `community` command reads and writes.
import { inBatches } from '../../database/batch.js'
import { changedRows, type Database } from '../../database/database.js'
import type { Reference } from '../names.js'
import { type Hidden, hidden } from '../visibility.js'

export interface Entry {
  id: number
  did: string
  handle: string
  visibility: string
  createdBy: string
  remote: 0 | 1
  subscriberCount: number
  hidden: Hidden
}

/** Kept by DID, so that a remote community cannot shed it by writing its profile anew. False if it was down already. */
export async function takeDown(database: Database, did: string): Promise<boolean> {
  const insert = database.read
    .insertInto('takedowns')
    .values({ did, taken_down_at: Date.now() })
    .onConflict((conflict) => conflict.doNothing())
  return changedRows(await database.writeOne(insert.compile()))
}

/** False if it was not down. */
export async function restore(database: Database, did: string): Promise<boolean> {
  const remove = database.read.deleteFrom('takedowns').where('did', '=', did)
  return changedRows(await database.writeOne(remove.compile()))
}

/** Every community that has a profile, oldest first, whoever may see it. */
export async function* allCommunities(
  { read: db }: Database,
  creator?: string,
): AsyncIterable<Entry> {
  const select = db
    .selectFrom('communities')
    .select(['id', 'did', 'handle', 'visibility', 'remote', hidden.as('hidden')])
    .select(['created_by as createdBy', 'subscriber_count as subscriberCount'])
    .where((eb) => eb.and(creator === undefined ? {} : { created_by: creator }))
    .where('cid', '!=', '')
  for await (const rows of inBatches(select, ['id'])) yield* rows
}

export function findDeleted(
  { read: db }: Database,
  { by, value }: Reference,
): Promise<{ did: string; handle: string } | undefined> {
  const query = db.selectFrom('deleted_communities').select(['did', 'handle'])
  return query.where(by, '=', value).executeTakeFirst()
}
