// Removes communities. A single update to a community's row hides it at once. It may have many
// subscriptions, so those are deleted in batches. The first batch is deleted immediately, and
// `runSubscriptionBackfillsAndPurges` deletes the rest.
import { setTimeout as sleep } from 'node:timers/promises'
import type { Database, Queries } from '../../database/database.js'
import {
  backfillNextSubscriptionBatch,
  COMMUNITY_COLUMNS,
  findLastSubscriberInBatch,
} from '../subscriptions/records.js'

/**
 * How long we keep the subscriptions to another server's community after its profile disappears.
 */
const KEEP_MS = 30 * 86_400_000
/** The pause between two batches, in which another process can take SQLite's write lock. */
const PAUSE_MS = 10

/**
 * Returns the prefix that is put before the DID in a removed community's row, so that a lookup by
 * DID no longer finds the row. For another server's community, a database trigger also refuses to
 * delete the row until its DID has this prefix.
 */
function buildDeletedDidPrefix(id: number): string {
  return `deleted:${id}:`
}

/**
 * Hides another server's community until a usable profile for it is indexed again. Does nothing to
 * a community that was created on this server.
 */
export async function softDeleteRemoteCommunity(db: Queries, did: string): Promise<void> {
  const remote = await db
    .selectFrom('communities')
    .select('id')
    .where((eb) => eb.and({ did, remote: 1 }))
    .where('cid', '!=', '')
    .executeTakeFirst()
  if (remote)
    await eraseProfileAndHideCommunity(db, remote.id, { did, purge_at: Date.now() + KEEP_MS })
}

/**
 * Removes a community permanently, and returns false if there was none. If the community was
 * created on this server, its name cannot be used again.
 */
export async function tombstoneCommunityAndStartPurge(db: Queries, did: string): Promise<boolean> {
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
  await eraseProfileAndHideCommunity(db, id, {
    did: buildDeletedDidPrefix(id) + did,
    purge_at: 0,
    on_pds: 0,
  })
  await purgeNextBatchOfCommunityRows(db, id, remote ? undefined : did)
  return true
}

/**
 * Erases a community's profile, categories and images, but keeps its row and its subscriptions. The
 * handle and name columns are set to the DID. That frees the handle and the name, and marks the row
 * as hidden in a way that servers still running release 0.2.0 also understand.
 */
async function eraseProfileAndHideCommunity(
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
 * Does one step of deleting a removed community's data, in this order: its subscriptions, the
 * subscription records that point to it, and its own row. The `subject` parameter is the
 * community's DID. If it is undefined, the subscription records are kept. This function returns
 * early if a table has more than one batch of rows left, and must then be called again.
 */
async function purgeNextBatchOfCommunityRows(
  db: Queries,
  id: number,
  subject: string | undefined,
): Promise<void> {
  /** Deletes one batch of the table's rows, and returns true if it was the last. */
  async function deleteNextSubscriptionBatch(
    table: keyof typeof COMMUNITY_COLUMNS,
    community: number | string,
  ) {
    const last = await findLastSubscriberInBatch(db, table, community)
    const all = db.deleteFrom(table).where(COMMUNITY_COLUMNS[table], '=', community)
    await (last ? all.where('subscriber', '<=', last) : all).execute()
    return !last
  }

  if (!(await deleteNextSubscriptionBatch('subscriptions', id))) return
  if (subject && !(await deleteNextSubscriptionBatch('subscription_records', subject))) return
  await db.deleteFrom('communities').where('id', '=', id).execute()
}

/**
 * Does the work on communities that is too large for one transaction, one batch at a time. It
 * deletes the subscriptions of removed communities, and creates subscriptions from the records that
 * point to newly stored communities. It also removes other servers' communities whose profiles have
 * been gone for 30 days. Progress is kept in the database, so any process can continue.
 */
export async function runSubscriptionBackfillsAndPurges(
  database: Database,
  signal?: AbortSignal,
): Promise<void> {
  while (!signal?.aborted && (await findCommunityToBackfillOrPurge(database.read))) {
    await database.writeExclusive(async (db) => {
      const next = await findCommunityToBackfillOrPurge(db)
      if (!next) return
      const { id, did, remote, merged_to } = next
      const prefix = buildDeletedDidPrefix(id)
      if (did.startsWith(prefix))
        await purgeNextBatchOfCommunityRows(db, id, remote ? undefined : did.slice(prefix.length))
      else if (merged_to !== null) await backfillNextSubscriptionBatch(db, did, merged_to)
      else await tombstoneCommunityAndStartPurge(db, did)
    })
    await sleep(PAUSE_MS)
  }
}

/**
 * Finds the next community that needs background work. First choice is one whose subscription
 * records have not all been turned into subscriptions yet (`merged_to` is set). Second choice is
 * one that is due for deletion.
 */
async function findCommunityToBackfillOrPurge(db: Queries) {
  const first = db.selectFrom('communities').select(['id', 'did', 'remote', 'merged_to']).limit(1)
  const merging = first.where('merged_to', 'is not', null).orderBy('merged_to', 'desc')
  // An empty `cid` confirms that the profile is still gone. `purge_at` alone is not enough, because
  // a server that runs release 0.2.0 does not clear it when a profile comes back.
  const due = first.where('purge_at', '<=', Date.now()).where('cid', '=', '').orderBy('purge_at')
  return (await merging.executeTakeFirst()) ?? due.executeTakeFirst()
}
