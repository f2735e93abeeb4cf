// The lease lets one process at a time follow the stream. It shares a row with the cursor, so a
// process that has lost the lease can neither move the cursor nor commit work.
import { randomUUID } from 'node:crypto'
import type { Database, Queries } from '../database/database.js'
import type { Schema } from '../database/schema.js'
import { OperatorError } from '../lib/errors.js'
import type { Cursor, Source } from './sources/source.js'
import { advanceQueueTime, getQueueTime, INDEXER_TIMING } from './timing.js'

/** The value of `held_until` when the holder has given the lease up. */
const RELEASED = 0

/**
 * Takes the lease when its holder has released it or stopped renewing it. No two clocks are
 * compared: a lease has expired when this process has seen its row unchanged for long enough.
 */
export class LeaseContender {
  readonly #database: Database
  readonly #source: Source
  #lastSeen = { renewal: '', since: 0 }

  constructor(database: Database, source: Source) {
    this.#database = database
    this.#source = source
  }

  /** Returns undefined while another process has the lease. */
  async tryToTake(): Promise<Lease | undefined> {
    const { read } = this.#database
    const seen = await read.selectFrom('stream_state').selectAll().executeTakeFirst()
    if (seen && !this.#hasExpired(seen)) return undefined

    const claim = { holder: randomUUID(), held_until: Date.now() + INDEXER_TIMING.leaseMs }
    const takeIfUnchanged = read
      .insertInto('stream_state')
      .values({ id: 1, ...claim, position: 0, position_at: 0, clock: 0 })
      .onConflict((conflict) =>
        conflict
          .column('id')
          .doUpdateSet(claim)
          .where('stream_state.holder', '=', seen?.holder ?? '')
          .where('stream_state.held_until', '=', seen?.held_until ?? RELEASED),
      )
      .returningAll()
    const [row] = (await this.#database.writeOne(takeIfUnchanged.compile())).rows
    if (!row) return undefined
    advanceQueueTime(row.clock)
    return new Lease(row, this.#source)
  }

  #hasExpired({ holder, held_until }: Schema['stream_state']): boolean {
    const renewal = `${holder} ${held_until}`
    if (renewal !== this.#lastSeen.renewal) this.#lastSeen = { renewal, since: performance.now() }
    const unchangedMs = performance.now() - this.#lastSeen.since
    return held_until === RELEASED || unchangedMs >= INDEXER_TIMING.leaseMs
  }
}

/** The right to follow the stream, and the place in the stream that has been reached. */
export class Lease {
  /** Whether the stored cursor belongs to another source, so that events may have been missed. */
  readonly hasSourceChanged: boolean
  /** The latest event received. */
  received: Cursor | undefined
  readonly #holder: string
  readonly #sourceId: string
  /** The places before the events whose work is not yet durable, oldest first. */
  readonly #unfinished = new Set<{ resumeAt: Cursor | undefined }>()
  #heldUntil: number

  constructor(row: Schema['stream_state'], { ids }: Source) {
    const isSameSource = row.source !== null && ids.includes(row.source)
    this.hasSourceChanged = row.source !== null && !isSameSource
    if (isSameSource) this.received = { position: row.position, time: row.position_at }
    this.#holder = row.holder
    this.#sourceId = ids[0]
    this.#heldUntil = row.held_until
  }

  /** Keeps the saved cursor from passing `resumeAt`, until the returned function is called. */
  holdCursor(resumeAt: Cursor | undefined): () => void {
    const hold = { resumeAt }
    this.#unfinished.add(hold)
    return () => this.#unfinished.delete(hold)
  }

  /** Renews the lease and saves the cursor. Throws if another process has taken the lease. */
  renew(db: Queries): Promise<void> {
    // Contenders only watch this value for a change, but a replica of 0.3.0 reads it as a time.
    this.#heldUntil = Math.max(this.#heldUntil + 1, Date.now() + INDEXER_TIMING.leaseMs)
    return this.#save(db, this.#heldUntil)
  }

  /** Saves the cursor, and lets another process take over at once. */
  release(db: Queries): Promise<void> {
    return this.#save(db, RELEASED)
  }

  async #save(db: Queries, held_until: number): Promise<void> {
    // Events finish out of order, so a restart must resume before the oldest unfinished one.
    const [oldest] = this.#unfinished
    const cursor = oldest ? oldest.resumeAt : this.received
    const place = cursor && {
      source: this.#sourceId,
      position: cursor.position,
      position_at: cursor.time,
    }
    const { numUpdatedRows } = await db
      .updateTable('stream_state')
      .set({ held_until, clock: getQueueTime(), ...place })
      .where('holder', '=', this.#holder)
      .executeTakeFirstOrThrow()
    if (numUpdatedRows === 0n) throw new OperatorError('another process has taken over')
  }
}
