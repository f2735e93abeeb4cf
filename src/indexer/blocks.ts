// Keeps the records of blocked accounts out of the counts and lists. Their records are still
// stored, so that lifting the block brings them back at once.
//
// The rule is that a blocked account always has a row in `inactive_accounts`, which the counting
// triggers and every view already obey. If the account is otherwise active, its status is
// `blocked`.
import { hash } from 'node:crypto'
import { type Expression, sql } from 'kysely'
import { DidResolver } from '../auth/identity/did-resolver.js'
import { listHostAndPathPrefixes } from '../auth/identity/issuer-url.js'
import { markAccountActive, markAccountInactive } from '../database/auth-store/changes.js'
import type { Database, Queries } from '../database/database.js'
import { KeyedQueue } from '../lib/keyed-queue.js'
import { pause } from '../lib/repeat.js'
import type { Context } from './context.js'
import { classifyFailure, isOutsideFailure } from './failures.js'
import { hasRoomForRoutineReads, requestRoutineReads } from './resync-queue.js'
import { INDEXER_TIMING } from './timing.js'

/** The status in `inactive_accounts` of an account that is blocked and otherwise active. */
export const BLOCKED = 'blocked'

/** The server setting that holds a hash of the last list of blocks that was fully applied. */
const APPLIED_SETTING = 'applied_blocks'
const LOOKUPS = { atOnce: 8, perPage: 200 }

/** An SQL expression that is 1 if any server is blocked, and null otherwise. */
export const ANY_HOST_IS_BLOCKED = sql<1 | null>`(select 1 from blocked_hosts limit 1)`

/** Returns a server's host and port as blocks spell them, or an empty string for no server. */
export function toHost(url: string | undefined): string {
  return url ? (listHostAndPathPrefixes(url)[0] as string) : ''
}

/** Stores the host of the account's PDS, so that a later block on that server finds the account. */
export async function saveHost(db: Queries, did: string, host: string): Promise<void> {
  await db
    .insertInto('account_hosts')
    .values({ did, host })
    .onConflict((conflict) => conflict.column('did').doUpdateSet({ host }))
    .execute()
}

/**
 * Call this when an account may have moved. If no server is blocked, it forgets the account's host
 * and returns false. Otherwise it returns true, and the caller must have the host looked up again.
 */
export async function invalidateHost(db: Queries, did: string): Promise<boolean> {
  if (await db.selectFrom('blocked_hosts').select('host').limit(1).executeTakeFirst()) return true
  await db.deleteFrom('account_hosts').where('did', '=', did).execute()
  return false
}

/**
 * Hides the account's records if it is blocked, and shows them if it no longer is. True if blocked.
 */
export async function updateBlockedStatus(db: Queries, did: string): Promise<boolean> {
  const { blocked, status } = await db
    .selectNoFrom((eb) => [
      selectBlocked(sql.val(did)).as('blocked'),
      eb.selectFrom('inactive_accounts').select('status').where('did', '=', did).as('status'),
    ])
    .executeTakeFirstOrThrow()
  if (blocked && !status) await markAccountInactive(db, did, BLOCKED)
  if (!blocked && status === BLOCKED) {
    await markAccountActive(db, did)
    // The communities that its subscriptions name were not looked up during the block.
    if (await hasRoomForRoutineReads(db)) await requestRoutineReads(db, [did])
  }
  return Boolean(blocked)
}

/**
 * Builds the SQL that gives 1 if the DID or its PDS is blocked, and null otherwise. A block on a
 * PDS does not cover the communities that were made here, since their accounts are the operator's.
 */
function selectBlocked(did: Expression<string>) {
  return sql<1 | null>`coalesce(
    (select 1 from revocations where kind = 'block' and subject = ${did} limit 1),
    (select 1 from account_hosts as h join blocked_hosts using (host) where h.did = ${did}
      and not exists (select 1 from communities as c where c.did = h.did and c.remote = 0))
  )`
}

interface ApplyOptions {
  signal?: AbortSignal
  onProgress?: (line: string) => void
}

type BlocksContext = Pick<Context, 'config' | 'database' | 'fetch'>

/**
 * Brings the stored accounts in line with the current blocks, in short transactions. Any process
 * may run it at any time. Returns false if it must be run again, because the directory did not say
 * where some accounts are hosted.
 */
export async function applyBlocks(
  context: BlocksContext,
  { signal = new AbortController().signal, onProgress }: ApplyOptions = {},
): Promise<boolean> {
  const { database } = context
  const blocks = await listBlocks(database.read)
  const settings = database.read.selectFrom('server_settings').select('value')
  const applied = await settings.where('name', '=', APPLIED_SETTING).executeTakeFirst()
  if ((applied?.value ?? hashBlocks([])) === hashBlocks(blocks)) return true

  const hasBlockedHosts = await database.writeExclusive(async (db) => {
    await saveApplied(db, 'unfinished')
    return refreshBlockedHosts(db)
  })
  await updateChangedAccounts(database, signal)
  const isComplete = !hasBlockedHosts || (await lookUpMissingHosts(context, signal, onProgress))
  if (!isComplete || signal.aborted) return false
  await database.writeExclusive((db) => saveApplied(db, hashBlocks(blocks)))
  return true
}

async function listBlocks(db: Queries): Promise<string[]> {
  const blocks = db.selectFrom('revocations').select('subject').where(sql<boolean>`kind = 'block'`)
  return (await blocks.execute()).map(({ subject }) => subject)
}

