import { sql } from 'kysely'
import type { Queries } from '../database/database.js'

/**
 * The most rows of each kind that the indexer stores. Anyone on the network can write records, so
 * without these limits anyone could fill the disk.
 */
export const MAX_STORED = {
  account: 1_000_000,
  subscription: 5_000_000,
  profile: 100_000,
  inactive: 1_000_000,
}

type Kind = keyof typeof MAX_STORED

const ROWS_OF_KIND = {
  account: sql`followed_accounts`,
  subscription: sql`subscription_records`,
  profile: sql`followed_accounts where profile_checked_at is not null`,
  inactive: sql`inactive_accounts`,
}
const RECOUNT_AFTER = { writes: 10_000, ms: 10 * 60_000 }

/**
 * Tracks whether the indexer's tables are below their row limits. Counting a large table is slow,
 * so a table is counted again only after some minutes, or after enough writes to have filled it.
 */
export class Capacity {
  readonly #counts = new Map<Kind, { rows: number; writes: number; at: number }>()

  /**
   * Returns false if the table for this kind of row was full when it was last counted. Otherwise
   * notes how many rows are about to be added (the `writes` parameter), and returns true.
   */
  tryToReserveRoomForRows(kind: Kind, writes = 1): boolean {
    const count = this.#counts.get(kind)
    if (count && count.rows >= MAX_STORED[kind]) return false
    if (count) count.writes += writes
    return true
  }

  async recountRowsIfDue(db: Queries): Promise<void> {
    for (const kind of Object.keys(MAX_STORED) as Kind[]) {
      if (!this.#isRecountDue(kind)) continue
      const query = sql<{ total: number }>`select count(*) as total from ${ROWS_OF_KIND[kind]}`
      const rows = Number((await query.execute(db)).rows[0]?.total)
      this.#counts.set(kind, { rows, writes: 0, at: performance.now() })
    }
  }

  #isRecountDue(kind: Kind): boolean {
    const count = this.#counts.get(kind)
    if (!count || performance.now() - count.at > RECOUNT_AFTER.ms) return true
    return count.writes >= Math.max(RECOUNT_AFTER.writes, MAX_STORED[kind] - count.rows)
  }
}
