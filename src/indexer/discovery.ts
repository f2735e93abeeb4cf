// A subscription may name a community that is not in the index yet. This file queues a read of that
// community's profile from its PDS. The community's own subscriptions are not read, so one record
// cannot start a chain of reads.
import { hash } from 'node:crypto'
import { LRUCache } from 'lru-cache'
import type { Queries } from '../database/database.js'
import type { ResyncOwner } from '../database/schema.js'
import { queueProfileReadsWithinQuota } from './resync-queue.js'
import { fitsAllowedFractionOfFreeCapacity } from './scheduler.js'
import { isAccountDid, type StoredRecord } from './sources/source.js'
import { getSchedulerClockTime } from './timing.js'
import type { Change } from './writer.js'

const HOUR_MS = 3_600_000
const SUBJECTS_AN_HOUR = { perSubscriber: 200, inAll: 20_000 }

/**
 * Finds new communities through subscriptions. When a subscription names an account that is not
 * stored yet, this queues a read of that account's profile, within hourly limits.
 */
export class Discovery {
  readonly #owner: ResyncOwner
  /**
   * A cache of the DIDs that someone subscribes to and that are already in the database. For most
   * new subscriptions, it saves the query that asks whether the community is stored.
   */
  readonly #storedSubjects = new LRUCache<string, true>({ max: 20_000, ttl: HOUR_MS })
  #hour = 0
  readonly #chosenThisHour = new Set<string>()
  readonly #countBySubscriber = new Map<string, number>()

  /**
   * The `owner` parameter says who will fetch the profiles that are queued: the server or a
   * `backfill` command.
   */
  constructor(owner: ResyncOwner) {
    this.#owner = owner
  }

  /**
   * Takes one subscriber's subscription records. Returns a database write that queues a read of the
   * profile of each community that they name and that is not stored yet.
   */
  createWriteThatQueuesProfileReads(subscriber: string, records: StoredRecord[]): Change {
    let chosen: string[] | undefined
    return async (db) => {
      const subjects = new Set(records.map(({ record }) => record.subject).filter(isAccountDid))
      // Choosing the communities to fetch uses up part of the subscriber's hourly quota. The choice
      // is remembered, so that the quota is not charged again if this write is retried after a
      // failed transaction.
      chosen ??= this.admitSubjectsWithinHourlyQuota(
        subscriber,
        await this.#filterToUnknownDids(db, [...subjects]),
      )
      if (chosen.length === 0) return []
      // The queue stores a hash in place of the subscriber's DID, so that erasing the subscriber's
      // account does not have to search the queue.
      const cause = hash('sha256', subscriber, 'base64url').slice(0, 16)
      return queueProfileReadsWithinQuota(db, chosen, this.#owner, cause)
    }
  }

  /**
   * Takes the DIDs that one subscriber subscribes to (`subjects`), and returns those whose profile
   * may be fetched. It skips a DID that was already chosen this hour, and stops at the subscriber's
   * hourly limit. The chosen DIDs count against that limit.
   */
  admitSubjectsWithinHourlyQuota(subscriber: string, subjects: string[]): string[] {
    const hour = Math.floor(getSchedulerClockTime() / HOUR_MS)
    if (hour !== this.#hour) {
      this.#hour = hour
      this.#chosenThisHour.clear()
      this.#countBySubscriber.clear()
    }
    const chosen: string[] = []
    for (const subject of subjects) {
      const wanted = (this.#countBySubscriber.get(subscriber) ?? 0) + 1
      const free = SUBJECTS_AN_HOUR.inAll - this.#chosenThisHour.size
      if (
        wanted > SUBJECTS_AN_HOUR.perSubscriber ||
        !fitsAllowedFractionOfFreeCapacity(wanted, free)
      )
        break
      if (this.#chosenThisHour.has(subject)) continue
      this.#countBySubscriber.set(subscriber, wanted)
      this.#chosenThisHour.add(subject)
      chosen.push(subject)
    }
    return chosen
  }

  /**
   * Returns the DIDs in `subjects` that the database does not have as a community, a deleted
   * community or an inactive account.
   */
  async #filterToUnknownDids(db: Queries, subjects: string[]): Promise<string[]> {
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
