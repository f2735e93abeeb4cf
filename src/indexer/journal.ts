import { batched } from '../database/batch.js'
import { changing } from '../database/changes.js'
import type { Queries } from '../database/database.js'
import type { Change, Context } from './context.js'
import type { Mark } from './events.js'
import type { Lease } from './lease.js'

/** Reading stops at either. */
const MAX_OPEN = { entries: 1000, bytes: 32 * 1024 * 1024 }
/** Others wait for the change lock while a transaction lasts. */
const CHANGES_PER_TRANSACTION = 50

/** An event that has been received, and whose work is not yet durable. */
export interface Entry {
  /** From where a restart would receive it again. */
  resumeAt: Mark | undefined
  bytes: number
}

interface Job {
  change?: Change
  did?: string
  entry?: Entry
}

interface JournalParts {
  lease: Lease
  /** The latest event received. */
  latest(): Mark | undefined
  /** Nothing more can be written: the lease is lost, or the database is down. */
  broken(error: unknown): void
}

/**
 * Writes changes in the order given, each transaction with the cursor that it justifies. Events
 * finish out of order, so that cursor is the place just before the oldest one still open.
 */
export class Journal {
  readonly #context: Context
  readonly #parts: JournalParts
  readonly #open = new Set<Entry>()
  #bytes = 0

  constructor(context: Context, parts: JournalParts) {
    this.#context = context
    this.#parts = parts
  }

  /** From 0. At 1 it is full. */
  get load(): number {
    return Math.max(this.#open.size / MAX_OPEN.entries, this.#bytes / MAX_OPEN.bytes)
  }

  open(resumeAt: Mark | undefined, bytes = 0): Entry {
    const entry = { resumeAt, bytes }
    this.#open.add(entry)
    this.#bytes += bytes
    return entry
  }

  /** For an event that needs no write. */
  close(entry: Entry): void {
    if (this.#open.delete(entry)) this.#bytes -= entry.bytes
  }

  /** Closes the job's entry if it succeeds. An empty job renews the lease and saves the cursor. */
  async write(job: Job): Promise<void> {
    const failure = await this.#enqueue(job)
    if (failure) throw failure
  }

  /** Saves the cursor, and lets another process take over at once. */
  async finish(): Promise<void> {
    await this.#enqueue({})
    await this.#context.database.write((db) => this.#parts.lease.renew(db, this.#cursor([]), 0))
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
    const { signal } = this.#context
    const tryTo = (some: Job[]) => this.#commit(some).catch((error: unknown) => error)
    const failure = await tryTo(jobs)
    if (!failure || signal.aborted) return jobs.map(() => failure)
    const outage = await tryTo([])
    if (outage) this.#parts.broken(outage)
    const failures = []
    for (const job of jobs) failures.push(outage ?? (await tryTo([job])))
    return failures
  }

  async #commit(jobs: Job[]): Promise<void> {
    const { database, report, signal } = this.#context
    signal.throwIfAborted()
    const work = async (db: Queries) => {
      await this.#parts.lease.renew(db, this.#cursor(jobs))
      const skipped = []
      for (const { change } of jobs) skipped.push((await change?.(db)) ?? [])
      return skipped
    }
    const hasChange = jobs.some(({ change }) => change)
    const skipped = await (hasChange ? changing(database, work) : database.write(work))
    for (const [index, { entry, did }] of jobs.entries()) {
      if (entry) this.close(entry)
      for (const reason of skipped[index] ?? []) report.skip(reason, did)
    }
  }

  #cursor(finishing: Job[]): Mark | undefined {
    for (const entry of this.#open) {
      if (!finishing.some((job) => job.entry === entry)) return entry.resumeAt
    }
    return this.#parts.latest()
  }
}
