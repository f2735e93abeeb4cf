// The lease is a lock in the database that lets only one process at a time read the event stream.
// The stream cursor is in the same row. Each transaction that writes to the index renews the lease
// first, so a process that has lost the lease can neither move the cursor nor change the index.
import { randomUUID } from 'node:crypto'
import type { Database, Queries } from '../database/database.js'
import type { Schema } from '../database/schema.js'
import { OperatorError } from '../lib/errors.js'
import type { Cursor, Source } from './sources/source.js'
import { getSchedulerClockTime, INDEXER_TIMING, moveSchedulerClockForwardTo } from './timing.js'

/**
 * The value of `stream_state.held_until` after a process has given up its exclusive right to read
 * the event stream. Another process may then take over at once.
 */
const RELEASED = 0

/**
 * Tries to take the lease, which is one process's exclusive right to read the event stream. The
 * lease is free once its holder has released it or stopped renewing it.
 *
 * Two machines' clocks may differ, so the stored expiry time is not compared with this clock.
 * Instead, the lease counts as expired once this process has seen its row stay unchanged for the
 * whole duration of a lease.
 */
export class LeaseContender {
  readonly #database: Database
  readonly #source: Source
  #lastSeen = { renewal: '', since: 0 }

  constructor(database: Database, source: Source) {
    this.#database = database
    this.#source = source
  }

  /**
   * Tries to take the lease, which is the exclusive right to read the event stream. Returns
   * undefined if another process holds it.
   */
  async tryToTakeLease(): Promise<Lease | undefined> {
    const { read } = this.#database
    const seen = await read.selectFrom('stream_state').selectAll().executeTakeFirst()
    if (seen && !this.#observeLeaseAndCheckIfExpired(seen)) return undefined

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
    moveSchedulerClockForwardTo(row.clock)
    return new Lease(row, this.#source)
  }

  #observeLeaseAndCheckIfExpired({ holder, held_until }: Schema['stream_state']): boolean {
    const renewal = `${holder} ${held_until}`
    if (renewal !== this.#lastSeen.renewal) this.#lastSeen = { renewal, since: performance.now() }
    const unchangedMs = performance.now() - this.#lastSeen.since
    return held_until === RELEASED || unchangedMs >= INDEXER_TIMING.leaseMs
  }
}

/**
 * One process's exclusive right to read the event stream, and the stream position it has reached.
 */
export class Lease {
  /**
   * Whether the saved cursor came from a different stream URL than the one now configured. Such a
   * cursor cannot be used, so events may have been missed.
   */
  readonly hasSourceChanged: boolean
  /** The stream position of the latest event that was received, even if it is not yet processed. */
  received: Cursor | undefined
  readonly #holder: string
  readonly #sourceId: string
  /**
   * One entry for each stream event that is still being processed, oldest first. `resumeAt` is the
   * cursor from which a restart would receive that event again.
   */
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

  /**
   * Keeps the stream cursor that is saved in the database from moving past `resumeAt`, until the
   * returned function is called. A restart in the meantime then receives the later events again.
   */
  pinResumeCursor(resumeAt: Cursor | undefined): () => void {
    const hold = { resumeAt }
    this.#unfinished.add(hold)
    return () => this.#unfinished.delete(hold)
  }

  /**
   * Extends this process's exclusive right to read the event stream, and saves the stream cursor.
   * Throws if another process has taken over.
   */
  renewLease(db: Queries): Promise<void> {
    // The lease's expiry time must grow with each renewal, because a process that is waiting to
    // take over only checks that the value keeps changing. The value must also be a real time,
    // because a server that still runs release 0.3.0 compares it with its own clock.
    this.#heldUntil = Math.max(this.#heldUntil + 1, Date.now() + INDEXER_TIMING.leaseMs)
    return this.#saveExpiryAndCursor(db, this.#heldUntil)
  }

  /** Saves the stream cursor, and lets another process take over reading the stream at once. */
  releaseLease(db: Queries): Promise<void> {
    return this.#saveExpiryAndCursor(db, RELEASED)
  }

  async #saveExpiryAndCursor(db: Queries, held_until: number): Promise<void> {
    // Events are processed concurrently and finish out of order. So save the position before the
    // oldest unfinished event, or a restart would skip that event.
    const [oldest] = this.#unfinished
    const cursor = oldest ? oldest.resumeAt : this.received
    const place = cursor && {
      source: this.#sourceId,
      position: cursor.position,
      position_at: cursor.time,
    }
    const { numUpdatedRows } = await db
      .updateTable('stream_state')
      .set({ held_until, clock: getSchedulerClockTime(), ...place })
      .where('holder', '=', this.#holder)
      .executeTakeFirstOrThrow()
    if (numUpdatedRows === 0n) throw new OperatorError('another process has taken over')
  }
}
