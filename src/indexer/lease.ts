import { randomUUID } from 'node:crypto'
import type { Database, Queries } from '../database/database.js'
import type { Mark } from './events.js'

const LEASE_MS = 6000

/**
 * The right to follow the stream, which one process has at a time. It shares a row with the
 * cursor, so a process that has lost it can neither move the cursor nor commit work.
 */
export class Lease {
  readonly #holder = randomUUID()
  readonly #database: Database
  readonly #source: string

  constructor(database: Database, source: string) {
    this.#database = database
    this.#source = source
  }

  /** Undefined if another process has it. `from` is where the last holder had come to. */
  async take(): Promise<{ from: Mark | 'lost' | undefined } | undefined> {
    const { read } = this.#database
    const seen = await read.selectFrom('stream_state').selectAll().executeTakeFirst()
    if (seen && seen.holder !== this.#holder && seen.held_until > Date.now()) return undefined

    const claim = { holder: this.#holder, held_until: Date.now() + LEASE_MS }
    const { rows } = await this.#database.writeOne(
      read
        .insertInto('stream_state')
        .values({ id: 1, ...claim, position: 0, position_at: 0 })
        .onConflict((conflict) =>
          conflict
            .column('id')
            .doUpdateSet(claim)
            .where('stream_state.holder', '=', seen?.holder ?? '')
            .where('stream_state.held_until', '=', seen?.held_until ?? 0),
        )
        .returningAll()
        .compile(),
    )
    const [row] = rows
    if (!row?.source) return row && { from: undefined }
    const { source, position, position_at: time } = row
    return { from: source === this.#source ? { position, time } : 'lost' }
  }

  /** Saves the cursor too, if there is one. Throws if another process has taken over. */
  async renew(db: Queries, cursor: Mark | undefined, forMs = LEASE_MS): Promise<void> {
    const { numUpdatedRows } = await db
      .updateTable('stream_state')
      .set({
        held_until: Date.now() + forMs,
        ...(cursor && {
          source: this.#source,
          position: cursor.position,
          position_at: cursor.time,
        }),
      })
      .where('holder', '=', this.#holder)
      .executeTakeFirstOrThrow()
    if (numUpdatedRows === 0n) throw new Error('another process has taken over')
  }
}
