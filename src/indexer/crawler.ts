// The crawler queues accounts to be read again from their PDS, when no stream event asks for that.
// A crawl goes through a whole list of accounts, page by page. The crawler also queues the single
// accounts that are due for a periodic check.
import { sql } from 'kysely'
import { SUBSCRIPTION } from '../communities/mirror.js'
import { PROFILE } from '../communities/profile/profile.js'
import type { Queries } from '../database/database.js'
import type { Schema } from '../database/schema.js'
import { getBackOffMs } from '../lib/http/back-off.js'
import { type Fetch, FetchError } from '../lib/http/fetch.js'
import { callXrpc } from '../lib/http/xrpc.js'
import { BLOCKED } from './blocks.js'
import type { Context } from './context.js'
import {
  classifyFailure,
  createInvalidResponseError,
  getRetryDelay,
  isMissingXrpcMethodError,
} from './failures.js'
import {
  isResyncBacklogBelowLimit,
  queueFullOrProfileOnlyReads,
  queueResyncsUnlessQueueIsFull,
} from './resync-queue.js'
import { isAccountDid, type Source } from './sources/source.js'
import { getSchedulerClockTime, INDEXER_TIMING } from './timing.js'
import { RECORDS_PER_CHANGE, type Writer } from './writer.js'

const CHECKS_AT_ONCE = { profiles: 10, inactive: 50 }
const PAGE_SIZE = 1000
const PAGE_LIMITS = { maxBytes: 1_000_000, timeoutMs: 15_000 }
const MAX_LIST_RETRY_MS = 3_600_000
/**
 * How many times the server tries to fetch one page of a list of repositories before it gives up.
 * The waits between the tries double, so they span about half a day.
 */
const MAX_LIST_ATTEMPTS = 24

/**
 * The saved progress of a crawl, which pages through lists of accounts and queues each account to
 * be read from its PDS. `stage` says which list the crawl is in:
 *
 * - `known`: the accounts that are already in this database.
 * - A collection's name: the accounts that the relay or PDS lists as having such records.
 * - `all`: every repository at a relay or PDS that cannot list accounts by collection.
 */
export type Crawl = Schema['repo_listings']

/** One page of a list of accounts that are to be read from their PDS. */
export interface Page {
  dids: string[]
  /**
   * Where the next page of accounts is: `stage` names the list that it belongs to, and `cursor` is
   * its position in that list. Undefined if there are no more pages.
   */
  next?: Pick<Crawl, 'stage' | 'cursor'>
}

const NEXT_STAGE: Record<string, string | undefined> = { known: PROFILE, [PROFILE]: SUBSCRIPTION }

/**
 * Schedules a crawl, which pages through lists of accounts and queues each one to be read from its
 * PDS. Each `owner` (the server or a `backfill` command) has at most one crawl, so this replaces
 * any that the owner already has.
 */
