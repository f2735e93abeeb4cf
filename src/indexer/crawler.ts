// The crawler queues the resyncs that no single event asks for: those of whole lists of accounts,
// and those of accounts that are due for a routine check.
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
  createBadAnswerError,
  getRetryDelay,
  saysMethodIsMissing,
} from './failures.js'
import { hasRoomForRoutineReads, requestResync, requestRoutineReads } from './resync-queue.js'
import { isAccountDid, type Source } from './sources/source.js'
import { getQueueTime, INDEXER_TIMING } from './timing.js'
import { RECORDS_PER_CHANGE, type Writer } from './writer.js'

const CHECKS_AT_ONCE = { profiles: 10, inactive: 50 }
const PAGE_SIZE = 1000
const PAGE_LIMITS = { maxBytes: 1_000_000, timeoutMs: 15_000 }
const MAX_LIST_RETRY_MS = 3_600_000
/** With doubling waits, the server tries a failing list for about half a day. */
const MAX_LIST_ATTEMPTS = 24

/**
 * A crawl's place. Its stages are `known` (the accounts stored here), each collection's name (the
 * source's list of who has such records), and `all` (every repository, at a source with no such
 * lists).
 */
export type Crawl = Schema['repo_listings']

/** One page of a crawl. */
export interface Page {
  dids: string[]
  /** Where the crawl goes on. Undefined after its last page. */
  next?: Pick<Crawl, 'stage' | 'cursor'>
}

const NEXT_STAGE: Record<string, string | undefined> = { known: PROFILE, [PROFILE]: SUBSCRIPTION }

/** Starts a crawl, in place of any that the same owner has under way. */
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

/** Returns the owner's crawl, if one is under way or scheduled. */
export function findCrawl(db: Queries, owner: Crawl['owner']): Promise<Crawl | undefined> {
  return db.selectFrom('repo_listings').selectAll().where('owner', '=', owner).executeTakeFirst()
}

