// Stores the community profiles and subscriptions that the indexer reads from the network. The
// functions that write must be called inside a `Database.writeExclusive` transaction.
import type { Queries } from '../database/database.js'
import type { JsonObject } from '../lib/json.js'
import { nextMonotonicEpochMicros } from './clock.js'
import { parseCommunityHandle } from './names.js'
import type { Profile } from './profile/profile.js'
import { parseProfileRecord } from './profile/read-profile.js'
import { softDeleteRemoteCommunity, tombstoneCommunityAndStartPurge } from './profile/removal.js'
import {
  buildColumnValuesFromProfile,
  isNameOrHandleTaken,
  saveCategoriesAndImages,
} from './store.js'
import { backfillNextSubscriptionBatch } from './subscriptions/records.js'

export {
  applySubscriptionRecordChanges as applySubscriptions,
  type FoundRecord,
  MAX_RECORDS_PER_ACCOUNT,
  type SkippedSubscription,
  SUBSCRIPTION,
} from './subscriptions/records.js'

/** A profile record in an account's repository. */
export interface FoundProfile {
  did: string
  /** The handle in the account's DID document. Undefined unless it resolves back to that DID. */
  handle: string | undefined
  cid: string
  /** The record in atproto's JSON form. */
  record: JsonObject
}

/** Why a profile was not indexed. */
export type SkippedProfile = 'invalid_record' | 'invalid_handle' | 'private' | 'name_taken'

/**
 * Stores the profile of a community that another server hosts. If the profile cannot be indexed,
 * this returns the reason and hides any earlier version of the community. A community that was
 * created on this server is never changed.
 */
export async function indexRemoteProfile(
  db: Queries,
  { did, handle = '', cid, record }: FoundProfile,
  instanceDomain: string,
): Promise<SkippedProfile | undefined> {
  const stored = await db
    .selectFrom('communities')
    .select(['cid', 'handle', 'remote', 'listed_at'])
    .where('did', '=', did)
    .executeTakeFirst()
  if (stored?.remote === 0 || (stored?.cid === cid && stored.handle === handle)) return undefined
  const skip = async (reason: SkippedProfile) => {
    if (!stored) return reason
    if (reason === 'invalid_handle' || reason === 'name_taken')
      await replaceRemoteHandleWithDid(db, stored.handle)
    else await softDeleteRemoteCommunity(db, did)
    return reason
  }

  const parts = parseCommunityHandle(handle)
  if (!parts) return skip('invalid_handle')
  const isOurDomain = parts.domain === instanceDomain
  if (isOurDomain && !stored && (await hasPdsAccountWithStoredSession(db, parts.name)))
    return undefined
  const firstSeen = stored?.listed_at ?? nextMonotonicEpochMicros()
  const profile = parseRemoteProfileRecord(
    parts,
    did,
    record,
    new Date(firstSeen / 1000).toISOString(),
  )
  if (!profile) return skip('invalid_record')
  if (profile.visibility === 'private') return skip('private')

  // A handle resolves to only one DID, so take it from any other community that still has it.
  if (stored?.handle !== handle) await replaceRemoteHandleWithDid(db, handle)
  const name_key = `${parts.name}!${parts.domain}`
  if (stored?.handle !== handle && (await isNameOrHandleTaken(db, name_key, handle)))
    return skip('name_taken')

  const version = { profile, cid, images: [] }
  const isListed = isOurDomain || profile.allowExternalDiscovery
  const row = { ...buildColumnValuesFromProfile(version, handle), handle, name_key, purge_at: null }
  if (!isListed) row.visibility = 'unlisted'
  // `listed_at` orders the list of newest communities. It is never later than when we first saw the
  // community, so a false `createdAt` cannot keep a community at the top.
  const listed_at = Math.min(firstSeen, Date.parse(profile.createdAt) * 1000)
  const start = { remote: 1, on_pds: 1, revision: 1, subscriber_count: 0 } as const
  const { id } = await db
    .insertInto('communities')
    .values({ ...row, ...start, did, listed_at, active_at: listed_at })
    .onConflict((conflict) => conflict.column('did').doUpdateSet(row))
    .returning('id')
    .executeTakeFirstOrThrow()
  await saveCategoriesAndImages(db, id, version)
  if (!stored) await backfillNextSubscriptionBatch(db, did)
  return undefined
}

