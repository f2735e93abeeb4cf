// The checks by which `doctor` compares the database with PDS_URL. They change nothing. Each returns
// what it found, or throws an `OperatorError` that names the fix.
import { setTimeout as sleep } from 'node:timers/promises'
import { readInBatches } from '../../database/batch.js'
import type { Database } from '../../database/database.js'
import { OperatorError } from '../../lib/errors.js'
import { isObject } from '../../lib/json.js'
import { NO_EDIT } from '../profile/profile.js'
import type { CommunityContext } from '../settings.js'
import type { CommunityStore } from '../store.js'
import { type Hidden, hidden } from '../visibility.js'
import { PdsAdmin } from './admin.js'
import { PDS_TIMING, type PdsClient } from './client.js'
import { Credentials, describeLostCredentials } from './credentials.js'
import { fetchRecord, getCurrentCreator, isOlderThanStored, rebase } from './record.js'
import { toOperatorError } from './setup-checks.js'
import { COMMUNITY_EMAIL } from './sign-up.js'

/** How many of the communities that the PDS does not list are looked up, to test PDS_URL. */
const MAX_ABSENT_LOOKUPS = 20
const DIDS_PER_CALL = 20
/** After this many communities in a row agree with the PDS, older ones with no revision are skipped. */
const MAX_AGREEING_IN_A_ROW = 50

type OnProgress = (done: number, total: number) => void

/** An account as the PDS lists it. */
interface Repo {
  did: string
  rev: string
  /** `active`, or why the account is not, such as `takendown`. */
  status: string
}

/** A community that was made here and has an account on a PDS. */
interface Hosted {
  did: string
  handle: string
  name_key: string
  repo_rev: string | null
  transfer_pending: 0 | 1
  hidden: Hidden
}

/** Checks that the encryption keys decrypt every stored password. */
export async function checkKey({ config, database }: CommunityContext): Promise<string> {
  if (!config.pds) return 'not needed without PDS_URL'
  const { lost, seen } = await new Credentials(database, config.pds).findLost()
  if (lost.length > 0) throw new OperatorError(describeLostCredentials(lost))
  return `opens all stored credentials (${seen})`
}

/**
 * Checks that the database and the PDS agree about every community, which they do not after one of
 * them was restored from a backup. The error names a command for each community that differs.
 */
export async function checkCommunities(
  context: CommunityContext,
  onWarning: (text: string) => void = () => {},
  onProgress?: OnProgress,
): Promise<string> {
  const hosted = await loadHosted(context.database)
  if (!context.config.pds) {
    if (hosted.size === 0) return 'none without PDS_URL'
    throw new OperatorError('Communities that are on a PDS cannot be changed. Set PDS_URL')
  }
  const admin = new PdsAdmin(context)
  try {
    const repos = await listRepos(admin.pds)
    await checkAbsentAreDeleted(admin, hosted, repos)
    const problems = [
      ...compareTakedowns(admin, hosted, repos, onWarning),
      ...(await compareProfiles(admin.pds, context.store, hosted, repos)),
      ...(await findMissing(admin, context.database, repos, onWarning, onProgress)),
    ]
    if (problems.length > 0) throw new OperatorError(problems.join('; '))
    return 'the database has every community on the PDS, and agrees with it'
  } catch (error) {
    throw toOperatorError(error)
  }
}

/** Loads the communities that were made here and have an account on a PDS, by their DIDs. */
async function loadHosted({ read: db }: Database): Promise<Map<string, Hosted>> {
  const query = db
    .selectFrom('communities')
    .select(['id', 'did', 'handle', 'name_key', 'repo_rev', 'transfer_pending'])
    .select(hidden.as('hidden'))
    .where((eb) => eb.and({ on_pds: 1, remote: 0 }))
  const hosted = new Map<string, Hosted>()
  for await (const rows of readInBatches(query, ['id'])) {
    for (const row of rows) hosted.set(row.did, row)
  }
  return hosted
}

