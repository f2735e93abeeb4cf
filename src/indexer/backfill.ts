// A backfill reads a set of accounts from their PDSs into the index, and then ends. It does not
// connect to the event stream.
import { setMaxListeners } from 'node:events'
import { PROFILE } from '../communities/profile/profile.js'
import type { ResyncOwner } from '../database/schema.js'
import { describeRootCause, OperatorError } from '../lib/errors.js'
import { applyBlocklistToAccounts } from './blocks.js'
import type { Context } from './context.js'
import { type Crawl, Crawler, findSavedCrawlProgress, scheduleOrRestartCrawl } from './crawler.js'
import { isExpectedFailure } from './failures.js'
import { Lookups } from './lookups.js'
import { Records } from './records.js'
import {
  countQueuedResyncs,
  MAX_ROUTINE_BACKLOG,
  queueResyncsUnlessQueueIsFull,
} from './resync-queue.js'
import { Resyncer } from './resyncer.js'
import { createIsServerAPdsCheck } from './sources/firehose.js'
import { moveSchedulerClockForwardTo } from './timing.js'
import { Writer } from './writer.js'

const LIST_ATTEMPTS = 4

/**
 * The accounts that a backfill reads from their PDS: either the given DIDs, or every account that a
 * relay or PDS lists. The `source` field is that server's origin.
 */
export type BackfillTarget = { dids: string[] } | { source: string; isPds?: true }

/** The callbacks through which a backfill reports its progress to the command that runs it. */
export interface BackfillListener {
  onMessage(line: string): void
  /**
   * Called when an account has been read, or given up on. `wasAskedFor` is false if the backfill
   * was not asked to read the account, and did so only because someone subscribes to it.
   */
  onDone(did: string, failure: unknown, wasAskedFor: boolean): void
  onWaiting(count: number): void
}

/**
 * Reads the accounts in `target` from their PDSs into the index. Progress is saved in the database,
 * so if a run is interrupted, the next run finishes its work.
 */
export async function runBackfill(
  context: Context,
  target: BackfillTarget,
  listener: BackfillListener,
): Promise<void> {
  const { database, fetch, signal } = context
  const db = database.read
  setMaxListeners(0, signal)
  const owner = 'dids' in target ? 'named' : 'listed'
  const askedFor = new Set<string>()
  const writer = new Writer(context)
  const lookups = new Lookups(context)
  const resyncer = new Resyncer(context, {
    owner,
    lookups,
    writer,
    records: new Records(context, owner),
    onDone: (did, failure) => listener.onDone(did, failure, askedFor.delete(did)),
  })
  const mustAskSource = 'source' in target && !target.isPds
  const isPds = mustAskSource ? createIsServerAPdsCheck(fetch, target.source) : async () => true
  const crawler = new Crawler(context, writer, lookups.bulkFetch, isPds)

  /**
   * Fetches the next page of the server's list of repositories, and queues those accounts to be
   * read. Returns false if the page is not available now and must be tried again later.
   */
  async function queueNextPageOfAccounts(crawl: Crawl): Promise<boolean> {
    const page = await crawler.readNextAccountPage(crawl).catch((error) => {
      if (!isExpectedFailure(error)) throw error
      if (crawler.failures < LIST_ATTEMPTS) return undefined
      throw new OperatorError(`${crawl.source} cannot be listed: ${describeRootCause(error)}`)
    })
    if (!page) return false
    if (page.next?.stage === 'all' && crawl.stage !== 'all') {
      listener.onMessage(
        `${crawl.source} has no listReposByCollection, so every repository in listRepos is read. At a relay that is the whole network.`,
      )
    }
    for (const did of page.dids) askedFor.add(did)
    await crawler.queueRepoReadsAndAdvanceCrawl(crawl, page)
    return true
  }

  await applyBlocklistToAccounts(context)
  const unfinishedDids = await resumeQueuedResyncsAndListDids(context, owner)
  if ('dids' in target) {
    for (const did of target.dids) askedFor.add(did)
    const queueAccountResync = (did: string) =>
      writer.enqueueDatabaseWrite((db) => queueResyncsUnlessQueueIsFull(db, [did], { owner }), did)
    await Promise.all(target.dids.map(queueAccountResync))
  } else {
    const { source } = target
    for (const did of unfinishedDids) askedFor.add(did)
    const crawl = await findSavedCrawlProgress(db, owner)
    const isResuming = crawl ? crawl.source === source : unfinishedDids.length > 0
    if (isResuming) listener.onMessage('Resuming the backfill that was cut short.')
    else await database.write((db) => scheduleOrRestartCrawl(db, { owner, source, stage: PROFILE }))
  }

  try {
    for (;;) {
      const crawl = await findSavedCrawlProgress(db, owner)
      const waiting = await countQueuedResyncs(db, owner)
      if (!crawl && waiting === 0) return
      listener.onWaiting(waiting)
      const hasQueuedPage =
        crawl && waiting < MAX_ROUTINE_BACKLOG && (await queueNextPageOfAccounts(crawl))
      if (!hasQueuedPage) await resyncer.startDueResyncsOrWait()
    }
  } finally {
    await resyncer.waitUntilIdle()
  }
}

/**
 * Takes over the requests to read accounts that an interrupted backfill left in the queue (the
 * `rereads` table), and makes them all due now. Also moves this process's scheduling clock forward
 * to the server's, so that both agree on when new reads are due.
 *
 * Returns the DIDs that the interrupted backfill was asked to read. Accounts that it found only
 * through subscriptions are left out.
 */
async function resumeQueuedResyncsAndListDids(
  { database }: Context,
  owner: ResyncOwner,
): Promise<string[]> {
  const stream = await database.read.selectFrom('stream_state').select('clock').executeTakeFirst()
  moveSchedulerClockForwardTo(stream?.clock ?? 0)
  const rows = await database.writeExclusive((db) => {
    const update = db.updateTable('rereads').set({ due_at: 0 }).where('owner', '=', owner)
    return update.returning(['did', 'cause']).execute()
  })
  return rows.filter(({ cause }) => !cause).map(({ did }) => did)
}