/**
 * If a community that another server hosts has this handle, takes the handle away from it. The
 * community's DID is stored in place of the handle, which hides the community. Its subscriptions
 * are kept.
 */
async function replaceRemoteHandleWithDid(db: Queries, handle: string): Promise<void> {
  await db
    .updateTable('communities')
    .set((eb) => ({ handle: eb.ref('did'), name_key: eb.ref('did') }))
    .where((eb) => eb.and({ handle, remote: 1 }))
    .execute()
}

/**
 * Erases an account's subscriptions, and removes its DID from any reservation of a community name.
 * If the account is itself a community, that community is removed. Communities that the account
 * created are kept.
 */
export async function eraseAccountFromCommunityTables(db: Queries, did: string): Promise<void> {
  await tombstoneCommunityAndStartPurge(db, did)
  await db.deleteFrom('subscriptions').where('subscriber', '=', did).execute()
  await db.deleteFrom('subscription_records').where('subscriber', '=', did).execute()
  await db
    .updateTable('pds_accounts')
    .set({ reserved_by: '' })
    .where('reserved_by', '=', did)
    .execute()
}

/**
 * Returns each of the given DIDs that is in our database as a community, as a subscriber, or as the
 * author of a subscription record.
 */
export async function findCommunityOrSubscriberDids(
  db: Queries,
  dids: string[],
): Promise<Set<string>> {
  if (dids.length === 0) return new Set()
  const selectSubscribers = (table: 'subscriptions' | 'subscription_records') =>
    db.selectFrom(table).select('subscriber as did').where('subscriber', 'in', dids)
  const rows = await db
    .selectFrom('communities')
    .select('did')
    .where('did', 'in', dids)
    .union([selectSubscribers('subscriptions'), selectSubscribers('subscription_records')])
    .execute()
  return new Set(rows.map(({ did }) => did))
}

/**
 * Tells whether this server created the PDS account for a community name.
 *
 * The indexer also receives the profiles that this server writes. One can arrive before we have
 * stored its community, or after we have deleted it. This check keeps the indexer from storing such
 * a profile as another server's community.
 */
async function hasPdsAccountWithStoredSession(db: Queries, nameKey: string): Promise<boolean> {
  const accounts = db
    .selectFrom('pds_accounts')
    .select('name_key')
    .where('sealed_session', 'is not', null)
  return (await accounts.where('name_key', '=', nameKey).executeTakeFirst()) !== undefined
}

/**
 * Reads the profile record of another server's community. The first argument holds the two parts of
 * the community's verified handle. If the record's `name` or `hostedBy` disagrees with the handle,
 * the value from the handle is used.
 */
function parseRemoteProfileRecord(
  { name, domain }: { name: string; domain: string },
  did: string,
  record: JsonObject,
  createdAt: string,
): Profile | undefined {
  const hostedBy = `did:web:${domain}`
  const profile = parseProfileRecord(record, { name, createdAt, createdBy: did, hostedBy })
  if (!profile) return undefined
  const host = /^did:web:([a-z\d.-]+)$/.exec(profile.hostedBy)?.[1]
  const isRelated = host && (`.${host}`.endsWith(`.${domain}`) || domain.endsWith(`.${host}`))
  const isSameName = /^[\w-]+$/.test(profile.name) && profile.name.toLowerCase() === name
  return {
    ...profile,
    name: isSameName ? profile.name : name,
    hostedBy: isRelated ? profile.hostedBy : hostedBy,
  }
}
