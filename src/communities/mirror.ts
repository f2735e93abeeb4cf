// What the network says, applied to the database. Each write belongs in a `writeExclusive` job.
import type { Queries } from '../database/database.js'
import type { JsonObject } from '../lib/json.js'
import { nowMicros } from './clock.js'
import { splitHandle } from './names.js'
import type { Profile } from './profile/profile.js'
import { readProfile } from './profile/read-profile.js'
import { hideCommunity, removeCommunity } from './profile/removal.js'
import { attach, columnsOf, isTaken } from './store.js'
import { mergeCommunity } from './subscriptions/records.js'

export {
  type FoundRecord,
  MAX_RECORDS_PER_ACCOUNT,
  putSubscription,
  removeSubscription,
  replaceSubscriptions,
  type SkippedSubscription,
  SUBSCRIPTION,
} from './subscriptions/records.js'

export interface FoundProfile {
  did: string
  /** Named by the DID's document, and resolved back to the DID. */
  handle: string | undefined
  cid: string
  /** In atproto's JSON form. */
  record: JsonObject
}

export type SkippedProfile = 'invalid_record' | 'invalid_handle' | 'private' | 'name_taken'

/** Says why, if the profile is skipped, and then an earlier version is no longer shown. */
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
    const isHandle = reason === 'invalid_handle' || reason === 'name_taken'
    if (stored) await (isHandle ? dropHandle(db, stored.handle) : hideCommunity(db, did))
    return reason
  }

  const parts = splitHandle(handle)
  if (!parts) return skip('invalid_handle')
  const isOurDomain = parts.domain === instanceDomain
  if (isOurDomain && !stored && (await hasOurAccount(db, parts.name))) return undefined
  const firstSeen = stored?.listed_at ?? nowMicros()
  const profile = profileAt(parts, did, record, new Date(firstSeen / 1000).toISOString())
  if (!profile) return skip('invalid_record')
  if (profile.visibility === 'private') return skip('private')

  // A handle resolves to one DID, so another that had it has lost it.
  if (stored?.handle !== handle) await dropHandle(db, handle)
  const name_key = `${parts.name}!${parts.domain}`
  if (stored?.handle !== handle && (await isTaken(db, name_key, handle))) return skip('name_taken')

  const version = { profile, cid, images: [] }
  const isListed = isOurDomain || profile.allowExternalDiscovery
  const row = { ...columnsOf(version, handle), handle, name_key, purge_at: null }
  if (!isListed) row.visibility = 'unlisted'
  // A date cannot be later than our first sight of it, so a false one pins nothing to the top.
  const listed_at = Math.min(firstSeen, Date.parse(profile.createdAt) * 1000)
  const start = { remote: 1, on_pds: 1, revision: 1, subscriber_count: 0 } as const
  const { id } = await db
    .insertInto('communities')
    .values({ ...row, ...start, did, listed_at, active_at: listed_at })
    .onConflict((conflict) => conflict.column('did').doUpdateSet(row))
    .returning('id')
    .executeTakeFirstOrThrow()
  await attach(db, id, version)
  if (!stored) await mergeCommunity(db, did)
  return undefined
}

/** Hides a remote community, with its DID in its handle's place. A lapse then loses no subscriber. */
async function dropHandle(db: Queries, handle: string): Promise<void> {
  await db
    .updateTable('communities')
    .set((eb) => ({ handle: eb.ref('did'), name_key: eb.ref('did') }))
    .where((eb) => eb.and({ handle, remote: 1 }))
    .execute()
}

/** Removes the account's subscriptions, and the community that it is. Those that it created stay. */
export async function erase(db: Queries, did: string): Promise<void> {
  await removeCommunity(db, did)
  await db.deleteFrom('subscriptions').where('subscriber', '=', did).execute()
  await db.deleteFrom('subscription_records').where('subscriber', '=', did).execute()
  await db
    .updateTable('pds_accounts')
    .set({ reserved_by: '' })
    .where('reserved_by', '=', did)
    .execute()
}

/** Those of the DIDs that are a community, or have a subscription or its record. */
export async function knownToCommunities(db: Queries, dids: string[]): Promise<Set<string>> {
  if (dids.length === 0) return new Set()
  const subscribers = (table: 'subscriptions' | 'subscription_records') =>
    db.selectFrom(table).select('subscriber as did').where('subscriber', 'in', dids)
  const rows = await db
    .selectFrom('communities')
    .select('did')
    .where('did', 'in', dids)
    .union([subscribers('subscriptions'), subscribers('subscription_records')])
    .execute()
  return new Set(rows.map(({ did }) => did))
}

/** Our own write reaches the stream before its community is stored, and after it is deleted. */
async function hasOurAccount(db: Queries, nameKey: string): Promise<boolean> {
  const accounts = db
    .selectFrom('pds_accounts')
    .select('name_key')
    .where('sealed_session', 'is not', null)
  return (await accounts.where('name_key', '=', nameKey).executeTakeFirst()) !== undefined
}

/** The record, without its word on what only the handle can prove. */
function profileAt(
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
  return {
    ...profile,
    name:
      /^[\w-]+$/.test(profile.name) && profile.name.toLowerCase() === name ? profile.name : name,
    hostedBy: isRelated ? profile.hostedBy : hostedBy,
  }
}
