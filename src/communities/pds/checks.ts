// The checks with which the `doctor` command compares the database with the communities' PDS. They
// change nothing. Each returns a summary, or throws an `OperatorError` that names the fix.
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
import { Credentials, describeUndecryptableCredentials } from './credentials.js'
import {
  applyEditToPublishedRecord,
  chooseOwnerFromPdsOrDatabase,
  fetchProfileRecord,
  isPdsRecordOlderThanDatabase,
} from './record.js'
import { mapPdsErrorToOperatorError } from './setup-checks.js'
import { COMMUNITY_EMAIL } from './sign-up.js'

/**
 * The most communities to look up one by one when they are missing from the PDS's list of accounts.
 * The lookups show whether those accounts were deleted or PDS_URL is wrong.
 */
const MAX_ABSENT_LOOKUPS = 20
const DIDS_PER_CALL = 20
/**
 * A limit on the check that compares communities' profiles on the PDS with those in the database. A
 * community with no stored repository revision can be compared only by fetching its profile. Such
 * profiles are fetched newest first. Once this many consecutive ones match the database, the rest
 * are skipped.
 */
const MAX_AGREEING_IN_A_ROW = 50

type OnProgress = (done: number, total: number) => void

/** An account as the PDS lists it. */
interface Repo {
  did: string
  rev: string
  /** The value `active`, or the reason why the account is inactive, such as `takendown`. */
  status: string
}

/** A community that was created on this server and has an account on a PDS. */
interface HostedCommunity {
  did: string
  handle: string
  name_key: string
  repo_rev: string | null
  transfer_pending: 0 | 1
  hidden: Hidden
}

/** Checks that the encryption keys decrypt every stored password. */
export async function checkAllPasswordsDecrypt({
  config,
  database,
}: CommunityContext): Promise<string> {
  if (!config.pds) return 'not needed without PDS_URL'
  const { lost, seen } = await new Credentials(database, config.pds).findUndecryptablePasswords()
  if (lost.length > 0) throw new OperatorError(describeUndecryptableCredentials(lost))
  return `opens all stored credentials (${seen})`
}

/**
 * Checks that the database and the PDS agree about every community. They can disagree after either
 * was restored from a backup. For each community that differs, the error names the command that
 * repairs it.
 */
export async function checkDatabaseMatchesPds(
  context: CommunityContext,
  onWarning: (text: string) => void = () => {},
  onProgress?: OnProgress,
): Promise<string> {
  const hosted = await loadLocalCommunitiesWithPdsAccount(context.database)
  if (!context.config.pds) {
    if (hosted.size === 0) return 'none without PDS_URL'
    throw new OperatorError('Communities that are on a PDS cannot be changed. Set PDS_URL')
  }
  const admin = new PdsAdmin(context)
  try {
    const repos = await listRepos(admin.pds)
    await checkMissingAccountsWereDeleted(admin, hosted, repos)
    const problems = [
      ...describeTakedownMismatches(admin, hosted, repos, onWarning),
      ...(await describeProfileMismatches(admin.pds, context.store, hosted, repos)),
      ...(await describeCommunitiesMissingFromDatabase(
        admin,
        context.database,
        repos,
        onWarning,
        onProgress,
      )),
    ]
    if (problems.length > 0) throw new OperatorError(problems.join('; '))
    return 'the database has every community on the PDS, and agrees with it'
  } catch (error) {
    throw mapPdsErrorToOperatorError(error)
  }
}

