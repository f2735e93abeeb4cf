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
import { PROFILE } from '../communities/profile.js'
import { OperatorError, rootCause } from '../errors.js'
import { backOffMs } from '../net/back-off.js'
import { countResyncs, requestResync, scheduleInactiveChecks } from './accounts.js'
import { Consumer } from './consumer.js'
import type { Context, Write } from './context.js'
import {
  CRAWL_BACKLOG,
  crawl,
  findCrawl,
  nextPage,
  queueDueChecks,
  queuePage,
  startCrawl,
} from './crawler.js'
import { CursorWriter, type Lease, takeLease } from './cursor.js'
import { Lookups, retryOf } from './lookups.js'
import { Processor } from './processor.js'
import { Records } from './records.js'
import { Resyncer } from './resyncer.js'
import { describesPds, type Source, sourceOf } from './sources.js'

const SECOND = 1000
const LIST_ATTEMPTS = 4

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
        if (!signal.aborted) report.log.warn({ detail: rootCause(error) }, 'indexer upkeep failed')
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
      every(SECOND / 4, () => Promise.all([processor.reviewStrangers(), processor.chains.load()])),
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

export interface BackfillProgress {
  say(line: string): void
  /** `wasAskedFor` is false for an account that only someone's subscription named. */
  done(did: string, failure: unknown, wasAskedFor: boolean): void
  waiting(count: number): void
}

/**
 * Resyncs these accounts, or all that the source at this origin lists. Its place is kept in the
 * database, so a run that is cut short is finished by the next.
 */
export async function backfill(
  context: Context,
  wanted: { dids: string[] } | { source: string; isPds?: true },
  progress: BackfillProgress,
): Promise<void> {
  const { database, report } = context
  const db = database.read
  const owner = 'dids' in wanted ? 'named' : 'listed'
  const write: Write = async (change, did) => {
    for (const reason of await database.writeExclusive(change)) report.skip(reason, did)
  }
  const askedFor = new Set('dids' in wanted ? wanted.dids : [])
  const lookups = new Lookups(context)
  const resyncer = new Resyncer(context, {
    ...{ owner, lookups, write, records: new Records(context, owner) },
    onDone: (did, failure) => progress.done(did, failure, askedFor.delete(did)),
  })

  if ('dids' in wanted) {
    for (const did of wanted.dids) await write((db) => requestResync(db, [did], { owner }), did)
  } else {
    const { source } = wanted
    const unfinished = await findCrawl(db, owner)
    const queued = await db.selectFrom('rereads').select('did').where('owner', '=', owner).execute()
    for (const { did } of queued) askedFor.add(did)
    if (unfinished ? unfinished.source === source : queued.length > 0) {
      progress.say('Resuming the backfill that was cut short.')
    } else await database.write((db) => startCrawl(db, { owner, source, stage: PROFILE }))
  }

  let [failures, listAt] = [0, 0]
  try {
    for (;;) {
      const [current, waiting] = [await findCrawl(db, owner), await countResyncs(db, owner)]
      if (!current && waiting === 0) return
      progress.waiting(waiting)
      if (!current || waiting >= CRAWL_BACKLOG || Date.now() < listAt) {
        await resyncer.step()
        continue
      }
      const { source } = current
      const isPds = async () => 'isPds' in wanted || describesPds(context.fetch, source)
      try {
        const page = await nextPage(db, lookups.bulkFetch, current, isPds)
        if (page.next?.stage === 'all' && current.stage !== 'all') {
          progress.say(
            `${source} has no listReposByCollection, so all that listRepos gives is read. At a relay that is the whole network.`,
          )
        }
        await write(queuePage(current, page))
        for (const did of page.dids) askedFor.add(did)
        failures = 0
      } catch (error) {
        const { retryAt, wasHeldBack } = retryOf(error)
        if (!wasHeldBack && ++failures === LIST_ATTEMPTS) {
          throw new OperatorError(`${source} cannot be listed: ${rootCause(error)}`)
        }
        listAt = Math.max(retryAt, Date.now() + backOffMs(failures, SECOND, 10 * SECOND))
      }
    }
  } finally {
    await resyncer.idle()
  }
}
