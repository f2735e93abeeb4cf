// A backfill is the crawler and the resyncer with no stream, run to the end by a command.
import { PROFILE } from '../communities/profile/profile.js'
import { OperatorError, rootCause } from '../lib/errors.js'
import { backOffMs } from '../lib/http/back-off.js'
import type { Context, Write } from './context.js'
import { CRAWL_BACKLOG, findCrawl, nextPage, queuePage, startCrawl } from './crawler.js'
import { Lookups, retryOf } from './lookups.js'
import { Records } from './records.js'
import { countResyncs, requestResync } from './resync-queue.js'
import { Resyncer } from './resyncer.js'
import { describesPds } from './sources.js'

const LIST_ATTEMPTS = 4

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
        listAt = Math.max(retryAt, Date.now() + backOffMs(failures, 1000, 10_000))
      }
    }
  } finally {
    await resyncer.idle()
  }
}