function hashBlocks(subjects: string[]): string {
  return hash('sha256', subjects.toSorted().join(' '), 'base64url')
}

async function saveApplied(db: Queries, value: string): Promise<void> {
  await db
    .insertInto('server_settings')
    .values({ name: APPLIED_SETTING, value })
    .onConflict((conflict) => conflict.column('name').doUpdateSet({ value }))
    .execute()
}

/** Rebuilds `blocked_hosts` from the blocks on URLs. Returns whether there are any. */
async function refreshBlockedHosts(db: Queries): Promise<boolean> {
  const urls = (await listBlocks(db)).filter((subject) => !subject.startsWith('did:'))
  // A URL with a path blocks only the token issuer there, and not the PDS at that host.
  const hosts = new Set(urls.filter((url) => listHostAndPathPrefixes(url).length === 1).map(toHost))
  await db.deleteFrom('blocked_hosts').execute()
  if (hosts.size === 0) return false
  const rows = [...hosts].map((host) => ({ host }))
  await db.insertInto('blocked_hosts').values(rows).execute()
  return true
}

/**
 * Updates each account that is blocked but not hidden, or hidden by a block that has been lifted.
 */
async function updateChangedAccounts(database: Database, signal: AbortSignal): Promise<void> {
  const { rows } = await sql<{ did: string }>`
    select did from (
      select subject as did from revocations where kind = 'block' and subject like 'did:%'
      union select did from account_hosts join blocked_hosts using (host)
    ) as b
    where not exists (select 1 from inactive_accounts as i where i.did = b.did)
    union all
    select did from inactive_accounts as i
    where status = ${BLOCKED} and ${selectBlocked(sql.ref('i.did'))} is null`.execute(database.read)
  await writeInTurns(database, rows, (db, { did }) => updateBlockedStatus(db, did), signal)
}

/**
 * Asks the directory for the PDS of each account whose records are stored with no host, such as
 * those that came through Jetstream. Returns false if the directory failed to answer.
 */
async function lookUpMissingHosts(
  { config, database, fetch }: BlocksContext,
  signal: AbortSignal,
  onProgress: ApplyOptions['onProgress'],
): Promise<boolean> {
  const resolver = new DidResolver(fetch, config.plcUrl)
  const queue = new KeyedQueue({ perKey: LOOKUPS.atOnce })
  // Only a stream reports that an account has moved, so with none every stored host may be stale.
  const hasStream = Boolean(config.network.firehoseUrl || config.network.jetstreamUrl)
  let isComplete = true

  async function lookUp(did: string): Promise<{ did: string; pds?: string; hasFailed?: true }[]> {
    if (!isComplete || signal.aborted) return []
    try {
      return [{ did, pds: (await resolver.resolve(did)).pds }]
    } catch (error) {
      if (!isOutsideFailure(error)) throw error
      if (classifyFailure(error).kind === 'gone') return [{ did }]
      // Anyone can let their did:web fail, so it is left to the resyncer and holds nothing up.
      if (did.startsWith('did:web:')) return [{ did, hasFailed: true }]
      isComplete = false
      return []
    } finally {
      resolver.forget(did)
    }
  }

  let count = 0
  for (let after: string | undefined = ''; after !== undefined && isComplete && !signal.aborted; ) {
    const page = await listAccountsWithoutHost(database.read, after, hasStream)
    const found = await Promise.all(page.dids.map((did) => queue.run('', () => lookUp(did))))
    await writeInTurns(
      database,
      found.flat(),
      async (db, { did, pds, hasFailed }) => {
        if (hasFailed) return requestRoutineReads(db, [did])
        await saveHost(db, did, toHost(pds))
        return updateBlockedStatus(db, did)
      },
      signal,
    )
    count += page.dids.length
    onProgress?.(`looked up the servers of ${count} accounts`)
    after = page.last
  }
  return isComplete
}

/**
 * Reads one page of the accounts that have records or subscriptions. `last` is unset on the final
 * page.
 */
async function listAccountsWithoutHost(db: Queries, after: string, trustsStoredHosts: boolean) {
  const selectFirst = (table: string, column: string) => sql`select did from (
    select distinct ${sql.ref(column)} as did from ${sql.table(table)}
    where ${sql.ref(column)} > ${after} order by 1 limit ${LOOKUPS.perPage}
  ) as ${sql.id(`first_${table}`)}`
  const { rows } = await sql<{ did: string; host: string | null }>`
    select did, (select host from account_hosts as h where h.did = page.did) as host from (
      ${selectFirst('followed_accounts', 'did')}
      union ${selectFirst('subscriptions', 'subscriber')}
      union ${selectFirst('subscription_records', 'subscriber')}
    ) as page order by did limit ${LOOKUPS.perPage}`.execute(db)
  const dids = rows.filter(({ host }) => host === null || !trustsStoredHosts).map(({ did }) => did)
  return { dids, last: rows[LOOKUPS.perPage - 1]?.did }
}

/** Writes each item, and ends each transaction after one turn so that other writers can go on. */
async function writeInTurns<Item>(
  database: Database,
  items: Item[],
  writeItem: (db: Queries, item: Item) => Promise<unknown>,
  signal: AbortSignal,
): Promise<void> {
  let written = 0
  while (written < items.length && (await pause(INDEXER_TIMING.restMs, signal))) {
    written = await database.writeExclusive(async (db) => {
      const endsAt = performance.now() + INDEXER_TIMING.turnMs
      let index = written
      do await writeItem(db, items[index++] as Item)
      while (index < items.length && performance.now() < endsAt)
      return index
    })
  }
}