/**
 * Reads the pages of a crawl and queues their accounts. It spaces out the tries of a failing page.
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
   * How many times in a row the current page has failed. Waiting for a rate limit does not count.
   */
  get failures(): number {
    return this.#failing?.count ?? 0
  }

  /**
   * Does the server's part: queues the next page of a crawl that is due, or schedules the next
   * crawl.
   */
  async continueServerCrawl(origin = ''): Promise<void> {
    const { database, report } = this.#context
    const crawl = await findCrawl(database.read, 'stream')
    if (!crawl) return this.#scheduleServerCrawl(origin)
    if (crawl.due_at > getQueueTime() || !(await hasRoomForRoutineReads(database.read))) return

    const page = await this.readPage(crawl).catch((error): Page => {
      if (this.failures < MAX_LIST_ATTEMPTS) throw error
      report.logFailure('warn', 'gave up listing the repositories of the source', error)
      return { dids: [] }
    })
    if (!page) return
    // All of a relay's repositories are the whole network, which only `backfill` may ask for.
    const turnsToAll = page.next?.stage === 'all' && crawl.stage !== 'all'
    if (turnsToAll && !(await this.#isPds())) page.next = undefined
    await this.queuePage(crawl, page)
  }

  #scheduleServerCrawl(source: string): Promise<void> {
    return this.#writer.write(async (db) => {
      // A gap in the stream may have started a crawl since the caller looked.
      if (await findCrawl(db, 'stream')) return
      const dueAt = getQueueTime() + INDEXER_TIMING.crawlEveryMs
      await startCrawl(db, { owner: 'stream', source, stage: 'known' }, dueAt)
    })
  }

  /**
   * Returns the crawl's next page, or undefined while it is too soon after a failure to ask again.
   */
  async readPage(crawl: Crawl): Promise<Page | undefined> {
    const { source, stage, cursor } = crawl
    const place = JSON.stringify([source, stage, cursor])
    if (this.#failing?.place !== place) this.#failing = undefined
    if (this.#failing && this.#failing.retryAt > getQueueTime()) return undefined
    try {
      const { dids, more } = await (stage === 'known' ? this.#listKnown(cursor) : this.#list(crawl))
      this.#failing = undefined
      if (more) return { dids, next: { stage, cursor: more } }
      const nextStage = source && NEXT_STAGE[stage]
      return { dids, next: nextStage ? { stage: nextStage, cursor: '' } : undefined }
    } catch (error) {
      if (await this.#lacksCollectionLists(crawl, error)) {
        return { dids: [], next: { stage: 'all', cursor: '' } }
      }
      this.#noteFailure(place, error)
      throw error
    }
  }

  /** Whether the error shows that the source has no `listReposByCollection`. */
  async #lacksCollectionLists({ stage, cursor }: Crawl, error: unknown): Promise<boolean> {
    if (stage === 'all' || cursor || !(error instanceof FetchError)) return false
    // A PDS passes a method that it lacks on to its AppView, and so refuses it in many ways.
    if (error.isFinal && (await this.#isPds())) return true
    // A relay must say so twice, because a gateway may answer 404 during a restart.
    return saysMethodIsMissing(error) && this.#failing?.wasMethodMissing === true
  }

  #noteFailure(place: string, error: unknown): void {
    const { waitMs, isThrottled } = classifyFailure(error)
    const now = getQueueTime()
    const since = this.#failing?.since ?? now
    const isWorthWaiting = isThrottled && now - since < INDEXER_TIMING.maxThrottledMs
    const count = this.failures + (isWorthWaiting ? 0 : 1)
    const retryAt = now + Math.max(waitMs, getRetryDelay(count, MAX_LIST_RETRY_MS))
    this.#failing = { place, since, count, retryAt, wasMethodMissing: saysMethodIsMissing(error) }
  }

  /** Asks the source for a page of its repositories. `more` is the cursor of the next page. */
  async #list({ source, stage, cursor }: Crawl): Promise<{ dids: string[]; more?: string }> {
    const method = `com.atproto.sync.${stage === 'all' ? 'listRepos' : 'listReposByCollection'}`
    const params: Record<string, string> = { limit: String(PAGE_SIZE) }
    if (stage !== 'all') params.collection = stage
    if (cursor) params.cursor = cursor
    const answer = await callXrpc(this.#fetch, source, method, { ...PAGE_LIMITS, params })
    if (!Array.isArray(answer.repos)) throw createBadAnswerError(`${method} gave no list`)
    // Accounts that the list calls inactive are included, because only their own PDS decides that.
    const dids = answer.repos.map((repo) => repo?.did).filter(isAccountDid)
    const more = answer.cursor
    return { dids, more: typeof more === 'string' && more !== cursor ? more : undefined }
  }

  /** Reads a page of the accounts that are stored here. `more` is the cursor of the next page. */
  async #listKnown(after: string): Promise<{ dids: string[]; more?: string }> {
    const selectFirst = (table: string, column: string, filter = sql`true`) => sql`select did from (
      select distinct ${sql.ref(column)} as did from ${sql.table(table)}
      where ${sql.ref(column)} > ${after} and ${filter} order by 1 limit ${PAGE_SIZE}
    ) as ${sql.id(`first_${table}`)}`
    const { rows } = await sql<{ did: string }>`
      ${selectFirst('followed_accounts', 'did')}
      union ${selectFirst('inactive_accounts', 'did', sql`status not in ('deleted', ${BLOCKED})`)}
      union ${selectFirst('communities', 'did', sql`on_pds = 1`)}
      union ${selectFirst('subscriptions', 'subscriber')}
      order by 1 limit ${PAGE_SIZE}`.execute(this.#context.database.read)
    const dids = rows.map(({ did }) => did)
    return { dids, more: dids[PAGE_SIZE - 1] }
  }

  /** Queues the page's accounts, and moves the crawl on. */
  queuePage(crawl: Crawl, { dids, next }: Page): Promise<void> {
    const change = async (db: Queries) => {
      const row = db.deleteFrom('repo_listings').where((eb) => eb.and(crawl))
      // The row differs if the crawl has been started afresh since the page was read.
      if ((await row.executeTakeFirstOrThrow()).numDeletedRows === 0n) return
      if (next)
        await db
          .insertInto('repo_listings')
          .values({ ...crawl, ...next })
          .execute()
      // The queue has room, because a crawl reads no page while the backlog is long.
      if (crawl.stage === 'known') await requestRoutineReads(db, dids)
      else await requestResync(db, dids, { owner: crawl.owner, delayMs: 0 })
    }
    return this.#writer.write(change, undefined, RECORDS_PER_CHANGE)
  }

  /** Queues the communities and the inactive accounts that are due to be checked again. */
  async queueDueChecks(): Promise<void> {
    const { read } = this.#context.database
    const now = getQueueTime()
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
    if (dids.length === 0 || !(await hasRoomForRoutineReads(read))) return

    const change = async (db: Queries) => {
      await requestRoutineReads(db, dids)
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
      // The auth guard may have found the account active again when it made a request.
      await sql`delete from inactive_checks where did in (${sql.join(dids)}) and not exists (
        select 1 from inactive_accounts as i where i.did = inactive_checks.did
      )`.execute(db)
    }
    await this.#writer.write(change, undefined, dids.length)
  }
}

/** The run of failures of one page of a list. */
interface FailingPage {
  place: string
  since: number
  count: number
  retryAt: number
  wasMethodMissing: boolean
}
