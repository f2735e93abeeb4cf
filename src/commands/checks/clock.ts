import { sql } from 'kysely'
import type { Database } from '../../database/database.js'
import { OperatorError } from '../../lib/errors.js'
import type { Fetch } from '../../lib/http/fetch.js'

/**
 * The largest acceptable difference between this machine's clock and another server's. With a
 * larger difference, valid tokens may be refused because they seem to come from the future.
 */
const MAX_SKEW_SECONDS = 30

/**
 * Detects a wrong clock on this machine. It records the time that other servers report while the
 * `doctor` command talks to them, and compares each of those times with this machine's.
 */
export class ClockComparison {
  /**
   * For each server, by name, the number of seconds that this machine's clock is ahead of that
   * server's clock. The number is negative if this machine's clock is behind.
   */
  readonly #skews = new Map<string, number>()

  /** Returns a fetch that also records each server's time, from its response's `Date` header. */
  wrapFetchToRecordClockSkew(fetch: Fetch): Fetch {
    return async (url, options) => {
      const response = await fetch(url, options)
      const { date, age = 0 } = response.headers ?? {}
      // A response from a cache keeps its original `Date`. Adding `Age`, the number of seconds that
      // it spent in the cache, gives the current time.
      const time = Date.parse(String(date)) + 1000 * Number(age)
      if (time) this.#recordClockSkew(new URL(url).host, time)
      return response
    }
  }

  /**
   * Records the PostgreSQL server's time, for comparison with this machine's. Does nothing for
   * SQLite, which runs in this process and so uses this machine's clock.
   */
  async recordPostgresClockSkew({ dialect, read: db }: Database): Promise<void> {
    if (dialect !== 'postgres') return
    const { rows } = await sql<{ now: Date }>`select clock_timestamp() as now`.execute(db)
    for (const { now } of rows) this.#recordClockSkew('PostgreSQL', now.getTime())
  }

  /**
   * Throws if this machine's clock differs too much from the clock of any server whose time was
   * recorded. Otherwise returns a line for the `doctor` command to print.
   */
  async checkClockSkew(): Promise<string> {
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

  #recordClockSkew(server: string, time: number): void {
    this.#skews.set(server, Math.round((Date.now() - time) / 1000))
  }
}
