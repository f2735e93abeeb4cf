import { sql } from 'kysely'
import type { Database } from '../../database/database.js'
import { OperatorError } from '../../lib/errors.js'
import type { Fetch } from '../../lib/http/fetch.js'

/** A token that is dated further ahead than this may be refused. */
const MAX_SKEW_SECONDS = 30

/** Collects the time of each server that the other checks talk to, and compares it with ours. */
export class ClockComparison {
  /** By how many seconds this machine is ahead of each server. */
  readonly #skews = new Map<string, number>()

  /** Wraps a fetch so that the `Date` header of each answer is recorded. */
  wrapFetch(fetch: Fetch): Fetch {
    return async (url, options) => {
      const response = await fetch(url, options)
      const { date, age = 0 } = response.headers ?? {}
      // If a cache gave the answer, `Age` says for how many seconds it had kept it.
      const time = Date.parse(String(date)) + 1000 * Number(age)
      if (time) this.#recordTime(new URL(url).host, time)
      return response
    }
  }

  /** Records PostgreSQL's time. SQLite has no clock of its own. */
  async readDatabaseClock({ dialect, read: db }: Database): Promise<void> {
    if (dialect !== 'postgres') return
    const { rows } = await sql<{ now: Date }>`select clock_timestamp() as now`.execute(db)
    for (const { now } of rows) this.#recordTime('PostgreSQL', now.getTime())
  }

  /** Fails if this machine's clock is too far from any that was recorded. */
  async check(): Promise<string> {
    for (const [server, seconds] of this.#skews) {
      if (Math.abs(seconds) <= MAX_SKEW_SECONDS) continue
      const direction = seconds > 0 ? 'ahead of' : 'behind'
      throw new OperatorError(
        `This machine is ${Math.abs(seconds)} s ${direction} ${server}, so good tokens may be refused. Turn on NTP on both`,
      )
    }
    if (this.#skews.size === 0) return 'there is no other clock to compare with'
    return `within ${MAX_SKEW_SECONDS} s of ${[...this.#skews.keys()].join(', ')}`
  }

  #recordTime(server: string, time: number): void {
    this.#skews.set(server, Math.round((Date.now() - time) / 1000))
  }
}
