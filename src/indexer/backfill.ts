import { PROFILE } from '../communities/profile.js'
import { changing } from '../database/changes.js'
import { OperatorError, rootCause } from '../errors.js'
import type { Context, Write } from './context.js'
import { HostBusy, Hosts } from './hosts.js'
import { Records } from './records.js'
import { findListing, LISTING_BACKLOG, nextPage, startListing } from './rereads/listing.js'
import { countRereads, requestRereads } from './rereads/queue.js'
import { Reader } from './rereads/reader.js'

const LISTING_ATTEMPTS = 4

export interface Progress {
  resumed(): void
  done(did: string, failure?: string): void
  waiting(count: number): void
}

/**
 * Reads these repositories, or all that the source at this origin lists. Its place is kept in the
 * database, so a run that is cut short is finished by the next.
 */
export async function backfill(
  context: Context,
  wanted: { dids: string[] } | { source: string },
  progress: Progress,
): Promise<void> {
  const { database, report } = context
  const db = database.read
  const owner = 'dids' in wanted ? 'named' : 'listed'
  const write: Write = async (change, did) => {
    for (const reason of await changing(database, change)) report.skip(reason, did)
  }
  const hosts = new Hosts(context.fetch)
  const records = new Records(context, owner)
  const reader = new Reader(context, { owner, records, hosts, write, onDone: progress.done })

  const unfinished = await findListing(db, owner)
  const isUnderWay = unfinished !== undefined || (await countRereads(db, owner)) > 0
  if ('dids' in wanted) {
    for (const did of wanted.dids) await write((db) => requestRereads(db, owner, [did]), did)
  } else if (isUnderWay && (unfinished?.source ?? wanted.source) === wanted.source) {
    progress.resumed()
  } else await database.write((db) => startListing(db, { owner, ...wanted, stage: PROFILE }))

  let failures = 0
  let listAt = 0
  try {
    for (;;) {
      const [listing, waiting] = [await findListing(db, owner), await countRereads(db, owner)]
      if (!listing && waiting === 0) return
      progress.waiting(waiting)
      if (listing && waiting < LISTING_BACKLOG && Date.now() >= listAt) {
        try {
          await write(await nextPage(listing, { db, hosts, mayListAll: async () => true }))
          failures = 0
          continue
        } catch (error) {
          const busy = error instanceof HostBusy ? error : undefined
          if (busy?.wasRefused !== false && ++failures === LISTING_ATTEMPTS) {
            throw new OperatorError(`${listing.source} cannot be listed: ${rootCause(error)}`)
          }
          listAt = busy?.until ?? Date.now() + 500 * 2 ** failures
        }
      }
      await reader.step()
    }
  } finally {
    await reader.idle()
  }
}
