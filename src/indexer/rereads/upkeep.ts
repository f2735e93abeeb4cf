import type { Change, Context, Write } from '../context.js'
import { Hosts } from '../hosts.js'
import type { Records } from '../records.js'
import { findListing, LISTING_BACKLOG, nextPage } from './listing.js'
import { countRereads, requestRereads } from './queue.js'
import { Reader } from './reader.js'

/** A handle can lapse with no event, so each profile is read again after this long. */
const PROFILE_CHECK_MS = 86_400_000
const PROFILE_CHECKS_AT_ONCE = 10

interface UpkeepParts {
  records: Records
  write: Write
  /** False for a relay, whose list of all repositories is the whole network. */
  mayListAll(): Promise<boolean>
}

/** The server's side of re-reading. Each method does one step, and is called over and over. */
export class Upkeep {
  readonly #context: Context
  readonly #parts: UpkeepParts
  readonly #hosts: Hosts
  readonly #reader: Reader

  constructor(context: Context, parts: UpkeepParts) {
    this.#context = context
    this.#parts = parts
    this.#hosts = new Hosts(context.fetch)
    this.#reader = new Reader(context, {
      ...parts,
      owner: 'stream',
      hosts: this.#hosts,
      onDone(did, detail) {
        if (detail) context.report.log.warn({ did, detail }, 'gave up reading a repository')
      },
    })
  }

  read(): Promise<void> {
    return this.#reader.step()
  }

  async list(): Promise<void> {
    const { database, report } = this.#context
    const { write, mayListAll } = this.#parts
    const db = database.read
    report.rereads = await countRereads(db, 'stream')
    if (report.rereads >= LISTING_BACKLOG) return
    await this.#checkProfiles()
    const listing = await findListing(db, 'stream')
    if (listing) await write(await nextPage(listing, { db, hosts: this.#hosts, mayListAll }))
  }

  async #checkProfiles(): Promise<void> {
    const due = await this.#context.database.read
      .selectFrom('followed_accounts')
      .select('did')
      .where('profile_checked_at', '<', Date.now() - PROFILE_CHECK_MS)
      .limit(PROFILE_CHECKS_AT_ONCE)
      .execute()
    const dids = due.map(({ did }) => did)
    const change: Change = async (db) => {
      await db
        .updateTable('followed_accounts')
        .set({ profile_checked_at: Date.now() })
        .where('did', 'in', dids)
        .where('profile_checked_at', 'is not', null)
        .execute()
      return requestRereads(db, 'stream', dids)
    }
    if (dids.length > 0) await this.#parts.write(change)
  }
}
