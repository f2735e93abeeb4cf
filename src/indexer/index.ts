// The indexer follows the network, in four parts:
//
//   consumer ──► processor ──► the index
//                    │             ▲
//                    ▼             │
//   crawler ───► resync queue ──► resyncer
//
// Two rules hold throughout. The account's current PDS decides, and anything else may only hide.
// Any doubt about an account queues a resync, which converges on what its PDS holds.
import { setMaxListeners } from 'node:events'
import { setTimeout as sleep } from 'node:timers/promises'
import { rootCause } from '../lib/errors.js'
import { scheduleInactiveChecks } from './accounts.js'
import { Consumer } from './consumer.js'
import type { Context } from './context.js'
import { crawl, queueDueChecks } from './crawler.js'
import { CursorWriter, type Lease, takeLease } from './cursor.js'
import { Lookups } from './lookups.js'
import { Processor } from './processor.js'
import { Records } from './records.js'
import { countResyncs } from './resync-queue.js'
import { Resyncer } from './resyncer.js'
import { type Source, sourceOf } from './sources.js'

const SECOND = 1000

/**
 * Follows the stream whenever no other replica does, until the signal aborts. `onStarted` is called
 * once a write at the source would be heard, or it is clear that it would not be heard here.
 */
export async function follow(context: Context, onStarted: () => void): Promise<void> {
  const { config, database, fetch, report, signal } = context
  const source = sourceOf(config.network, fetch)
  while (!signal.aborted) {
    try {
      const lease = await takeLease(database, source)
      if (lease) await followWhileLeased(context, source, lease, onStarted)
    } catch (error) {
      report.log.warn({ detail: rootCause(error) }, 'cannot take the stream lease')
    }
    onStarted()
    await sleep(SECOND, undefined, { signal }).catch(() => {})
  }
}

async function followWhileLeased(
  outer: Context,
  source: Source,
  lease: Lease,
  onStarted: () => void,
) {
  const stop = new AbortController()
  const context = { ...outer, signal: stop.signal }
  const { database, report, signal } = context
  const close = () => stop.abort()
  setMaxListeners(0, signal)
  outer.signal.addEventListener('abort', close, { signal })
  if (outer.signal.aborted) close()

  const writer = new CursorWriter(context, lease, stop)
  const { write } = writer
  const lookups = new Lookups(context)
  const records = new Records(context, 'stream')
  const processor = new Processor(context, { source, writer, lookups, records })
  const consumer = new Consumer(context, { source, writer, processor }, lease.from)
  const resyncer = new Resyncer(context, {
    ...{ owner: 'stream', lookups, records, write },
    onDone(did, error) {
      if (error) report.log.warn({ did, detail: rootCause(error) }, 'gave up reading a repository')
    },
  })

  async function every(ms: number, job: () => Promise<unknown>, firstMs = ms): Promise<void> {
    const wait = (ms: number) => sleep(ms, true, { signal }).catch(() => false)
    for (let waitMs = firstMs; await wait(waitMs); ) {
      waitMs = ms
      await job().catch((error) => {
        if (!signal.aborted) report.log.warn({ detail: rootCause(error) }, 'an indexer job failed')
        waitMs = Math.max(ms, 5 * SECOND)
      })
    }
  }

  report.isFollowing = true
  const heartbeat = every(SECOND, () => consumer.heartbeat())
  try {
    await processor.chains.load()
    // An earlier release may have closed accounts, and scheduled nothing.
    await write((db) => scheduleInactiveChecks(db).then(() => []))
    void consumer.started.then(onStarted)
    // These may be waiting for the network at the stop, after which they can write nothing.
    void every(0, () => resyncer.step())
    void every(SECOND, () => crawl(context, { source, write, fetch: lookups.bulkFetch }))
    void every(10 * SECOND, () => consumer.reportHealth(), SECOND)
    await Promise.all([
      consumer.run(),
      every(SECOND / 4, () => Promise.all([processor.reviewUnknown(), processor.chains.load()])),
      every(SECOND, async () => {
        await processor.saveChains()
        await queueDueChecks(database.read, write)
        report.rereads = await countResyncs(database.read, 'stream')
      }),
    ])
  } catch (error) {
    stop.abort(error)
  }
  await heartbeat
  if (!outer.signal.aborted) {
    report.log.warn({ detail: rootCause(signal.reason) }, 'stopped following')
  }
  Object.assign(report, { isFollowing: false, isConnected: false, lagMs: 0, rereads: 0 })
  // If this fails, the lease runs out by itself.
  await writer.close(processor.chains.save(() => false)).catch(() => {})
}
