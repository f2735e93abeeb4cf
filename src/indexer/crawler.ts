// The crawler queues the resyncs that no single event asks for: of whole lists of accounts, and of
// those whose time has come.
import { sql } from 'kysely'
import { SUBSCRIPTION } from '../communities/mirror.js'
import { PROFILE } from '../communities/profile/profile.js'
import type { Queries } from '../database/database.js'
import type { Schema } from '../database/schema.js'
import { rootCause } from '../lib/errors.js'
import { backOffMs } from '../lib/http/back-off.js'
import { type Fetch, FetchError } from '../lib/http/fetch.js'
import { xrpc } from '../lib/http/xrpc.js'
import { INACTIVE_CHECK_MS } from './accounts.js'
import type { Change, Context, Write } from './context.js'
import { countResyncs, requestResync } from './resync-queue.js'
import { isAccountDid, type Source } from './sources.js'

const DAY = 86_400_000
/** A handle can lapse with no event. */
const PROFILE_CHECK_MS = DAY
/** A lost event that no later one reveals is made good within this time. */
const CRAWL_EVERY_MS = 7 * DAY
const CHECKS_AT_ONCE = { profiles: 10, inactive: 100 }
/** A crawl waits while the queue is longer than this. */
export const CRAWL_BACKLOG = 20_000
const PAGE_SIZE = 1000
const PAGE = { maxBytes: 1_000_000, timeoutMs: 15_000 }

/**
 * A crawl's stages are `known` (the accounts stored here), each collection's name (the source's
 * list of who has such records), and `all` (every repository, at a source with no such lists).
 */
export type Crawl = Schema['repo_listings']

export interface Page {
  dids: string[]
  /** Undefined after the crawl's last page. */
  next?: Pick<Crawl, 'stage' | 'cursor'>
}

export async function startCrawl(
  db: Queries,
  start: Pick<Crawl, 'owner' | 'source' | 'stage'>,
  dueAt = 0,
): Promise<void> {
  const crawl = { ...start, cursor: '', due_at: dueAt }
  await db
    .insertInto('repo_listings')
    .values(crawl)
    .onConflict((conflict) => conflict.column('owner').doUpdateSet(crawl))
    .execute()
}

export function findCrawl(db: Queries, owner: Crawl['owner']): Promise<Crawl | undefined> {
  return db.selectFrom('repo_listings').selectAll().where('owner', '=', owner).executeTakeFirst()
}

/** The server's step: the next page of a crawl that is due, or the date of the next crawl. */
export async function crawl(
  { database, report }: Context,
  { source, fetch, write }: { source: Source; fetch: Fetch; write: Write },
): Promise<void> {
  if ((await countResyncs(database.read, 'stream')) >= CRAWL_BACKLOG) return
  const current = await findCrawl(database.read, 'stream')
  if (!current) {
    const start = { owner: 'stream', source: source.origin ?? '', stage: 'known' } as const
    return write(async (db) => {
      // A gap may have started one meanwhile.
      if (!(await findCrawl(db, 'stream'))) await startCrawl(db, start, Date.now() + CRAWL_EVERY_MS)
      return []
    })
  }
  if (current.due_at > Date.now()) return

  const isPds = async () => (await source.isPds()) ?? Promise.reject(new Error(UNKNOWN_SOURCE))
  const page = await nextPage(database.read, fetch, current, isPds).catch((error): Page => {
    if (!(error instanceof FetchError && error.isFinal)) throw error
    report.log.warn({ detail: rootCause(error) }, 'the source lists no repositories')
    return { dids: [] }
  })
  // At a relay that would be the whole network, which only `backfill` may ask for.
  if (page.next?.stage === 'all' && !(await isPds())) page.next = undefined
  await write(queuePage(current, page))
}

const UNKNOWN_SOURCE = 'the source does not say whether it is a PDS'

