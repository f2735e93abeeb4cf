// The queries behind the operator's `community` command.
import { readInBatches } from '../../database/batch.js'
import { type Database, hasChangedRows } from '../../database/database.js'
import type { Reference } from '../names.js'
import { type Hidden, hidden } from '../visibility.js'

/** A community as the `community list` command prints it, one to a line. */
export interface CommunityEntry {
  id: number
  did: string
  handle: string
  visibility: string
  createdBy: string
  remote: 0 | 1
  subscriberCount: number
  hidden: Hidden
}

/**
 * Takes a community down, and returns false if it was already taken down. The takedown is stored by
 * DID in its own table, so another server's community cannot escape it by deleting its profile and
 * writing a new one.
 */
export async function recordTakedown(database: Database, did: string): Promise<boolean> {
  const insert = database.read
    .insertInto('takedowns')
    .values({ did, taken_down_at: Date.now() })
    .onConflict((conflict) => conflict.doNothing())
  return hasChangedRows(await database.writeOne(insert.compile()))
}

/** Lifts a community's takedown, and returns false if it had none. */
export async function liftTakedown(database: Database, did: string): Promise<boolean> {
  const remove = database.read.deleteFrom('takedowns').where('did', '=', did)
  return hasChangedRows(await database.writeOne(remove.compile()))
}

/**
 * Yields every community that has a profile, including hidden ones, oldest first. If `creator` is
 * given, yields only the communities of that user.
 */
export async function* listCommunities(
  { read: db }: Database,
  creator?: string,
): AsyncIterable<CommunityEntry> {
  const select = db
    .selectFrom('communities')
    .select(['id', 'did', 'handle', 'visibility', 'remote', hidden.as('hidden')])
    .select(['created_by as createdBy', 'subscriber_count as subscriberCount'])
    .where((eb) => eb.and(creator === undefined ? {} : { created_by: creator }))
    .where('cid', '!=', '')
  for await (const rows of readInBatches(select, ['id'])) yield* rows
}

/** Finds a community that was made here and has been deleted. */
export function findDeletedCommunity(
  { read: db }: Database,
  { by, value }: Reference,
): Promise<{ did: string; handle: string } | undefined> {
  const query = db.selectFrom('deleted_communities').select(['did', 'handle'])
  return query.where(by, '=', value).executeTakeFirst()
}
