// What the operator does on PDS_URL as its administrator.
import type { Database } from '../../database/database.js'
import { OperatorError } from '../../lib/errors.js'
import type { Fetch } from '../../lib/http/fetch.js'
import type { XrpcCall } from '../../lib/http/xrpc.js'
import { isObject, type JsonObject } from '../../lib/json.js'
import { handleOf, type Reference } from '../names.js'
import { imageCids, type Version } from '../profile/profile.js'
import { readProfile } from '../profile/read-profile.js'
import type { CommunitySettings } from '../settings.js'
import { type Community, CommunityStore } from '../store.js'
import { Accounts } from './accounts.js'
import { PdsClient, PdsError, refusalIn, textIn } from './client.js'
import { type CredentialsRow, checkKeys, newPassword } from './credentials.js'
import { downloadImages, readRecord, rebase, withServable } from './record.js'
import { COMMUNITY_EMAIL } from './sign-up.js'

/** Marks a takedown on the PDS as ours, so that we never lift one that its administrator made. */
const TAKEDOWN_REF = 'coves-appview'

export interface Context {
  config: CommunitySettings
  database: Database
  fetch: Fetch
}

export type Connection = ReturnType<typeof connect>

export function connect({ config, database, fetch }: Context) {
  if (!config.pds) throw new OperatorError('this needs PDS_URL')
  const { url, adminPassword } = config.pds
  const pds = new PdsClient(fetch, url)
  const accounts = new Accounts(database, fetch, config.pds, config.plcUrl)
  function admin(method: string, call: XrpcCall): Promise<JsonObject> {
    if (!adminPassword) throw new OperatorError('this needs PDS_ADMIN_PASSWORD')
    return pds.asAdmin(adminPassword, `com.atproto.admin.${method}`, call)
  }
  return { config, settings: config.pds, pds, accounts, credentials: accounts.credentials, admin }
}

/**
 * Applies or lifts our takedown of a community's account, and says what it found there. Throws a
 * `PdsError` if the PDS fails, or is not the account's.
 */
export async function setTakedown(
  context: Context,
  did: string,
  applied: boolean,
): Promise<'open' | 'our takedown' | 'other takedown' | 'deleted'> {
  const { pds, accounts, credentials, admin } = connect(context)
  const row = await credentials.findByDid(did)
  if ((await accounts.closedState(pds, did, row?.name_key)) === 'deleted') return 'deleted'
  const { takedown } = await admin('getSubjectStatus', { params: { did } })
  const isDown = isObject(takedown) && takedown.applied === true
  if (isDown && takedown.ref !== TAKEDOWN_REF) return 'other takedown'
  if (isDown !== applied) {
    const subject = { $type: 'com.atproto.admin.defs#repoRef', did }
    const input = { subject, takedown: applied ? { applied, ref: TAKEDOWN_REF } : { applied } }
    await admin('updateSubjectStatus', { input })
  }
  return isDown ? 'our takedown' : 'open'
}

/**
 * Gives a community's account a new password, and stores the profile that the PDS holds.
 * If it is cut off at any step, running it again finishes it.
 */
export async function adopt(context: Context, reference: Reference) {
  const { config, database } = context
  const connection = connect(context)
  const { settings, pds, accounts } = connection
  if (!settings.adminPassword) throw new OperatorError('this needs PDS_ADMIN_PASSWORD')
  // Under a wrong key, the server could not open the new password.
  await checkKeys(database, settings)
  const store = new CommunityStore(database, config.instanceDomain)

  const stored = await store.find(reference)
  if (stored && !stored.remote) {
    const { did, handle, createdBy, onPds } = stored
    const nameKey = stored.profile.name.toLowerCase()
    if (!onPds || (await accounts.closedState(pds, did, nameKey)) === 'deleted') {
      throw new OperatorError(`${handle} has no account on the PDS`)
    }
    await takeOver(connection, did, nameKey, createdBy)
    await refresh(pds, store, stored)
    return { did, handle, createdBy, isNew: false }
  }

  const { by, value } = reference
  const repo = by === 'name_key' ? handleOf(value, config.instanceDomain) : value
  const found = await identify(connection, repo)
  if (typeof found === 'string') throw new OperatorError(`${repo} cannot be adopted: ${found}`)
  const { did, handle, version } = found
  const { name, createdBy } = version.profile
  const taken = new OperatorError(`${repo} cannot be adopted: its name is, or was, in use here`)
  if (await store.isTaken(name.toLowerCase(), handle, did)) throw taken
  const images = await downloadImages({ pds, did }, version.profile, [])
  await takeOver(connection, did, name.toLowerCase(), createdBy)
  const whole = withServable(version, [], images)
  const listedAt = Date.parse(version.profile.createdAt) * 1000
  if (!(await store.insert({ did, handle, onPds: 1 }, whole, listedAt))) throw taken
  return { did, handle, createdBy, isNew: true }
}