export async function nextPage(
  db: Queries,
  fetch: Fetch,
  { source, stage, cursor }: Crawl,
  isPds: () => Promise<boolean>,
): Promise<Page> {
  const pageOf = (dids: string[], more: string | undefined): Page => {
    if (more) return { dids, next: { stage, cursor: more } }
    const following = source && { known: PROFILE, [PROFILE]: SUBSCRIPTION }[stage]
    return { dids, next: following ? { stage: following, cursor: '' } : undefined }
  }
  if (stage === 'known') {
    const dids = await knownAfter(db, cursor)
    return pageOf(dids, dids[PAGE_SIZE - 1])
  }

  const method = `com.atproto.sync.${stage === 'all' ? 'listRepos' : 'listReposByCollection'}`
  const params = {
    ...(stage !== 'all' && { collection: stage }),
    limit: String(PAGE_SIZE),
    ...(cursor && { cursor }),
  }
  try {
    const { repos, cursor: more } = await xrpc(fetch, source, method, { ...PAGE, params })
    if (!Array.isArray(repos)) throw new Error(`${method} gave no list`)
    // Inactive ones too: the list's word is not the PDS's, and their return must be noticed.
    const dids = repos.map((repo) => repo?.did).filter(isAccountDid)
    return pageOf(dids, typeof more === 'string' && more !== cursor ? more : undefined)
  } catch (error) {
    if (stage === 'all' || cursor || !(error instanceof FetchError && error.isFinal)) throw error
    // A PDS passes a method that it lacks on to its AppView, and so refuses it in many ways.
    if (error.status !== 404 && error.status !== 501 && !(await isPds())) throw error
    return { dids: [], next: { stage: 'all', cursor: '' } }
  }
}

/** Queues the page's accounts, and moves the crawl on. */
export function queuePage(current: Crawl, { dids, next }: Page): Change {
  return async (db) => {
    const row = db.deleteFrom('repo_listings').where((eb) => eb.and(current))
    // It has been started afresh meanwhile.
    if ((await row.executeTakeFirstOrThrow()).numDeletedRows === 0n) return []
    if (next) {
      const moved = { ...current, ...next }
      await db.insertInto('repo_listings').values(moved).execute()
    }
    return requestResync(db, dids, { owner: current.owner, dueAt: Date.now() })
  }
}

async function knownAfter(db: Queries, after: string): Promise<string[]> {
  const firstOf = (table: string, column: string, only = sql`true`) => sql`select did from (
    select distinct ${sql.ref(column)} as did from ${sql.table(table)}
    where ${sql.ref(column)} > ${after} and ${only} order by 1 limit ${PAGE_SIZE}
  ) as ${sql.id(`first_${table}`)}`
  const { rows } = await sql<{ did: string }>`
    ${firstOf('followed_accounts', 'did')}
    union ${firstOf('inactive_accounts', 'did', sql`status != 'deleted'`)}
    union ${firstOf('communities', 'did', sql`on_pds = 1`)}
    union ${firstOf('subscriptions', 'subscriber')}
    order by 1 limit ${PAGE_SIZE}`.execute(db)
  return rows.map(({ did }) => did)
}

/** Queues the profiles and the inactive accounts that are due to be asked about again. */
export async function queueDueChecks(read: Queries, write: Write): Promise<void> {
  const now = Date.now()
  const profiles = await read
    .selectFrom('followed_accounts')
    .select('did')
    .where('profile_checked_at', '<', now - PROFILE_CHECK_MS)
    .limit(CHECKS_AT_ONCE.profiles)
    .execute()
  const inactive = await read
    .selectFrom('inactive_checks')
    .selectAll()
    .where('due_at', '<=', now)
    .orderBy('due_at')
    .limit(CHECKS_AT_ONCE.inactive)
    .execute()
  const dids = [...profiles, ...inactive].map(({ did }) => did)
  if (dids.length === 0) return

  await write(async (db) => {
    const skipped = await requestResync(db, dids, { dueAt: now })
    if (skipped.length > 0) return []
    await db
      .updateTable('followed_accounts')
      .set({ profile_checked_at: now })
      .where('did', 'in', dids)
      .where('profile_checked_at', 'is not', null)
      .execute()
    for (const { did, attempts } of inactive) {
      const due_at = now + backOffMs(attempts + 2, INACTIVE_CHECK_MS, DAY)
      const check = db.updateTable('inactive_checks').set({ due_at, attempts: attempts + 1 })
      await check.where('did', '=', did).execute()
    }
    // A caller's own request may have shown that the account is back.
    await sql`delete from inactive_checks where did in (${sql.join(dids)}) and not exists (
      select 1 from inactive_accounts as i where i.did = inactive_checks.did
    )`.execute(db)
    return []
  })
}
