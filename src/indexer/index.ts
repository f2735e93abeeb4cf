// The indexer follows the network, in four parts:
//
//   consumer ──► processor ──► the index
//                    │             ▲
//                    ▼             │
//   crawler ───► resync queue ──► resyncer
//
// Three rules hold throughout:
//
// - The account's current PDS decides. Anything else may hide a record, but never delete it.
// - Any doubt about an account queues a resync, which converges on what its PDS holds.
// - No account or host takes more than its share of the work. scheduler.ts has that rule.
import { setMaxListeners } from 'node:events'
import { pause, repeat } from '../lib/repeat.js'
import { scheduleInactiveChecks } from './accounts.js'
import { Consumer } from './consumer.js'
import type { Context } from './context.js'
import { Crawler } from './crawler.js'
import { type Lease, LeaseContender } from './lease.js'
import { Lookups } from './lookups.js'
import { Processor } from './processor.js'
import { Records } from './records.js'
import { countResyncs } from './resync-queue.js'
import { Resyncer } from './resyncer.js'
import { createSource } from './sources/index.js'
import type { Source } from './sources/source.js'
import { INDEXER_TIMING } from './timing.js'
import { Writer } from './writer.js'

/**
 * Follows the stream whenever no other replica does, until the signal aborts. `onStarted` is called
 * once a new write at the source would reach this process, or it is clear that it would not.
 */
export async function follow(context: Context, onStarted: () => void): Promise<void> {
  const { config, database, fetch, report, signal } = context
  const source = createSource(config.network, fetch)
  const contender = new LeaseContender(database, source)
  let wasWaiting = false
  do {
    try {
      const lease = await contender.tryToTake()
      if (!lease && !wasWaiting) {
        report.log.info(
          `waiting for the stream lease, which another process holds or left behind. This one takes over once it goes unrenewed for ${INDEXER_TIMING.leaseMs / 1000} s`,
        )
      }
      wasWaiting = !lease
      if (lease) await followWhileLeased(context, source, lease, onStarted)
    } catch (error) {
      report.logFailure('warn', 'cannot take the stream lease', error)
    }
    onStarted()
  } while (await pause(INDEXER_TIMING.heartbeatMs, signal))
}

/** Runs the four parts until the server closes, the lease is lost, or the database fails. */
async function followWhileLeased(
  serverContext: Context,
  source: Source,
  lease: Lease,
  onStarted: () => void,
): Promise<void> {
  const stopping = new AbortController()
  const stop = (reason?: unknown) => stopping.abort(reason)
  const context = { ...serverContext, signal: stopping.signal }
  const { database, report, signal } = context
  setMaxListeners(0, signal)
  serverContext.signal.addEventListener('abort', () => stop(), { signal })
  if (serverContext.signal.aborted) stop()

  const writer = new Writer(context, (db) => lease.renew(db))
  const lookups = new Lookups(context)
  const records = new Records(context, 'stream')
  const processor = new Processor(context, { source, lease, writer, lookups, records, stop })
  const consumer = new Consumer(context, source, lease, processor)
  const crawler = new Crawler(context, writer, lookups.bulkFetch, source.isPds)
  const resyncer = new Resyncer(context, {
    owner: 'stream',
    lookups,
    records,
    writer,
    onDone(did, failure) {
      if (failure) report.logFailure('warn', 'gave up reading a repository', failure, did)
    },
  })

  let renewal = Promise.resolve()
  /**
   * Renews the lease and saves the cursor, after any renewal under way. Following stops if it
   * fails.
   */
  function renewLease(): Promise<void> {
    renewal = renewal.then(async () => {
      if (signal.aborted) return
      consumer.measureProgress()
      await database.write((db) => lease.renew(db)).catch(stop)
    })
    return renewal
  }

  async function saveChainsAndQueueChecks(): Promise<void> {
    const saveChains = processor.prepareChainSave()
    if (saveChains) await writer.write(saveChains)
    await crawler.queueDueChecks()
    report.rereads = await countResyncs(database.read, 'stream')
  }

  function logJobFailure(error: unknown): void {
    if (!signal.aborted) report.logFailure('warn', 'an indexer job failed', error)
  }

  /** Repeats a job until the stop. A run that outlasts the stop can no longer write anything. */
  function repeatUntilStop(everyMs: number, job: () => Promise<unknown>): void {
    if (signal.aborted) return
    const task = repeat(job, { everyMs, onError: logJobFailure })
    signal.addEventListener('abort', () => task.stop())
  }

  const { heartbeatMs, pollMs } = INDEXER_TIMING
  report.isFollowing = true
  repeatUntilStop(heartbeatMs, renewLease)
  try {
    await processor.chains.load()
    // An earlier release may have marked accounts as inactive without scheduling a check of them.
    await writer.write((db) => scheduleInactiveChecks(db))
    repeatUntilStop(0, () => resyncer.startDueReads())
    repeatUntilStop(heartbeatMs, () => crawler.continueServerCrawl(source.origin))
    repeatUntilStop(heartbeatMs, saveChainsAndQueueChecks)
    repeatUntilStop(heartbeatMs, () => consumer.reportHealthIfDue())
    repeatUntilStop(pollMs, () => processor.reviewUnknownAccounts())
    repeatUntilStop(pollMs, () => processor.chains.load())
    // The cursor is saved as soon as a connection opens, so that even a first start can resume.
    await consumer.run(() => renewLease().then(onStarted))
  } catch (error) {
    stop(error)
  }

  if (!serverContext.signal.aborted) report.logFailure('warn', 'stopped following', signal.reason)
  Object.assign(report, { isFollowing: false, isConnected: false, lagMs: 0, rereads: 0 })
  await Promise.all([renewal, writer.waitUntilIdle()])
  const saveChains = processor.prepareChainSave()
  try {
    await database.write(async (db) => {
      await lease.release(db)
      await saveChains?.(db)
    })
  } catch (error) {
    report.logFailure('debug', 'the lease was not released, and will run out by itself', error)
  }
}
