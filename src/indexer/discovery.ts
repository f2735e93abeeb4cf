// A subscription may name a community that we have not seen. Discovery queues a read of that
// account's profile, and of nothing else, so that one record cannot start a chain of reads.
import { hash } from 'node:crypto'
import { LRUCache } from 'lru-cache'
import type { Queries } from '../database/database.js'
import type { ResyncOwner } from '../database/schema.js'
import { requestProfileReads } from './resync-queue.js'
import { isWithinShare } from './scheduler.js'
import { isAccountDid, type StoredRecord } from './sources/source.js'
import { getQueueTime } from './timing.js'
import type { Change } from './writer.js'

const HOUR_MS = 3_600_000
const SUBJECTS_AN_HOUR = { perSubscriber: 200, inAll: 20_000 }

/** Decides which of the accounts that subscriptions name get their profile read. */
export class Discovery {
  readonly #owner: ResyncOwner
  /**
   * Subjects that are known to be stored. This spares most subscriptions one of their few queries.
   */
  readonly #storedSubjects = new LRUCache<string, true>({ max: 20_000, ttl: HOUR_MS })
  #hour = 0
  readonly #chosenThisHour = new Set<string>()
  readonly #countBySubscriber = new Map<string, number>()

  /** `owner` is the process that will read the profiles. */
  constructor(owner: ResyncOwner) {
    this.#owner = owner
  }

  /** Returns the change that queues a profile read for each unseen subject of these records. */
  prepareReads(subscriber: string, records: StoredRecord[]): Change {
    let chosen: string[] | undefined
    return async (db) => {
      const subjects = new Set(records.map(({ record }) => record.subject).filter(isAccountDid))
      // Choosing spends the subscriber's allowance, so a change that runs twice chooses only once.
      chosen ??= this.chooseSubjects(subscriber, await this.#findUnseen(db, [...subjects]))
      if (chosen.length === 0) return []
      // The queue keeps only a hash of the subscriber's DID, so an erasure need not search it.
      const cause = hash('sha256', subscriber, 'base64url').slice(0, 16)
      return requestProfileReads(db, chosen, this.#owner, cause)
    }
  }

  /** Returns the subjects that are new this hour and fit in the subscriber's share of the hour. */
  chooseSubjects(subscriber: string, subjects: string[]): string[] {
    const hour = Math.floor(getQueueTime() / HOUR_MS)
    if (hour !== this.#hour) {
      this.#hour = hour
      this.#chosenThisHour.clear()
      this.#countBySubscriber.clear()
    }
    const chosen: string[] = []
    for (const subject of subjects) {
      const wanted = (this.#countBySubscriber.get(subscriber) ?? 0) + 1
      const free = SUBJECTS_AN_HOUR.inAll - this.#chosenThisHour.size
      if (wanted > SUBJECTS_AN_HOUR.perSubscriber || !isWithinShare(wanted, free)) break
      if (this.#chosenThisHour.has(subject)) continue
      this.#countBySubscriber.set(subscriber, wanted)
      this.#chosenThisHour.add(subject)
      chosen.push(subject)
    }
    return chosen
  }

  /** Returns the subjects that are not stored as a community or as an inactive account. */
  async #findUnseen(db: Queries, subjects: string[]): Promise<string[]> {
    const uncached = subjects.filter((subject) => !this.#storedSubjects.get(subject))
    if (uncached.length === 0) return []
    const selectFrom = (table: 'communities' | 'deleted_communities' | 'inactive_accounts') =>
      db.selectFrom(table).select('did').where('did', 'in', uncached)
    const stored = await selectFrom('communities')
      .union([selectFrom('deleted_communities'), selectFrom('inactive_accounts')])
      .execute()
    for (const { did } of stored) this.#storedSubjects.set(did, true)
    return uncached.filter((subject) => !this.#storedSubjects.has(subject))
  }
}
