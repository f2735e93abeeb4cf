// Applies records from the network to the communities' tables. Call each function that writes from
// inside a `writeExclusive` job.
import type { Queries } from '../database/database.js'
import type { JsonObject } from '../lib/json.js'
import { getEpochMicros } from './clock.js'
import { splitHandle } from './names.js'
import type { Profile } from './profile/profile.js'
import { readProfile } from './profile/read-profile.js'
import { hideCommunity, removeCommunity } from './profile/removal.js'
import { getProfileColumns, isNameTaken, saveCategoriesAndImages } from './store.js'
import { mergeCommunity } from './subscriptions/records.js'

export {
  applySubscriptions,
  type FoundRecord,
  MAX_RECORDS_PER_ACCOUNT,
  type SkippedSubscription,
  SUBSCRIPTION,
} from './subscriptions/records.js'

/** A profile record in an account's repository. */
export interface FoundProfile {
  did: string
  /** The handle in the DID's document, if it resolves back to the DID. */
  handle: string | undefined
  cid: string
  /** The record in atproto's JSON form. */
  record: JsonObject
}

/** Why a profile was not indexed. */
export type SkippedProfile = 'invalid_record' | 'invalid_handle' | 'private' | 'name_taken'

/**
 * Stores the profile of another host's community. If the profile cannot be indexed, it returns the
 * reason and hides any earlier version. A community that was made here is never changed.
 */
export async function putProfile(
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
    if (reason === 'invalid_handle' || reason === 'name_taken') await dropHandle(db, stored.handle)
    else await hideCommunity(db, did)
    return reason
  }

  const parts = splitHandle(handle)
  if (!parts) return skip('invalid_handle')
  const isOurDomain = parts.domain === instanceDomain
  if (isOurDomain && !stored && (await hasOurAccount(db, parts.name))) return undefined
  const firstSeen = stored?.listed_at ?? getEpochMicros()
  const profile = readRemoteProfile(parts, did, record, new Date(firstSeen / 1000).toISOString())
  if (!profile) return skip('invalid_record')
  if (profile.visibility === 'private') return skip('private')

  // A handle resolves to only one DID, so any other community that has this handle has lost it.
  if (stored?.handle !== handle) await dropHandle(db, handle)
  const name_key = `${parts.name}!${parts.domain}`
  if (stored?.handle !== handle && (await isNameTaken(db, name_key, handle)))
    return skip('name_taken')

  const version = { profile, cid, images: [] }
  const isListed = isOurDomain || profile.allowExternalDiscovery
  const row = { ...getProfileColumns(version, handle), handle, name_key, purge_at: null }
  if (!isListed) row.visibility = 'unlisted'
  // The sort date is never later than when we first saw the community, so that a false `createdAt`
  // cannot keep it at the top of the newest.
  const listed_at = Math.min(firstSeen, Date.parse(profile.createdAt) * 1000)
  const start = { remote: 1, on_pds: 1, revision: 1, subscriber_count: 0 } as const
  const { id } = await db
    .insertInto('communities')
    .values({ ...row, ...start, did, listed_at, active_at: listed_at })
    .onConflict((conflict) => conflict.column('did').doUpdateSet(row))
    .returning('id')
    .executeTakeFirstOrThrow()
  await saveCategoriesAndImages(db, id, version)
  if (!stored) await mergeCommunity(db, did)
  return undefined
}

/**
 * Hides the remote community with this handle by replacing the handle with its DID. Subscribers
 * stay.
 */
async function dropHandle(db: Queries, handle: string): Promise<void> {
  await db
    .updateTable('communities')
    .set((eb) => ({ handle: eb.ref('did'), name_key: eb.ref('did') }))
    .where((eb) => eb.and({ handle, remote: 1 }))
    .execute()
}

/**
 * Removes the account's subscriptions, and its profile if it is a community. Communities it created
 * stay.
 */
export async function eraseFromCommunities(db: Queries, did: string): Promise<void> {
  await removeCommunity(db, did)
  await db.deleteFrom('subscriptions').where('subscriber', '=', did).execute()
  await db.deleteFrom('subscription_records').where('subscriber', '=', did).execute()
  await db
    .updateTable('pds_accounts')
    .set({ reserved_by: '' })
    .where('reserved_by', '=', did)
    .execute()
}

/**
 * Returns the DIDs among these that are a community, or have a subscription or a subscription
 * record.
 */
export async function findKnownToCommunities(db: Queries, dids: string[]): Promise<Set<string>> {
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
 * Whether this server made the PDS account for a name. Our own write can come back on the stream
 * before its community is stored or after it is deleted, and must not be indexed as another host's.
 */
async function hasOurAccount(db: Queries, nameKey: string): Promise<boolean> {
  const accounts = db
    .selectFrom('pds_accounts')
    .select('name_key')
    .where('sealed_session', 'is not', null)
  return (await accounts.where('name_key', '=', nameKey).executeTakeFirst()) !== undefined
}

/**
 * Reads a profile record, and replaces a `name` or `hostedBy` that does not agree with the handle.
 */
function readRemoteProfile(
  { name, domain }: { name: string; domain: string },
  did: string,
  record: JsonObject,
  createdAt: string,
): Profile | undefined {
  const hostedBy = `did:web:${domain}`
  const profile = readProfile(record, { name, createdAt, createdBy: did, hostedBy })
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