export async function scheduleOrRestartCrawl(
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

/**
 * Returns the saved progress of the crawl (a pass through lists of accounts) that is running or
 * scheduled, if any. The `owner` parameter says whose crawl is wanted: the server's or a `backfill`
 * command's.
 */
export function findSavedCrawlProgress(
  db: Queries,
  owner: Crawl['owner'],
): Promise<Crawl | undefined> {
  return db.selectFrom('repo_listings').selectAll().where('owner', '=', owner).executeTakeFirst()
}

/**
 * Pages through lists of accounts, and queues each account to be read from its PDS. When fetching a
 * page fails, it waits longer before each new try.
 */
export class Crawler {
  readonly #context: Context
  readonly #writer: Writer
  readonly #fetch: Fetch
  readonly #isPds: Source['isPds']
  #failing: FailingPage | undefined

  constructor(context: Context, writer: Writer, fetch: Fetch, isPds: Source['isPds']) {
    this.#context = context
    this.#writer = writer
    this.#fetch = fetch
    this.#isPds = isPds
  }

  /**
   * How many times in a row fetching the current page of accounts has failed. A call that was only
   * rate-limited does not count, unless the rate limiting has gone on for too long.
   */
  get failures(): number {
    return this.#failing?.count ?? 0
  }

  /**
   * Does one step of the server's periodic crawl, which reads every account again from its PDS. If
   * a crawl is due, queues its next page of accounts. If there is no crawl, schedules the next one.
   */
  async advanceOrScheduleRepoCrawl(origin = ''): Promise<void> {
    const { database, report } = this.#context
    const crawl = await findSavedCrawlProgress(database.read, 'stream')
    if (!crawl) return this.#scheduleCrawlUnlessOneExists(origin)
    if (crawl.due_at > getSchedulerClockTime() || !(await isResyncBacklogBelowLimit(database.read)))
      return

    const page = await this.readNextAccountPage(crawl).catch((error): Page => {
      if (this.failures < MAX_LIST_ATTEMPTS) throw error
      report.logFailure('warn', 'gave up listing the repositories of the source', error)
      return { dids: [] }
    })
    if (!page) return
    // The stage `all` reads every repository that the stream's server has. At a relay, that is the
    // whole network, which only the `backfill` command may read. So unless that server is a PDS,
    // the crawl ends here.
    const turnsToAll = page.next?.stage === 'all' && crawl.stage !== 'all'
    if (turnsToAll && !(await this.#isPds())) page.next = undefined
    await this.queueRepoReadsAndAdvanceCrawl(crawl, page)
  }

  #scheduleCrawlUnlessOneExists(source: string): Promise<void> {
    return this.#writer.enqueueDatabaseWrite(async (db) => {
      // The caller found no crawl, but one may have been started since, because stream events were
      // missed. That crawl must not be replaced by this later one.
      if (await findSavedCrawlProgress(db, 'stream')) return
      const dueAt = getSchedulerClockTime() + INDEXER_TIMING.crawlEveryMs
      await scheduleOrRestartCrawl(db, { owner: 'stream', source, stage: 'known' }, dueAt)
    })
  }

  /**
   * Fetches the next page of the list of accounts that `crawl` is going through. Returns undefined
   * if fetching this page failed before and it is too soon to try again.
   */
  async readNextAccountPage(crawl: Crawl): Promise<Page | undefined> {
    const { source, stage, cursor } = crawl
    const place = JSON.stringify([source, stage, cursor])
    if (this.#failing?.place !== place) this.#failing = undefined
    if (this.#failing && this.#failing.retryAt > getSchedulerClockTime()) return undefined
    try {
      const { dids, more } = await (stage === 'known'
        ? this.#readStoredAccountsPage(cursor)
        : this.#fetchPageOfRepoDids(crawl))
      this.#failing = undefined
      if (more) return { dids, next: { stage, cursor: more } }
      const nextStage = source && NEXT_STAGE[stage]
      return { dids, next: nextStage ? { stage: nextStage, cursor: '' } : undefined }
    } catch (error) {
      if (await this.#isListByCollectionUnsupported(crawl, error)) {
        return { dids: [], next: { stage: 'all', cursor: '' } }
      }
      this.#recordFailureAndScheduleRetry(place, error)
      throw error
    }
  }

  /** Whether the error shows that the relay or PDS does not implement `listReposByCollection`. */
  async #isListByCollectionUnsupported({ stage, cursor }: Crawl, error: unknown): Promise<boolean> {
    if (stage === 'all' || cursor || !(error instanceof FetchError)) return false
    // A PDS forwards a method that it lacks to its AppView, so the error can take many forms. From
    // a PDS, any permanent refusal therefore counts.
    if (error.isFinal && (await this.#isPds())) return true
    // From a relay, only a second "no such method" in a row counts, because a proxy in front of the
    // relay may answer 404 while the relay restarts.
    return isMissingXrpcMethodError(error) && this.#failing?.wasMethodMissing === true
  }

  #recordFailureAndScheduleRetry(place: string, error: unknown): void {
    const { waitMs, isThrottled } = classifyFailure(error)
    const now = getSchedulerClockTime()
    const since = this.#failing?.since ?? now
    const isWorthWaiting = isThrottled && now - since < INDEXER_TIMING.maxThrottledMs
    const count = this.failures + (isWorthWaiting ? 0 : 1)
    const retryAt = now + Math.max(waitMs, getRetryDelay(count, MAX_LIST_RETRY_MS))
    this.#failing = {
      place,
      since,
      count,
      retryAt,
      wasMethodMissing: isMissingXrpcMethodError(error),
    }
  }

  /**
   * Asks the relay or PDS for a page of its repositories. The result's `more` field is the cursor
   * of the next page.
   */
  async #fetchPageOfRepoDids({
    source,
    stage,
    cursor,
  }: Crawl): Promise<{ dids: string[]; more?: string }> {
    const method = `com.atproto.sync.${stage === 'all' ? 'listRepos' : 'listReposByCollection'}`
    const params: Record<string, string> = { limit: String(PAGE_SIZE) }
    if (stage !== 'all') params.collection = stage
    if (cursor) params.cursor = cursor
    const answer = await callXrpc(this.#fetch, source, method, { ...PAGE_LIMITS, params })
    if (!Array.isArray(answer.repos)) throw createInvalidResponseError(`${method} gave no list`)
    // The list's `active` flag is ignored. Only an account's own PDS is trusted to say that the
    // account is inactive, and it is asked when the account is read.
    const dids = answer.repos.map((repo) => repo?.did).filter(isAccountDid)
    const more = answer.cursor
    return { dids, more: typeof more === 'string' && more !== cursor ? more : undefined }
  }

  /**
   * Reads a page of the accounts that are stored here. The result's `more` field is the cursor of
   * the next page.
   */
  async #readStoredAccountsPage(after: string): Promise<{ dids: string[]; more?: string }> {
    const buildDidPageSql = (
      table: string,
      column: string,
      filter = sql`true`,
    ) => sql`select did from (
      select distinct ${sql.ref(column)} as did from ${sql.table(table)}
      where ${sql.ref(column)} > ${after} and ${filter} order by 1 limit ${PAGE_SIZE}
    ) as ${sql.id(`first_${table}`)}`
    const { rows } = await sql<{ did: string }>`
      ${buildDidPageSql('followed_accounts', 'did')}
      union ${buildDidPageSql('inactive_accounts', 'did', sql`status not in ('deleted', ${BLOCKED})`)}
      union ${buildDidPageSql('communities', 'did', sql`on_pds = 1`)}
      union ${buildDidPageSql('subscriptions', 'subscriber')}
      order by 1 limit ${PAGE_SIZE}`.execute(this.#context.database.read)
    const dids = rows.map(({ did }) => did)
    return { dids, more: dids[PAGE_SIZE - 1] }
  }

  /**
   * Queues the page's accounts to be read from their PDS. In the same transaction, saves the
   * position of the next page, or deletes the saved position if this page was the last.
   */
  queueRepoReadsAndAdvanceCrawl(crawl: Crawl, { dids, next }: Page): Promise<void> {
    const change = async (db: Queries) => {
      const row = db.deleteFrom('repo_listings').where((eb) => eb.and(crawl))
      // If no row matches, the crawl was restarted after this page was fetched, so drop the page.
      if ((await row.executeTakeFirstOrThrow()).numDeletedRows === 0n) return
      if (next)
        await db
          .insertInto('repo_listings')
          .values({ ...crawl, ...next })
          .execute()
      // The queue of accounts to read cannot be full here, because no page is fetched while that
      // queue is long.
      if (crawl.stage === 'known') await queueFullOrProfileOnlyReads(db, dids)
      else await queueResyncsUnlessQueueIsFull(db, dids, { owner: crawl.owner, delayMs: 0 })
    }
    return this.#writer.enqueueDatabaseWrite(change, undefined, RECORDS_PER_CHANGE)
  }

  /**
   * Queues communities and inactive accounts to be read again from their PDS, if their periodic
   * check is due. Also schedules the next check of each.
   */
  async queueDueAccountRechecks(): Promise<void> {
    const { read } = this.#context.database
    const now = getSchedulerClockTime()
    const profiles = await read
      .selectFrom('followed_accounts')
      .select('did')
      .where('profile_checked_at', '<', now - INDEXER_TIMING.profileCheckMs)
      .limit(CHECKS_AT_ONCE.profiles)
      .execute()
    const inactive = await read
      .selectFrom('inactive_checks')
      .selectAll()
      .where('due_at', '<=', now)
      .orderBy('due_at')
      .limit(CHECKS_AT_ONCE.inactive)
      .execute()
    const dids = [...new Set([...profiles, ...inactive].map(({ did }) => did))]
    if (dids.length === 0 || !(await isResyncBacklogBelowLimit(read))) return

    const change = async (db: Queries) => {
      await queueFullOrProfileOnlyReads(db, dids)
      await db
        .updateTable('followed_accounts')
        .set({ profile_checked_at: now })
        .where('did', 'in', dids)
        .where('profile_checked_at', 'is not', null)
        .execute()
      for (const { did, attempts } of inactive) {
        const { inactiveCheckMs, maxRetryMs } = INDEXER_TIMING
        const due_at = now + getBackOffMs(attempts + 2, inactiveCheckMs, maxRetryMs)
        const check = db.updateTable('inactive_checks').set({ due_at, attempts: attempts + 1 })
        await check.where('did', '=', did).execute()
      }
      // Cancel the checks of accounts that are no longer inactive. The authentication code marks an
      // account as active when it sees during a request that the account is active again, but does
      // not cancel the scheduled check.
      await sql`delete from inactive_checks where did in (${sql.join(dids)}) and not exists (
        select 1 from inactive_accounts as i where i.did = inactive_checks.did
      )`.execute(db)
    }
    await this.#writer.enqueueDatabaseWrite(change, undefined, dids.length)
  }
}

/** The consecutive failures to fetch one page of a list of accounts, and when to try again. */
interface FailingPage {
  place: string
  since: number
  count: number
  retryAt: number
  wasMethodMissing: boolean
}
