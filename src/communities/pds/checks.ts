// What `doctor` checks on PDS_URL. A check changes nothing. It says what it found, or throws an
// `OperatorError` with the cure.
import { isDid } from '@atproto/did'
import type { Database } from '../../database/database.js'
import { OperatorError, rootCause } from '../../lib/errors.js'
import { isObject } from '../../lib/json.js'
import { CommunityStore } from '../store.js'
import { type Connection, type Context, checkAdminPassword, connect, identify } from './admin.js'
import { type PdsClient, PdsError, PdsSettingError } from './client.js'
import { lockedOut } from './credentials.js'
import { readRecord } from './record.js'
import { COMMUNITY_EMAIL, describeServer } from './sign-up.js'

/** How many of the oldest communities, and of the newest, `checkPds` looks for. */
const SAMPLE = 10
const DIDS_PER_CALL = 20
const AGREEING_RUN = 50

export async function checkKey(context: Context): Promise<string> {
  if (!context.config.pds) return 'not needed without PDS_URL'
  const { locked, seen } = await connect(context).credentials.findLocked()
  if (locked.length > 0) throw new OperatorError(lockedOut(locked))
  return `opens all stored credentials (${seen})`
}

export async function checkPds(context: Context): Promise<string> {
  const query = context.database.read
    .selectFrom('communities')
    .select(['did', 'name_key'])
    .where((eb) => eb.and({ on_pds: 1, remote: 0 }))
    .limit(SAMPLE)
  const oldest = await query.orderBy('id').execute()
  const newest = await query.orderBy('id', 'desc').execute()
  if (!context.config.pds) {
    if (oldest.length === 0) return 'not set'
    throw new OperatorError('Communities that are on a PDS cannot be changed. Set PDS_URL')
  }
  const connection = connect(context)
  const { config, settings, pds, accounts } = connection
  const sample = new Map([...oldest, ...newest].map((row) => [row.did, row.name_key]))
  try {
    const { inviteCodeRequired } = await describeServer(pds, config.instanceDomain)
    if (settings.adminPassword) await checkAdminPassword(connection)
    else if (inviteCodeRequired)
      throw new PdsSettingError('it needs invite codes: set PDS_ADMIN_PASSWORD')
    for (const [did, name] of sample) await accounts.closedState(pds, did, name)
    return `${pds.url} answers, and fits the settings`
  } catch (error) {
    throw withCure(error)
  }
}

/** Compares the accounts on the PDS with the communities here, as a restore leaves them apart. */
export async function checkCommunities(
  context: Context,
  onWarning?: (change: string) => void,
  onProgress?: (done: number, total: number) => void,
): Promise<string> {
  if (!context.config.pds) return 'none without PDS_URL'
  const connection = connect(context)
  const handles = new Map<string, string>()
  try {
    const repos: Repo[] = []
    const strangers: string[] = []
    for await (const page of listRepos(connection.pds)) {
      const dids = page.map(({ did }) => did)
      strangers.push(...(await notMadeHere(context.database, dids)))
      repos.push(...page)
    }
    for await (const change of undoneChanges(context, connection.pds, repos)) onWarning?.(change)

    const takenDown = new Set(repos.filter((repo) => repo.isTakenDown).map(({ did }) => did))
    for await (const did of mayBeOurs(connection, strangers, onProgress)) {
      if (!takenDown.has(did)) {
        const found = await identify(connection, did)
        if (typeof found !== 'string') handles.set(did, found.handle)
      } else if (connection.settings.adminPassword) {
        // Its profile is not served, so only its email address shows that it is a community.
        onWarning?.(
          `${did} is missing here, and taken down on the PDS. Lift that there, then adopt it`,
        )
      }
    }
  } catch (error) {
    throw withCure(error)
  }
  // A create that was under way has ended by now.
  const missing = await notMadeHere(context.database, [...handles.keys()])
  if (missing.length === 0) return 'the database has every community on the PDS'
  const cures = missing.map((did) => `coves-appview community adopt ${handles.get(did)}`).sort()
  throw new OperatorError(
    `The database lacks ${missing.length} of this instance's communities on the PDS. Run: ${cures.join('; ')}`,
  )
}