/** The creator stays, since a transfer reaches the database first. */
async function refresh(pds: PdsClient, store: CommunityStore, stored: Community): Promise<void> {
  const { did } = stored
  if ((await pds.repoStatus(did)).state !== 'active') return
  const { cid, record } = await readRecord(pds, did)
  if (!cid || cid === stored.cid) return
  const { profile } = rebase(stored.profile, record, { fields: {}, images: [] })
  const held = imageCids(stored.profile)
  const images = await downloadImages({ pds, did }, profile, held)
  // If this fails, an update has stored a newer one.
  await store.replace(stored, withServable({ profile, cid, images: [] }, held, images))
}

/** The account and its profile, or why it is not one of this instance's communities. */
export async function identify(
  { config, settings, pds, admin }: Connection,
  repo: string,
): Promise<{ did: string; handle: string; version: Version } | string> {
  let described: JsonObject
  try {
    described = await pds.call('com.atproto.repo.describeRepo', { params: { repo } })
  } catch (error) {
    const refusal = refusalIn(error)
    if (!refusal) throw error
    const cure = refusal.code === 'RepoTakendown' ? '. Lift its takedown on the PDS first' : ''
    return `${pds.url} has no such active account (${refusal.code})${cure}`
  }
  const [did, handle] = [textIn(described, 'did'), textIn(described, 'handle')]
  const { cid, record } = await readRecord(pds, did)
  const profile = readProfile(record, {})
  if (!cid || !profile) return 'it has no community profile'
  if (profile.hostedBy !== config.instanceDid) return "its profile's hostedBy is not INSTANCE_DID"
  if (handle !== handleOf(profile.name, config.instanceDomain)) {
    return `its handle is not c-<its name>.${config.instanceDomain}`
  }
  // Anyone with an account there can write such a record, and would lose the account.
  const info = settings.adminPassword && (await admin('getAccountInfo', { params: { did } }))
  if (info && !COMMUNITY_EMAIL.test(String(info.email))) {
    return 'its email address is not one that this server gives'
  }
  return { did, handle, version: { profile, cid, images: [] } }
}

/** The PDS is told first, so the stored password is replaced only by one that works. */
async function takeOver(
  { pds, credentials, admin }: Connection,
  did: string,
  nameKey: string,
  creator: string,
): Promise<void> {
  const password = newPassword()
  await admin('updateAccountPassword', { input: { did, password } })
  await credentials.setPassword(nameKey, password, creator)
  // The indexer knows our accounts by their sessions. An account that is taken down gets none.
  const session = await pds.signIn(did, password).catch(() => undefined)
  if (session) await credentials.setSession(nameKey, session)
}

/**
 * Replaces the credentials that no key opens, and tells of each. A PDS accepts a new password even
 * for an account that it does not have, so it is first asked whether it has that one.
 */
export async function* resetLocked(context: Context, locked: CredentialsRow[]) {
  const connection = connect(context)
  const { pds, accounts, credentials, admin } = connection
  await checkAdminPassword(connection)
  const absent = new Map<string, CredentialsRow>()
  const unfinished: CredentialsRow[] = []
  for (const row of locked) {
    const did = await credentials.didOf(row.name_key)
    if (!did) unfinished.push(row)
    else if (!(await isPresent(pds, did))) absent.set(did, row)
    else {
      const password = newPassword()
      await admin('updateAccountPassword', { input: { did, password } })
      await credentials.setPassword(row.name_key, password, row.reserved_by)
      yield `Gave ${row.name_key} a new password.`
    }
  }

  const hasOthers = absent.size + unfinished.length < locked.length
  for (const [did, { name_key, reserved_by }] of absent) {
    await accounts.confirmDeleted(pds, did, async () => hasOthers)
    await credentials.setPassword(name_key, newPassword(), reserved_by)
    yield `The account of ${name_key} is deleted.`
  }
  for (const row of unfinished) {
    // Any account with this handle may be somebody else's, so it is left alone.
    await credentials.forget(row)
    yield `Forgot the unfinished create of ${row.name_key}.`
  }
}

async function isPresent(pds: PdsClient, did: string): Promise<boolean> {
  const { state } = await pds.repoStatus(did)
  if (state === 'unknown') throw new PdsError(`${pds.url} does not say whether it has ${did}`)
  return state !== 'absent'
}

/** By a call that changes nothing. */
export async function checkAdminPassword({ config, admin }: Connection): Promise<void> {
  await admin('getAccountInfos', { params: { dids: config.instanceDid } })
}