/** Loads the communities that were created on this server and have a PDS account, keyed by DID. */
async function loadLocalCommunitiesWithPdsAccount({
  read: db,
}: Database): Promise<Map<string, HostedCommunity>> {
  const query = db
    .selectFrom('communities')
    .select(['id', 'did', 'handle', 'name_key', 'repo_rev', 'transfer_pending'])
    .select(hidden.as('hidden'))
    .where((eb) => eb.and({ on_pds: 1, remote: 0 }))
  const hosted = new Map<string, HostedCommunity>()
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
    const page = await pds.callXrpcMethod('com.atproto.sync.listRepos', { params })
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

/**
 * Checks that the communities missing from the PDS's list of accounts were really deleted. If one
 * is on another PDS instead, PDS_URL is wrong, and `fetchReasonAccountIsInactive` throws.
 */
async function checkMissingAccountsWereDeleted(
  admin: PdsAdmin,
  hosted: Map<string, HostedCommunity>,
  repos: Repo[],
) {
  const listed = new Set(repos.map(({ did }) => did))
  const absent = [...hosted.values()].filter(({ did }) => !listed.has(did))
  for (const { did, name_key } of absent.slice(0, MAX_ABSENT_LOOKUPS)) {
    await admin.accounts.fetchReasonAccountIsInactive(admin.pds, did, name_key)
  }
}

/**
 * Returns a message for each community that this server shows although it is taken down on the PDS.
 * A community that is taken down only on this server gets just a warning, because that is the
 * normal result of a takedown made while no PDS admin password was set.
 */
function describeTakedownMismatches(
  { settings }: PdsAdmin,
  hosted: Map<string, HostedCommunity>,
  repos: Repo[],
  onWarning: (text: string) => void,
): string[] {
  const problems: string[] = []
  for (const { did, status } of repos) {
    const community = hosted.get(did)
    if (!community) continue
    const { handle } = community
    const command = formatCommunityCliCommand('takedown', handle)
    if (status === 'takendown' && !community.hidden) {
      problems.push(`${handle} is taken down only on the PDS. Lift that there, or run: ${command}`)
    } else if (status === 'active' && community.hidden === 'takedown' && settings.adminPassword) {
      onWarning(`${handle} is taken down here but not on the PDS. Restore it, or run: ${command}`)
    }
  }
  return problems
}

/**
 * Returns a message for each community whose profile differs between the database and the PDS. A
 * profile is not fetched if its repository is still at the revision that we stored, because it
 * cannot have changed.
 */
async function describeProfileMismatches(
  pds: PdsClient,
  store: CommunityStore,
  hosted: Map<string, HostedCommunity>,
  repos: Repo[],
): Promise<string[]> {
  const differing: string[] = []
  let agreeingInARow = 0
  for (const { did, rev, status } of repos) {
    const community = hosted.get(did)
    if (!community || status !== 'active') continue
    const { repo_rev, transfer_pending } = community
    if (repo_rev === rev && !transfer_pending) continue
    // A community stored by a release before 0.4.0 has no revision to compare. Fetching all of
    // those profiles could exhaust the PDS's rate limit, so skip the rest after many consecutive
    // ones have matched. The loop visits the most recently written repositories first, so it has
    // seen any recent change by then.
    const isUndated = repo_rev === null && !transfer_pending
    if (isUndated && agreeingInARow >= MAX_AGREEING_IN_A_ROW) continue
    const differs = (await describeProfileMismatch(pds, store, did)) !== undefined
    if (differs) differing.push(did)
    if (isUndated) agreeingInARow = differs ? 0 : agreeingInARow + 1
  }
  if (differing.length === 0) return []

  // A difference may be an update in progress, because the server writes to the PDS first and to
  // the database a moment later. So wait, and compare again.
  await sleep(PDS_TIMING.settleMs)
  const problems: string[] = []
  for (const did of differing) {
    const problem = await describeProfileMismatch(pds, store, did)
    if (problem) problems.push(problem)
  }
  return problems
}

/**
 * Says how a community's profile in the database differs from its profile on the PDS, and which
 * command repairs that. Returns undefined if they are the same.
 */
async function describeProfileMismatch(
  pds: PdsClient,
  store: CommunityStore,
  did: string,
): Promise<string | undefined> {
  const stored = await store.findCommunity({ by: 'did', value: did })
  if (!stored) return undefined
  const published = await fetchProfileRecord(pds, did)
  if (published?.cid === stored.cid) return undefined

  const { handle, createdBy } = stored
  if (!published)
    return `${handle} was deleted on the PDS. Run: ${formatCommunityCliCommand('delete', handle)}`
  if (stored.transferPending) {
    const command = formatCommunityCliCommand('transfer', `${handle} ${createdBy}`)
    return `The transfer of ${handle} has not reached the PDS. Run: ${command}`
  }
  const fix = `Run: ${formatCommunityCliCommand('adopt', handle)}`
  if (isPdsRecordOlderThanDatabase(published, stored)) {
    return `${handle} has an older profile on the PDS. ${fix}`
  }
  const creator = chooseOwnerFromPdsOrDatabase(published, stored)
  if (creator !== createdBy) return `${handle} belongs to ${creator} on the PDS. ${fix}`
  const { visibility } = applyEditToPublishedRecord(
    stored.profile,
    published.record,
    NO_EDIT,
  ).profile
  if (visibility !== stored.visibility) {
    return `${handle} is ${visibility} on the PDS, and ${stored.visibility} here. ${fix}`
  }
  return `${handle} has a newer profile on the PDS. ${fix}`
}

/** Describes the communities of this instance that are on the PDS and missing from the database. */
async function describeCommunitiesMissingFromDatabase(
  admin: PdsAdmin,
  database: Database,
  repos: Repo[],
  onWarning: (text: string) => void,
  onProgress?: OnProgress,
): Promise<string[]> {
  const takenDown = new Set(repos.filter((repo) => repo.status === 'takendown').map(getRepoDid))
  const active = repos.filter((repo) => repo.status === 'active').map(getRepoDid)
  const unknown = await excludeLocalAndDeletedDids(database, [...active, ...takenDown])
  const handles = new Map<string, string>()
  for await (const did of filterPossibleCommunityDids(admin, unknown, onProgress)) {
    if (!takenDown.has(did)) {
      const found = await admin.fetchCommunityAccountOrProblem(did)
      if (typeof found !== 'string') handles.set(did, found.handle)
    } else if (admin.settings.adminPassword) {
      // The PDS does not serve the profile of a taken-down account, so only the email address
      // suggests that this is a community. That is enough only for a warning.
      onWarning(
        `${did} is missing here, and taken down on the PDS. Lift the takedown there, adopt the community, and take it down again`,
      )
    }
  }
  // Query the database again. A community that was still being created during the first query has
  // been stored by now, and must not be reported as missing.
  const missing = await excludeLocalAndDeletedDids(database, [...handles.keys()])
  if (missing.length === 0) return []
  const commands = missing
    .map((did) => formatCommunityCliCommand('adopt', handles.get(did) ?? did))
    .sort()
  return [
    `The database lacks ${missing.length} of this instance's communities on the PDS. Run: ${commands.join('; ')}`,
  ]
}

/**
 * Returns the given DIDs, leaving out each that belongs to a community created on this server.
 * Communities that have since been deleted are left out too.
 */
async function excludeLocalAndDeletedDids(
  { read: db }: Database,
  dids: string[],
): Promise<string[]> {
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
 * Yields the DIDs whose accounts have an email address of the form that this server generates for
 * communities. The caller can then skip the PDS's ordinary users, which saves three PDS calls for
 * each. Reading an address needs the admin password, so every DID is yielded if no admin password
 * is set.
 */
async function* filterPossibleCommunityDids(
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

function getRepoDid({ did }: Repo): string {
  return did
}

function formatCommunityCliCommand(verb: string, target: string): string {
  return `coves-appview community ${verb} ${target}`
}