/**
 * What a restore has undone here and not on the PDS, each with its cure. Those communities were
 * written last, so the search ends at a run of older ones that agree.
 */
async function* undoneChanges({ database, config }: Context, pds: PdsClient, repos: Repo[]) {
  const store = new CommunityStore(database, config.instanceDomain)
  let agreeing = 0
  for (const { did, isTakenDown } of repos.sort((a, b) => (a.rev < b.rev ? 1 : -1))) {
    if (!isTakenDown && agreeing >= AGREEING_RUN) continue
    const found = await store.summary({ by: 'did', value: did })
    if (!found || found.remote || found.hidden === 'takedown') continue
    const { handle } = found
    const run = (command: string) => `coves-appview community ${command} ${handle}`
    if (isTakenDown) {
      yield `${handle} is taken down only on the PDS. Run: ${run('takedown')}, or restore`
      continue
    }
    const { cid, record } = await readRecord(pds, did)
    // Read last, so that an update that was under way has ended.
    const stored = await store.find({ by: 'did', value: did })
    agreeing = cid === stored?.cid ? agreeing + 1 : 0
    if (!stored || cid === stored.cid) continue
    const { createdBy } = record
    if (!cid) yield `${handle} has no profile on the PDS. If it was deleted, run: ${run('delete')}`
    else if (isDid(createdBy) && createdBy !== stored.createdBy) {
      yield `${handle} has another creator on the PDS. If that is right, run: ${run('transfer')} ${createdBy}`
    } else yield `${handle} has a newer profile on the PDS. Run: ${run('adopt')}`
  }
}

interface Repo {
  did: string
  rev: string
  isTakenDown: boolean
}

/** The accounts that are active or taken down. */
async function* listRepos(pds: PdsClient): AsyncIterable<Repo[]> {
  for (let cursor = '', isDone = false; !isDone; ) {
    const params = { limit: '1000', ...(cursor && { cursor }) }
    const page = await pds.call('com.atproto.sync.listRepos', { params })
    const repos = [page.repos].flat().filter(isObject)
    yield repos.flatMap(({ did, rev, active, status }) => {
      const isTakenDown = active === false && status === 'takendown'
      return active !== false || isTakenDown
        ? { did: String(did), rev: String(rev), isTakenDown }
        : []
    })
    isDone = repos.length === 0 || typeof page.cursor !== 'string' || page.cursor === cursor
    cursor = String(page.cursor)
  }
}

async function notMadeHere({ read: db }: Database, dids: string[]): Promise<string[]> {
  if (dids.length === 0) return []
  const rows = await db
    .selectFrom('communities')
    .select('did')
    .where('remote', '=', 0)
    .where('did', 'in', dids)
    .union(db.selectFrom('deleted_communities').select('did').where('did', 'in', dids))
    .execute()
  const known = new Set(rows.map(({ did }) => did))
  return dids.filter((did) => !known.has(did))
}

/** Spares a PDS with many users two calls for each, which its rate limit would not allow. */
async function* mayBeOurs(
  { settings, admin }: Connection,
  dids: string[],
  onProgress?: (done: number, total: number) => void,
): AsyncIterable<string> {
  for (let done = 0; done < dids.length; done += DIDS_PER_CALL) {
    onProgress?.(done, dids.length)
    const batch = dids.slice(done, done + DIDS_PER_CALL)
    if (!settings.adminPassword) {
      yield* batch
      continue
    }
    const params = batch.map((did): [string, string] => ['dids', did])
    const { infos } = await admin('getAccountInfos', { params })
    for (const { did, email } of [infos].flat().filter(isObject)) {
      if (COMMUNITY_EMAIL.test(String(email))) yield String(did)
    }
  }
}

function withCure(error: unknown): unknown {
  if (!(error instanceof PdsError)) return error
  const cure = error instanceof PdsSettingError ? '' : ". Check PDS_URL, and the PDS's own log"
  return new OperatorError(rootCause(error) + cure)
}
