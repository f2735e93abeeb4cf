import { setImmediate as nextTurn } from 'node:timers/promises'
import type { Queries } from '../database/database.js'
import { pause } from '../lib/repeat.js'
import type { Context, SkipReason } from './context.js'
import { FairQueue } from './scheduler.js'
import { INDEXER_TIMING } from './timing.js'

/** Larger work is split into changes of this many records, so that other work can go in between. */
export const RECORDS_PER_CHANGE = 25
/** A transaction starts no further change once its changes have cost this much. */
const COST_PER_TRANSACTION = 50

/**
 * A write for which everything has been fetched and checked. It runs inside a transaction, may be
 * run twice, and returns a reason for each thing that it skipped.
 */
export type Change = (db: Queries) => Promise<SkipReason[] | undefined> | Promise<void>

interface Job {
  change: Change
  did: string | undefined
  cost: number
  resolve(): void
  reject(error: unknown): void
}

/**
 * Writes the indexer's changes in short transactions, because every other writer waits while one
 * lasts. Each account's changes are written in order, and accounts take fair turns.
 */
export class Writer {
  readonly #context: Context
  readonly #assertMayWrite: ((db: Queries) => Promise<void>) | undefined
  readonly #queue = new FairQueue<Job>()
  #draining: Promise<void> | undefined

  /** `assertMayWrite` runs first in each transaction, and throws to prevent it. */
  constructor(context: Context, assertMayWrite?: (db: Queries) => Promise<void>) {
    this.#context = context
    this.#assertMayWrite = assertMayWrite
  }

  /** How many changes wait for their turn. */
  get waitingCount(): number {
    return this.#queue.size
  }

  /** Resolves once the change is durable. `did` caused it, and `cost` is its number of records. */
  write(change: Change, did?: string, cost = 1): Promise<void> {
    return new Promise((resolve, reject) => {
      this.#queue.push(did ?? '', cost, { change, did, cost, resolve, reject })
      this.#draining ??= this.#drain()
    })
  }

  /** Resolves when no change is waiting or being written. */
  async waitUntilIdle(): Promise<void> {
    await this.#draining
  }

  async #drain(): Promise<void> {
    // Changes that arrive together share a transaction.
    await nextTurn()
    for (let first = this.#queue.shift(); first; first = this.#queue.shift()) {
      const jobs = [first]
      try {
        await this.#commit(jobs, { mayAddJobs: true })
      } catch (error) {
        // The retries may all succeed, and then nothing else would report this error.
        const { report, signal } = this.#context
        if (!signal.aborted) report.logFailure('debug', 'a transaction failed', error)
        // One of the changes may be at fault. The retries report each error to its own caller.
        await this.#retrySeparately(jobs)
      }
      if (this.#queue.size > 0) await pause(INDEXER_TIMING.restMs, this.#context.signal)
    }
    this.#draining = undefined
  }

  /**
   * Gives each job a transaction of its own. If even an empty one fails, every waiting job fails.
   */
  async #retrySeparately(jobs: Job[]): Promise<void> {
    try {
      await this.#commit([])
    } catch (outage) {
      for (const job of jobs) job.reject(outage)
      while (this.#queue.size > 0) this.#queue.shift()?.reject(outage)
      return
    }
    for (const job of jobs) await this.#commit([job]).catch(job.reject)
  }

  /** Runs the jobs in one transaction. Jobs that it takes from the queue are appended to `jobs`. */
  async #commit(jobs: Job[], { mayAddJobs = false } = {}): Promise<void> {
    const { database, report, signal } = this.#context
    signal.throwIfAborted()
    const results = await database.writeExclusive(async (db) => {
      const endsAt = performance.now() + INDEXER_TIMING.turnMs
      await this.#assertMayWrite?.(db)
      const results = []
      let cost = 0
      for (const job of jobs) {
        results.push(await job.change(db))
        cost += job.cost
        const hasRoom = cost < COST_PER_TRANSACTION && performance.now() < endsAt
        const next = mayAddJobs && hasRoom && job === jobs.at(-1) && this.#queue.shift()
        if (next) jobs.push(next)
      }
      return results
    })
    for (const [index, job] of jobs.entries()) {
      for (const reason of results[index] ?? []) report.countSkip(reason, job.did)
      job.resolve()
    }
  }
}
