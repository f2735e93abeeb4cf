// The operator can block an account or a whole server. This file keeps the records of blocked
// accounts out of subscriber counts and lists. The records stay stored, so lifting the block brings
// them back at once.
//
// A blocked account always has a row in `inactive_accounts`, because the views and the triggers
// that count subscribers already leave out the accounts in that table. If the account is otherwise
// active, the row's status is `blocked`.
import { hash } from 'node:crypto'
import { type Expression, sql } from 'kysely'
import { DidResolver } from '../auth/identity/did-resolver.js'
import { listHostAndPathPrefixes } from '../auth/identity/issuer-url.js'
import { markAccountActive, markAccountInactive } from '../database/auth-store/changes.js'
import type { Database, Queries } from '../database/database.js'
import { KeyedQueue } from '../lib/keyed-queue.js'
import { sleepUnlessAborted } from '../lib/repeat.js'
import type { Context } from './context.js'
import { classifyFailure, isExpectedFailure } from './failures.js'
import { isResyncBacklogBelowLimit, queueFullOrProfileOnlyReads } from './resync-queue.js'
import { INDEXER_TIMING } from './timing.js'

/** The status in `inactive_accounts` of an account that is blocked and otherwise active. */
export const BLOCKED = 'blocked'

/**
 * The name of a row in `server_settings`. The row holds a hash of the operator's list of blocked
 * accounts and servers, as it was when the list was last applied to all stored accounts.
 */
const APPLIED_SETTING = 'applied_blocks'
const LOOKUPS = { atOnce: 8, perPage: 200 }

/** An SQL expression that is 1 if any server is blocked, and null otherwise. */
export const ANY_HOST_IS_BLOCKED = sql<1 | null>`(select 1 from blocked_hosts limit 1)`

/**
 * Returns the URL's host and port, in the form that is compared with the operator's blocked hosts.
 * Returns an empty string if there is no URL.
 */
export function getHostFromUrl(url: string | undefined): string {
  return url ? (listHostAndPathPrefixes(url)[0] as string) : ''
}

/**
 * Stores the host of the account's PDS, so that the account can be hidden if the operator later
 * blocks that host.
 */
export async function saveAccountHost(db: Queries, did: string, host: string): Promise<void> {
  await db
    .insertInto('account_hosts')
    .values({ did, host })
    .onConflict((conflict) => conflict.column('did').doUpdateSet({ host }))
    .execute()
}

/**
 * Handles an account that may have moved to another PDS. If the operator has blocked any host,
 * returns true, and the caller must have the account's host looked up again. Otherwise the host
 * does not matter yet, so this deletes the stored host and returns false.
 */
export async function deleteAccountHostIfNoHostIsBlocked(
  db: Queries,
  did: string,
): Promise<boolean> {
  if (await db.selectFrom('blocked_hosts').select('host').limit(1).executeTakeFirst()) return true
  await db.deleteFrom('account_hosts').where('did', '=', did).execute()
  return false
}

/**
 * Hides the account's records if the operator has blocked the account or its PDS, and shows them
 * again if the block has been lifted. Returns whether the account is blocked.
 */
export async function syncAccountStatusWithBlocklist(db: Queries, did: string): Promise<boolean> {
  const { blocked, status } = await db
    .selectNoFrom((eb) => [
      buildIsBlockedSql(sql.val(did)).as('blocked'),
      eb.selectFrom('inactive_accounts').select('status').where('did', '=', did).as('status'),
    ])
    .executeTakeFirstOrThrow()
  if (blocked && !status) await markAccountInactive(db, did, BLOCKED)
  if (!blocked && status === BLOCKED) {
    await markAccountActive(db, did)
    // While the account was blocked, the unknown communities that it subscribed to were not
    // fetched. Reading the account again from its PDS makes up for that.
    if (await isResyncBacklogBelowLimit(db)) await queueFullOrProfileOnlyReads(db, [did])
  }
  return Boolean(blocked)
}

/**
 * Builds an SQL expression that is 1 if the operator has blocked the DID or its PDS, and null
 * otherwise. A block on a PDS does not apply to communities that were created on this server,
 * because their accounts belong to the operator.
 */
