// Removes communities. One write to its row hides a community at once. Its subscriptions may be many,
// so they are deleted in batches, and `sweepCommunities` goes on if one batch is not enough.
import { setTimeout as sleep } from 'node:timers/promises'
import type { Database, Queries } from '../../database/database.js'
import { COMMUNITY_COLUMNS, findEndOfBatch, mergeCommunity } from '../subscriptions/records.js'

/** How long we keep the subscriptions of a remote community whose profile has gone. */
const KEEP_MS = 30 * 86_400_000
/** The pause between two batches, in which another process can take SQLite's write lock. */
const PAUSE_MS = 10

/**
 * Returns the prefix that a removed community's DID gets in its row, so that no lookup finds the row.
 * A trigger refuses to delete a remote community's row unless its DID has this prefix.
 */
function getRemovedPrefix(id: number): string {
  return `deleted:${id}:`
}

/** Hides a remote community until its profile returns. It does nothing to one made here. */
export async function hideCommunity(db: Queries, did: string): Promise<void> {
  const remote = await db
    .selectFrom('communities')
    .select('id')
    .where((eb) => eb.and({ did, remote: 1 }))
    .where('cid', '!=', '')
    .executeTakeFirst()
  if (remote) await clearProfile(db, remote.id, { did, purge_at: Date.now() + KEEP_MS })
}

/**
 * Removes a community permanently, and returns false if there was none. The name of one that was
 * made here stays taken.
 */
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
  await clearProfile(db, id, { did: getRemovedPrefix(id) + did, purge_at: 0, on_pds: 0 })
  await purgeBatch(db, id, remote ? undefined : did)
  return true
}

/**
 * Empties a community's row and deletes its images, which leaves only its subscriptions. The DID
 * replaces the handle and the name. That frees both, and hides the row even from a 0.2.0 replica.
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

/**
 * Deletes one batch of a removed community's subscriptions, or of the subscription records that name
 * `subject`. When none of either is left, it deletes the community's row.
 */
async function purgeBatch(db: Queries, id: number, subject: string | undefined): Promise<void> {
  /** Deletes one batch of the table's rows, and returns true if it was the last. */
  async function deleteBatch(table: keyof typeof COMMUNITY_COLUMNS, community: number | string) {
    const last = await findEndOfBatch(db, table, community)
    const all = db.deleteFrom(table).where(COMMUNITY_COLUMNS[table], '=', community)
    await (last ? all.where('subscriber', '<=', last) : all).execute()
    return !last
  }

  if (!(await deleteBatch('subscriptions', id))) return
  if (subject && !(await deleteBatch('subscription_records', subject))) return
  await db.deleteFrom('communities').where('id', '=', id).execute()
}

/**
 * Finishes the removals and merges that need more than one batch, and removes the remote communities
 * whose profiles have been gone for 30 days. The rows show what is left, so any process can go on.
 */
export async function sweepCommunities(database: Database, signal?: AbortSignal): Promise<void> {
  while (!signal?.aborted && (await findNextToSweep(database.read))) {
    await database.writeExclusive(async (db) => {
      const next = await findNextToSweep(db)
      if (!next) return
      const { id, did, remote, merged_to } = next
      const prefix = getRemovedPrefix(id)
      if (did.startsWith(prefix))
        await purgeBatch(db, id, remote ? undefined : did.slice(prefix.length))
      else if (merged_to !== null) await mergeCommunity(db, did, merged_to)
      else await removeCommunity(db, did)
    })
    await sleep(PAUSE_MS)
  }
}

/** Finds a community whose records are still being merged, or else one that is due for removal. */
async function findNextToSweep(db: Queries) {
  const first = db.selectFrom('communities').select(['id', 'did', 'remote', 'merged_to']).limit(1)
  const merging = first.where('merged_to', 'is not', null).orderBy('merged_to', 'desc')
  // Check `cid` too, because a 0.2.0 replica leaves `purge_at` set when a profile returns.
  const due = first.where('purge_at', '<=', Date.now()).where('cid', '=', '').orderBy('purge_at')
  return (await merging.executeTakeFirst()) ?? due.executeTakeFirst()
}
