// How a community goes away. It is hidden at once, by one write to its row. Its subscribers may be
// many, so they are deleted a batch at a time, in `sweepCommunities` if one batch is not enough.
import { setTimeout as sleep } from 'node:timers/promises'
import type { Database, Queries } from '../../database/database.js'
import { COMMUNITY_IN, endOfBatch, mergeCommunity } from '../subscriptions/records.js'

/** How long a remote community that went away keeps what is held here. */
const KEEP_MS = 30 * 86_400_000
/** Between two batches. On SQLite, other processes can take the lock only while it is free. */
const PAUSE_MS = 10

/**
 * A removed community's row is renamed to this and its DID, so that no lookup finds it. A trigger
 * lets a remote community's row be deleted only under such a name.
 */
const removedPrefix = (id: number) => `deleted:${id}:`

/** Hides a remote community until its profile returns. Leaves alone one that was made here. */
export async function hideCommunity(db: Queries, did: string): Promise<void> {
  const remote = await db
    .selectFrom('communities')
    .select('id')
    .where((eb) => eb.and({ did, remote: 1 }))
    .where('cid', '!=', '')
    .executeTakeFirst()
  if (remote) await clearProfile(db, remote.id, { did, purge_at: Date.now() + KEEP_MS })
}

/** For good. The name of one that was made here stays taken. False if there was none. */
export async function removeCommunity(db: Queries, did: string): Promise<boolean> {
  const found = await db
    .selectFrom('communities')
    .select(['id', 'handle', 'name_key', 'remote'])
    .where('did', '=', did)
    .executeTakeFirst()
  if (!found) return false
  const { id, handle, name_key, remote } = found
  if (!remote) {
    const deleted = { did, handle, name_key, deleted_at: Date.now() }
    await db.insertInto('deleted_communities').values(deleted).execute()
    await db.deleteFrom('takedowns').where('did', '=', did).execute()
  }
  await clearProfile(db, id, { did: removedPrefix(id) + did, purge_at: 0, on_pds: 0 })
  await purge(db, id, remote ? undefined : did)
  return true
}

/**
 * Leaves a row that only holds subscriptions. With its DID in its handle's place it is hidden, also
 * from a replica of 0.2.0, and its name is free.
 */
async function clearProfile(
  db: Queries,
  id: number,
  row: { did: string; purge_at: number; on_pds?: 0 },
): Promise<void> {
  await db
    .updateTable('communities')
    .set({ ...row, handle: row.did, name_key: row.did })
    .set({ cid: '', record: '{"name":"","visibility":"private"}', created_by: '' })
    .set({ visibility: 'unlisted', language: null, search_text: '' })
    .set((eb) => ({ revision: eb('revision', '+', 1) }))
    .where('id', '=', id)
    .execute()
  for (const table of ['community_categories', 'community_images', 'image_copies'] as const) {
    await db.deleteFrom(table).where('community_id', '=', id).execute()
  }
}

/** Deletes a batch of its subscriptions, and of the records that name `subject`. Last, its row. */
async function purge(db: Queries, id: number, subject: string | undefined): Promise<void> {
  /** True if that was the last batch. */
  async function deleteBatch(table: keyof typeof COMMUNITY_IN, community: number | string) {
    const last = await endOfBatch(db, table, community)
    const all = db.deleteFrom(table).where(COMMUNITY_IN[table], '=', community)
    await (last ? all.where('subscriber', '<=', last) : all).execute()
    return !last
  }

  if (!(await deleteBatch('subscriptions', id))) return
  if (subject && !(await deleteBatch('subscription_records', subject))) return
  await db.deleteFrom('communities').where('id', '=', id).execute()
}

/**
 * Finishes the removals and merges that took more than a batch, and removes the remote communities
 * that have been away too long. All that is left to do is in the rows, so any process may go on.
 */
export async function sweepCommunities(database: Database, signal?: AbortSignal): Promise<void> {
  while (!signal?.aborted && (await nextToSweep(database.read))) {
    await database.writeExclusive(async (db) => {
      const next = await nextToSweep(db)
      if (!next) return
      const { id, did, remote, merged_to } = next
      const prefix = removedPrefix(id)
      if (did.startsWith(prefix)) await purge(db, id, remote ? undefined : did.slice(prefix.length))
      else if (merged_to !== null) await mergeCommunity(db, did, merged_to)
      else await removeCommunity(db, did)
    })
    await sleep(PAUSE_MS)
  }
}

async function nextToSweep(db: Queries) {
  const first = db.selectFrom('communities').select(['id', 'did', 'remote', 'merged_to']).limit(1)
  const merging = first.where('merged_to', 'is not', null).orderBy('merged_to', 'desc')
  // A replica of 0.2.0 that stores a returning profile leaves `purge_at` as it was.
  const due = first.where('purge_at', '<=', Date.now()).where('cid', '=', '').orderBy('purge_at')
  return (await merging.executeTakeFirst()) ?? due.executeTakeFirst()
}
