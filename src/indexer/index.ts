// The indexer copies community profiles and subscriptions from the network into the database (the
// index). It has four parts:
//
//   consumer ──► processor ──► the index
//                    │             ▲
//                    ▼             │
//   crawler ───► resync queue ──► resyncer
//
// The consumer reads the event stream, and the processor verifies and stores each event. A resync
// reads an account again from its PDS and replaces what is stored. The crawler queues resyncs in
// bulk, and the resyncer runs them.
//
// Three rules hold throughout:
//
// - The account's current PDS has the last word. A report from elsewhere may hide a record, but
//   never delete it.
// - Whenever the stored data of an account may be wrong, a resync is queued.
// - No account or host may take more than a fraction of the indexer's capacity. See scheduler.ts.
import { setMaxListeners } from 'node:events'
import { sleepUnlessAborted, startRepeatingTask } from '../lib/repeat.js'
import { scheduleChecksOfInactiveAccounts } from './accounts.js'
import { Consumer } from './consumer.js'
import type { Context } from './context.js'
import { Crawler } from './crawler.js'
import { type Lease, LeaseContender } from './lease.js'
import { Lookups } from './lookups.js'
import { Processor } from './processor.js'
import { Records } from './records.js'
import { countQueuedResyncs } from './resync-queue.js'
import { Resyncer } from './resyncer.js'
import { createFirehoseOrJetstreamSource } from './sources/index.js'
import type { Source } from './sources/source.js'
import { INDEXER_TIMING } from './timing.js'
import { Writer } from './writer.js'

/**
 * Indexes the network's event stream until the signal aborts. Only the process that holds the
 * lease, a lock in the database, reads the stream. The other processes wait to take over.
 *
 * `onStarted` tells the caller that start-up is over: this process has connected to the stream, has
 * failed to, or has found that another process holds the lease. It may be called many times.
 */
export async function runIndexer(context: Context, onStarted: () => void): Promise<void> {
  const { config, database, fetch, report, signal } = context
  const source = createFirehoseOrJetstreamSource(config.network, fetch)
  const contender = new LeaseContender(database, source)
  let wasWaiting = false
  do {
    try {
      const lease = await contender.tryToTakeLease()
      if (!lease && !wasWaiting) {
        report.log.info(
          `waiting for the stream lease, which another process holds or left behind. This one takes over once it goes unrenewed for ${INDEXER_TIMING.leaseMs / 1000} s`,
        )
      }
      wasWaiting = !lease
      if (lease) await indexStreamWhileHoldingLease(context, source, lease, onStarted)
    } catch (error) {
      report.logFailure('warn', 'cannot take the stream lease', error)
    }
    onStarted()
  } while (await sleepUnlessAborted(INDEXER_TIMING.heartbeatMs, signal))
}

/**
 * Reads the event stream and runs the indexer's background jobs. Returns when the server closes,
 * the database fails, or another process takes the lease, which is the right to read the stream.
 */
async function indexStreamWhileHoldingLease(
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

  const writer = new Writer(context, (db) => lease.renewLease(db))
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
   * Renews this process's exclusive right to read the stream, and saves the stream cursor. It first
   * waits for any earlier renewal to end. If the renewal fails, the indexer stops reading.
   */
  function updateCursorAndRenewLease(): Promise<void> {
    renewal = renewal.then(async () => {
      if (signal.aborted) return
      consumer.updateCursorAndLag()
      await database.write((db) => lease.renewLease(db)).catch(stop)
    })
    return renewal
  }

  async function saveRepoHeadsAndQueueRechecks(): Promise<void> {
    const saveRevisions = processor.createWriteThatSavesRepoHeads()
    if (saveRevisions) await writer.enqueueDatabaseWrite(saveRevisions)
    await crawler.queueDueAccountRechecks()
    report.rereads = await countQueuedResyncs(database.read, 'stream')
  }

  function logJobFailure(error: unknown): void {
    if (!signal.aborted) report.logFailure('warn', 'an indexer job failed', error)
  }

  /**
   * Repeats a job until the indexer stops. A run that is still in progress at that point is not
   * waited for. It can do no harm, because a stopped indexer refuses all queued database writes.
   */
  function repeatJobUntilAborted(everyMs: number, job: () => Promise<unknown>): void {
    if (signal.aborted) return
    const task = startRepeatingTask(job, { everyMs, onError: logJobFailure })
    signal.addEventListener('abort', () => task.stop())
  }

  const { heartbeatMs, pollMs } = INDEXER_TIMING
  report.isFollowing = true
  repeatJobUntilAborted(heartbeatMs, updateCursorAndRenewLease)
  try {
    await processor.chains.loadRepoHeadsOfNewAccounts()
    // Inactive accounts are checked now and then, to see whether they are active again. An earlier
    // release of this server may have marked accounts as inactive without scheduling those checks.
    await writer.enqueueDatabaseWrite((db) => scheduleChecksOfInactiveAccounts(db))
    repeatJobUntilAborted(0, () => resyncer.startDueResyncsOrWait())
    repeatJobUntilAborted(heartbeatMs, () => crawler.advanceOrScheduleRepoCrawl(source.origin))
    repeatJobUntilAborted(heartbeatMs, saveRepoHeadsAndQueueRechecks)
    repeatJobUntilAborted(heartbeatMs, () => consumer.recordStreamAsHealthyIfCurrent())
    repeatJobUntilAborted(pollMs, () => processor.replayEventsOfNewlyKnownAccounts())
    repeatJobUntilAborted(pollMs, () => processor.chains.loadRepoHeadsOfNewAccounts())
    // Renewing the lease also saves the stream cursor. This is done as soon as a connection opens,
    // so that a server that crashes just after its first start has a position to resume from.
    await consumer.readStreamUntilAborted(() => updateCursorAndRenewLease().then(onStarted))
  } catch (error) {
    stop(error)
  }

  if (!serverContext.signal.aborted) report.logFailure('warn', 'stopped following', signal.reason)
  Object.assign(report, { isFollowing: false, isConnected: false, lagMs: 0, rereads: 0 })
  await Promise.all([renewal, writer.waitUntilIdle()])
  const saveRevisions = processor.createWriteThatSavesRepoHeads()
  try {
    await database.write(async (db) => {
      await lease.releaseLease(db)
      await saveRevisions?.(db)
    })
  } catch (error) {
    report.logFailure('debug', 'the lease was not released, and will run out by itself', error)
  }
}
