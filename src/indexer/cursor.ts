// The cursor, and the lease that lets one process at a time move it. They share a row, so a
// process that has lost the lease can neither move the cursor nor commit work.
import { hash, randomUUID } from 'node:crypto'
import { batched } from '../database/batch.js'
import type { Database, Queries } from '../database/database.js'
import type { Change, Context } from './context.js'
import type { Cursor, Source } from './sources.js'

const LEASE_MS = 6000
/** Reading stops at either. */
const MAX_PENDING = { events: 1000, bytes: 32 * 1024 * 1024 }
/** Other writers wait while a transaction lasts. */
const CHANGES_PER_TRANSACTION = 50

export interface Lease {
  holder: string
  /** A hash of the source's URL, which may hold a secret. */
  source: string
  /** Where the last holder had come to. `lost` if that was at another source. */
  from: Cursor | 'lost' | undefined
}

/** Undefined if another process has it. */
export async function takeLease(database: Database, source: Source): Promise<Lease | undefined> {
  const { read } = database
  const seen = await read.selectFrom('stream_state').selectAll().executeTakeFirst()
  if (seen && seen.held_until > Date.now()) return undefined

  const claim = { holder: randomUUID(), held_until: Date.now() + LEASE_MS }
  const { rows } = await database.writeOne(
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
  if (!row) return undefined
  const lease = { holder: claim.holder, source: hash('sha256', source.url(), 'base64url') }
  if (!row.source) return { ...lease, from: undefined }
  const cursor = { position: row.position, time: row.position_at }
  return { ...lease, from: row.source === lease.source ? cursor : 'lost' }
}

/** An event that has been received, and whose work is not yet durable. */
export interface PendingEvent {
  /** From where a restart would receive it again. */
  resumeAt: Cursor | undefined
  bytes: number
}

interface Job {
  change?: Change
  did?: string
  pending?: PendingEvent
}

/**
 * Writes changes in the order given, each transaction with the cursor that it justifies. Events
 * finish out of order, so that cursor is the place just before the oldest one still pending.
 */
export class CursorWriter {
  /** The latest event received. */
  received: Cursor | undefined
  readonly #context: Context
  readonly #lease: Lease
  readonly #stop: AbortController
  readonly #pending = new Set<PendingEvent>()
  #bytes = 0
  #onRoom: (() => void) | undefined

  /** Aborts `stop` when nothing more can be written: the lease is lost, or the database is down. */
  constructor(context: Context, lease: Lease, stop: AbortController) {
    this.#context = context
    this.#lease = lease
    this.#stop = stop
  }

  /** From 0. At 1 there is no room for more pending events. */
  get load(): number {
    return Math.max(this.#pending.size / MAX_PENDING.events, this.#bytes / MAX_PENDING.bytes)
  }

  /** Resolves when half of the room is free again. */
  room(): Promise<void> {
    return new Promise((resolve) => {
      this.#onRoom = resolve
    })
  }

  /** Keeps the cursor from passing this place. */
  hold(resumeAt: Cursor | undefined, bytes = 0): PendingEvent {
    const pending = { resumeAt, bytes }
    this.#pending.add(pending)
    this.#bytes += bytes
    return pending
  }

  release(pending: PendingEvent): void {
    if (this.#pending.delete(pending)) this.#bytes -= pending.bytes
    if (this.load <= 0.5) this.#onRoom?.()
  }

  /** Releases the event if it succeeds. With no change, it renews the lease and saves the cursor. */
  readonly write = async (change?: Change, did?: string, pending?: PendingEvent): Promise<void> => {
    const failure = await this.#enqueue({ change, did, pending })
    if (failure) throw failure
  }

  /** Stops following. The next holder of the lease resumes before the events that are pending. */
  fail(error: unknown): void {
    this.#stop.abort(error)
  }

  /** After the stop: makes a last change, and lets another process take over at once. */
  async close(change?: Change): Promise<void> {
    await this.#enqueue({})
    await this.#context.database.write(async (db) => {
      await this.#renew(db, [], 0)
      await change?.(db)
    })
  }

  readonly #enqueue = batched(async (jobs: Job[]) => {
    const failures: unknown[] = []
    for (let at = 0; at < jobs.length; at += CHANGES_PER_TRANSACTION) {
      failures.push(...(await this.#attempt(jobs.slice(at, at + CHANGES_PER_TRANSACTION))))
    }
    return failures
  })

  /** Returns each job's error, if it has one. One that the database refuses fails alone. */
  async #attempt(jobs: Job[]): Promise<unknown[]> {
    const tryTo = (some: Job[]) => this.#commit(some).catch((error: unknown) => error)
    if (!(await tryTo(jobs))) return jobs.map(() => undefined)
    const outage = await tryTo([])
    if (outage) this.fail(outage)
    const failures = []
    for (const job of jobs) failures.push(await tryTo([job]))
    return failures
  }

  async #commit(jobs: Job[]): Promise<void> {
    const { database, report } = this.#context
    this.#stop.signal.throwIfAborted()
    const work = async (db: Queries) => {
      await this.#renew(db, jobs, LEASE_MS)
      const skipped = []
      for (const { change } of jobs) skipped.push((await change?.(db)) ?? [])
      return skipped
    }
    const hasChange = jobs.some(({ change }) => change)
    const skipped = await (hasChange ? database.writeExclusive(work) : database.write(work))
    for (const [index, { pending, did }] of jobs.entries()) {
      if (pending) this.release(pending)
      for (const reason of skipped[index] ?? []) report.skip(reason, did)
    }
  }

  async #renew(db: Queries, finishing: Job[], forMs: number): Promise<void> {
    const { holder, source } = this.#lease
    const cursor = this.#cursorAfter(finishing)
    const { numUpdatedRows } = await db
      .updateTable('stream_state')
      .set({
        held_until: Date.now() + forMs,
        ...(cursor && { source, position: cursor.position, position_at: cursor.time }),
      })
      .where('holder', '=', holder)
      .executeTakeFirstOrThrow()
    if (numUpdatedRows === 0n) throw new Error('another process has taken over')
  }

  #cursorAfter(finishing: Job[]): Cursor | undefined {
    for (const pending of this.#pending) {
      if (!finishing.some((job) => job.pending === pending)) return pending.resumeAt
    }
    return this.received
  }
}