function buildIsBlockedSql(did: Expression<string>) {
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
 * Hides the stored accounts that the operator has blocked, and shows those whose block has been
 * lifted. It uses short transactions, and any process may run it at any time.
 *
 * Returns false if the work is unfinished and must be run again: either the signal aborted, or the
 * PLC directory failed to say which PDS hosts some accounts.
 */
export async function applyBlocklistToAccounts(
  context: BlocksContext,
  { signal = new AbortController().signal, onProgress }: ApplyOptions = {},
): Promise<boolean> {
  const { database } = context
  const blocks = await listBlockedSubjects(database.read)
  const settings = database.read.selectFrom('server_settings').select('value')
  const applied = await settings.where('name', '=', APPLIED_SETTING).executeTakeFirst()
  if ((applied?.value ?? hashBlockedSubjects([])) === hashBlockedSubjects(blocks)) return true

  const hasBlockedHosts = await database.writeExclusive(async (db) => {
    await saveAppliedBlocklistHash(db, 'unfinished')
    return rebuildBlockedHostsTable(db)
  })
  await syncAllStatusesWithBlocklist(database, signal)
  const isComplete =
    !hasBlockedHosts || (await resolveAndSaveMissingPdsHosts(context, signal, onProgress))
  if (!isComplete || signal.aborted) return false
  await database.writeExclusive((db) => saveAppliedBlocklistHash(db, hashBlockedSubjects(blocks)))
  return true
}

async function listBlockedSubjects(db: Queries): Promise<string[]> {
  const blocks = db.selectFrom('revocations').select('subject').where(sql<boolean>`kind = 'block'`)
  return (await blocks.execute()).map(({ subject }) => subject)
}

function hashBlockedSubjects(subjects: string[]): string {
  return hash('sha256', subjects.toSorted().join(' '), 'base64url')
}

async function saveAppliedBlocklistHash(db: Queries, value: string): Promise<void> {
  await db
    .insertInto('server_settings')
    .values({ name: APPLIED_SETTING, value })
    .onConflict((conflict) => conflict.column('name').doUpdateSet({ value }))
    .execute()
}

/**
 * Rebuilds the table `blocked_hosts` from the URLs that the operator has blocked. Returns whether
 * any host is blocked.
 */
async function rebuildBlockedHostsTable(db: Queries): Promise<boolean> {
  const urls = (await listBlockedSubjects(db)).filter((subject) => !subject.startsWith('did:'))
  // A URL with a path blocks only the token issuer there, and not the PDS at that host.
  const hosts = new Set(
    urls.filter((url) => listHostAndPathPrefixes(url).length === 1).map(getHostFromUrl),
  )
  await db.deleteFrom('blocked_hosts').execute()
  if (hosts.size === 0) return false
  const rows = [...hosts].map((host) => ({ host }))
  await db.insertInto('blocked_hosts').values(rows).execute()
  return true
}

/**
 * Hides each account that is blocked but not yet hidden. Shows each account that is still hidden
 * although its block has been lifted.
 */
async function syncAllStatusesWithBlocklist(
  database: Database,
  signal: AbortSignal,
): Promise<void> {
  const { rows } = await sql<{ did: string }>`
    select did from (
      select subject as did from revocations where kind = 'block' and subject like 'did:%'
      union select did from account_hosts join blocked_hosts using (host)
    ) as b
    where not exists (select 1 from inactive_accounts as i where i.did = b.did)
    union all
    select did from inactive_accounts as i
    where status = ${BLOCKED} and ${buildIsBlockedSql(sql.ref('i.did'))} is null`.execute(
    database.read,
  )
  await writeInShortTransactions(
    database,
    rows,
    (db, { did }) => syncAccountStatusWithBlocklist(db, did),
    signal,
  )
}

/**
 * Resolves the DID of each stored account whose PDS host is not known, saves the host, and hides
 * the account if the host is blocked. For example, accounts indexed from Jetstream have no stored
 * host. Returns false if the PLC directory failed to answer.
 */
async function resolveAndSaveMissingPdsHosts(
  { config, database, fetch }: BlocksContext,
  signal: AbortSignal,
  onProgress: ApplyOptions['onProgress'],
): Promise<boolean> {
  const resolver = new DidResolver(fetch, config.plcUrl)
  const queue = new KeyedQueue({ perKey: LOOKUPS.atOnce })
  // The server learns from the event stream that an account has moved to another PDS. With no
  // stream configured, any stored host may be out of date, so all accounts are looked up.
  const hasStream = Boolean(config.network.firehoseUrl || config.network.jetstreamUrl)
  let isComplete = true

  async function lookUpPds(
    did: string,
  ): Promise<{ did: string; pds?: string; hasFailed?: true }[]> {
    if (!isComplete || signal.aborted) return []
    try {
      return [{ did, pds: (await resolver.resolveDid(did)).pds }]
    } catch (error) {
      if (!isExpectedFailure(error)) throw error
      if (classifyFailure(error).kind === 'gone') return [{ did }]
      // Anyone can make their own did:web fail to resolve, and that must not stop blocks from being
      // applied. So such an account is queued to be read later, and the other lookups go on.
      if (did.startsWith('did:web:')) return [{ did, hasFailed: true }]
      isComplete = false
      return []
    } finally {
      resolver.forget(did)
    }
  }

  let count = 0
  for (let after: string | undefined = ''; after !== undefined && isComplete && !signal.aborted; ) {
    const page = await listAccountsNeedingHostLookup(database.read, after, hasStream)
    const found = await Promise.all(
      page.dids.map((did) => queue.runJobWhenSlotIsFree('', () => lookUpPds(did))),
    )
    await writeInShortTransactions(
      database,
      found.flat(),
      async (db, { did, pds, hasFailed }) => {
        if (hasFailed) return queueFullOrProfileOnlyReads(db, [did])
        await saveAccountHost(db, did, getHostFromUrl(pds))
        return syncAccountStatusWithBlocklist(db, did)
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
 * Reads one page of the accounts that have indexed records or subscriptions, and returns those with
 * no stored PDS host. If `trustsStoredHosts` is false, returns all of the page's accounts. To get
 * the next page, pass the result's `last` field as the `after` parameter. That field is undefined
 * on the final page.
 */
async function listAccountsNeedingHostLookup(
  db: Queries,
  after: string,
  trustsStoredHosts: boolean,
) {
  const buildDidPageSql = (table: string, column: string) => sql`select did from (
    select distinct ${sql.ref(column)} as did from ${sql.table(table)}
    where ${sql.ref(column)} > ${after} order by 1 limit ${LOOKUPS.perPage}
  ) as ${sql.id(`first_${table}`)}`
  const { rows } = await sql<{ did: string; host: string | null }>`
    select did, (select host from account_hosts as h where h.did = page.did) as host from (
      ${buildDidPageSql('followed_accounts', 'did')}
      union ${buildDidPageSql('subscriptions', 'subscriber')}
      union ${buildDidPageSql('subscription_records', 'subscriber')}
    ) as page order by did limit ${LOOKUPS.perPage}`.execute(db)
  const dids = rows.filter(({ host }) => host === null || !trustsStoredHosts).map(({ did }) => did)
  return { dids, last: rows[LOOKUPS.perPage - 1]?.did }
}

/**
 * Calls `writeItem` for each item, in a series of short transactions. It pauses between them, so
 * that other code can write to the database.
 */
async function writeInShortTransactions<Item>(
  database: Database,
  items: Item[],
  writeItem: (db: Queries, item: Item) => Promise<unknown>,
  signal: AbortSignal,
): Promise<void> {
  let written = 0
  while (written < items.length && (await sleepUnlessAborted(INDEXER_TIMING.restMs, signal))) {
    written = await database.writeExclusive(async (db) => {
      const endsAt = performance.now() + INDEXER_TIMING.turnMs
      let index = written
      do await writeItem(db, items[index++] as Item)
      while (index < items.length && performance.now() < endsAt)
      return index
    })
  }
}
