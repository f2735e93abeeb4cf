import { sql } from 'kysely'
import type { Queries } from '../database/database.js'

// Anyone can make accounts and write records, so what they can make us store and fetch has limits.

export const MAX_STORED = {
  account: 1_000_000,
  subscription: 5_000_000,
  profile: 100_000,
  inactive: 1_000_000,
}
type Kind = keyof typeof MAX_STORED

const RECOUNT_AFTER = { writes: 10_000, ms: 10 * 60_000 }
const LOOKUPS_AN_HOUR = { perSubscriber: 200, inAll: 20_000 }
const HOUR = 3_600_000

/** Whether there is room for more. Counting is slow, so it is done once in many writes. */
export class Capacity {
  readonly #hasRoom = { account: true, subscription: true, profile: true, inactive: true }
  #writes = 0
  #countedAt = 0

  admits(kind: Kind, count = 1): boolean {
    if (this.#hasRoom[kind]) this.#writes += count
    return this.#hasRoom[kind]
  }

  async recountIfDue(db: Queries): Promise<void> {
    const isOld = Date.now() - this.#countedAt > RECOUNT_AFTER.ms
    if (!isOld && this.#writes < RECOUNT_AFTER.writes) return
    this.#writes = 0
    this.#countedAt = Date.now()
    const rows = {
      account: sql`followed_accounts`,
      subscription: sql`subscription_records`,
      profile: sql`followed_accounts where profile_checked_at is not null`,
      inactive: sql`inactive_accounts`,
    }
    for (const kind of Object.keys(rows) as Kind[]) {
      const count = sql<{ total: number }>`select count(*) as total from ${rows[kind]}`
      this.#hasRoom[kind] = Number((await count.execute(db)).rows[0]?.total) < MAX_STORED[kind]
    }
  }
}

/** Chooses which of the communities that subscriptions name are worth a look. */
export class Discovery {
  #hour = 0
  readonly #subjects = new Set<string>()
  readonly #bySubscriber = new Map<string, number>()

  choose(subscriber: string, subjects: string[]): string[] {
    const hour = Math.floor(Date.now() / HOUR)
    if (hour !== this.#hour) {
      this.#hour = hour
      this.#subjects.clear()
      this.#bySubscriber.clear()
    }
    return subjects.filter((subject) => {
      if (this.#subjects.has(subject) || this.#subjects.size >= LOOKUPS_AN_HOUR.inAll) return false
      const spent = this.#bySubscriber.get(subscriber) ?? 0
      if (spent >= LOOKUPS_AN_HOUR.perSubscriber) return false
      this.#bySubscriber.set(subscriber, spent + 1)
      this.#subjects.add(subject)
      return true
    })
  }
}