/** Lists all of the PDS's accounts, the most recently written first. */
async function listRepos(pds: PdsClient): Promise<Repo[]> {
  const repos: Repo[] = []
  let cursor = ''
  for (;;) {
    const params = { limit: '1000', ...(cursor && { cursor }) }
    const page = await pds.call('com.atproto.sync.listRepos', { params })
    const listed = Array.isArray(page.repos) ? page.repos.filter(isObject) : []
    for (const { did, rev, active, status } of listed) {
      const state = active === false ? String(status) : 'active'
      repos.push({ did: String(did), rev: String(rev), status: state })
    }
    if (listed.length === 0 || typeof page.cursor !== 'string' || page.cursor === cursor) break
    cursor = page.cursor
  }
  return repos.sort((a, b) => (a.rev < b.rev ? 1 : -1))
}

/** Throws if a community that the PDS does not list is on another PDS, so that PDS_URL is wrong. */
async function checkAbsentAreDeleted(admin: PdsAdmin, hosted: Map<string, Hosted>, repos: Repo[]) {
  const listed = new Set(repos.map(({ did }) => did))
  const absent = [...hosted.values()].filter(({ did }) => !listed.has(did))
  for (const { did, name_key } of absent.slice(0, MAX_ABSENT_LOOKUPS)) {
    await admin.accounts.getInactiveStatus(admin.pds, did, name_key)
  }
}

/**
 * Describes each community that is shown here although it is taken down on the PDS. The reverse is
 * only a warning, because a takedown that was made without the admin password leaves it so.
 */
function compareTakedowns(
  { settings }: PdsAdmin,
  hosted: Map<string, Hosted>,
  repos: Repo[],
  onWarning: (text: string) => void,
): string[] {
  const problems: string[] = []
  for (const { did, status } of repos) {
    const community = hosted.get(did)
    if (!community) continue
    const { handle } = community
    const command = formatCommand('takedown', handle)
    if (status === 'takendown' && !community.hidden) {
      problems.push(`${handle} is taken down only on the PDS. Lift that there, or run: ${command}`)
    } else if (status === 'active' && community.hidden === 'takedown' && settings.adminPassword) {
      onWarning(`${handle} is taken down here but not on the PDS. Restore it, or run: ${command}`)
    }
  }
  return problems
}

/**
 * Describes each community whose profile differs between the database and the PDS. A repository that
 * is still at the revision that we stored has not changed, so its record is not fetched.
 */
async function compareProfiles(
  pds: PdsClient,
  store: CommunityStore,
  hosted: Map<string, Hosted>,
  repos: Repo[],
): Promise<string[]> {
  const differing: string[] = []
  let agreeingInARow = 0
  for (const { did, rev, status } of repos) {
    const community = hosted.get(did)
    if (!community || status !== 'active') continue
    const { repo_rev, transfer_pending } = community
    if (repo_rev === rev && !transfer_pending) continue
    // Releases before 0.4.0 stored no revision. Fetching all such records could exhaust the PDS's
    // rate limit, and those that changed after a backup come first in `repos`.
    const isUndated = repo_rev === null && !transfer_pending
    if (isUndated && agreeingInARow >= MAX_AGREEING_IN_A_ROW) continue
    const differs = (await describeDifference(pds, store, did)) !== undefined
    if (differs) differing.push(did)
    if (isUndated) agreeingInARow = differs ? 0 : agreeingInARow + 1
  }
  if (differing.length === 0) return []

  // A running server writes to the PDS first and to the database a moment later, so look again.
  await sleep(PDS_TIMING.settleMs)
  const problems: string[] = []
  for (const did of differing) {
    const problem = await describeDifference(pds, store, did)
    if (problem) problems.push(problem)
  }
  return problems
}

/** Says how a community's two profiles differ, and which command makes them agree. */
async function describeDifference(
  pds: PdsClient,
  store: CommunityStore,
  did: string,
): Promise<string | undefined> {
  const stored = await store.find({ by: 'did', value: did })
  if (!stored) return undefined
  const published = await fetchRecord(pds, did)
  if (published?.cid === stored.cid) return undefined

  const { handle, createdBy } = stored
  if (!published) return `${handle} was deleted on the PDS. Run: ${formatCommand('delete', handle)}`
  if (stored.transferPending) {
    const command = formatCommand('transfer', `${handle} ${createdBy}`)
    return `The transfer of ${handle} has not reached the PDS. Run: ${command}`
  }
  const fix = `Run: ${formatCommand('adopt', handle)}`
  if (isOlderThanStored(published, stored)) {
    return `${handle} has an older profile on the PDS. ${fix}`
  }
  const creator = getCurrentCreator(published, stored)
  if (creator !== createdBy) return `${handle} belongs to ${creator} on the PDS. ${fix}`
  const { visibility } = rebase(stored.profile, published.record, NO_EDIT).profile
  if (visibility !== stored.visibility) {
    return `${handle} is ${visibility} on the PDS, and ${stored.visibility} here. ${fix}`
  }
  return `${handle} has a newer profile on the PDS. ${fix}`
}

/** Describes the communities of this instance that are on the PDS and missing from the database. */
async function findMissing(
  admin: PdsAdmin,
  database: Database,
  repos: Repo[],
  onWarning: (text: string) => void,
  onProgress?: OnProgress,
): Promise<string[]> {
  const takenDown = new Set(repos.filter((repo) => repo.status === 'takendown').map(toDid))
  const active = repos.filter((repo) => repo.status === 'active').map(toDid)
  const unknown = await filterNotMadeHere(database, [...active, ...takenDown])
  const handles = new Map<string, string>()
  for await (const did of filterByEmail(admin, unknown, onProgress)) {
    if (!takenDown.has(did)) {
      const found = await admin.identifyCommunity(did)
      if (typeof found !== 'string') handles.set(did, found.handle)
    } else if (admin.settings.adminPassword) {
      // The PDS does not serve its profile, so only its email address shows that it is a community.
      onWarning(`${did} is missing here, and taken down on the PDS. Lift that there, then adopt it`)
    }
  }
  // A create that was under way during the first look has been stored by now.
  const missing = await filterNotMadeHere(database, [...handles.keys()])
  if (missing.length === 0) return []
  const commands = missing.map((did) => formatCommand('adopt', handles.get(did) ?? did)).sort()
  return [
    `The database lacks ${missing.length} of this instance's communities on the PDS. Run: ${commands.join('; ')}`,
  ]
}

/** Returns those of the DIDs that are not communities that were made here, existing or deleted. */
async function filterNotMadeHere({ read: db }: Database, dids: string[]): Promise<string[]> {
  const known = new Set<string>()
  for (let start = 0; start < dids.length; start += 1000) {
    const batch = dids.slice(start, start + 1000)
    const rows = await db
      .selectFrom('communities')
      .select('did')
      .where('remote', '=', 0)
      .where('did', 'in', batch)
      .union(db.selectFrom('deleted_communities').select('did').where('did', 'in', batch))
      .execute()
    for (const { did } of rows) known.add(did)
  }
  return dids.filter((did) => !known.has(did))
}

/**
 * Yields the DIDs whose accounts have the kind of email address that this server gives, or all of
 * them without an admin password. This saves three calls for each ordinary user of the PDS.
 */
async function* filterByEmail(
  admin: PdsAdmin,
  dids: string[],
  onProgress?: OnProgress,
): AsyncIterable<string> {
  for (let done = 0; done < dids.length; done += DIDS_PER_CALL) {
    onProgress?.(done, dids.length)
    const batch = dids.slice(done, done + DIDS_PER_CALL)
    if (!admin.settings.adminPassword) {
      yield* batch
      continue
    }
    const params = batch.map((did): [string, string] => ['dids', did])
    const { infos } = await admin.callAdminMethod('getAccountInfos', { params })
    for (const { did, email } of [infos].flat().filter(isObject)) {
      if (COMMUNITY_EMAIL.test(String(email))) yield String(did)
    }
  }
}

function toDid({ did }: Repo): string {
  return did
}

function formatCommand(verb: string, target: string): string {
  return `coves-appview community ${verb} ${target}`
}
