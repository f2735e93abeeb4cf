import { setImmediate as nextTurn } from 'node:timers/promises'
import type { Queries } from '../database/database.js'
import { sleepUnlessAborted } from '../lib/repeat.js'
import type { Context, SkipReason } from './context.js'
import { FairQueue } from './scheduler.js'
import { INDEXER_TIMING } from './timing.js'

/**
 * The most records in one queued database write. A larger commit or repository is split into
 * several writes, so that other accounts' writes can run in between.
 */
export const RECORDS_PER_CHANGE = 25
/**
 * Several queued database writes share one transaction. Once they have written this many records,
 * no more writes are added and the transaction commits.
 */
const COST_PER_TRANSACTION = 50

/**
 * A function that writes to the database inside a transaction. All network calls and checks are
 * done before it is created. It must be safe to run twice, because a failed transaction is retried.
 * It may return one reason for each record or event that it did not store.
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
 * Runs the indexer's database writes in short transactions, because all other writes must wait
 * while one is open. One account's writes run in order. An account with many waiting writes does
 * not hold up an account with few.
 */
export class Writer {
  readonly #context: Context
  readonly #assertMayWrite: ((db: Queries) => Promise<void>) | undefined
  readonly #queue = new FairQueue<Job>()
  #draining: Promise<void> | undefined

  /** `assertMayWrite` is called at the start of each transaction, and can throw to abort it. */
  constructor(context: Context, assertMayWrite?: (db: Queries) => Promise<void>) {
    this.#context = context
    this.#assertMayWrite = assertMayWrite
  }

  /** The number of database writes that are queued and have not started. */
  get waitingCount(): number {
    return this.#queue.size
  }

  /**
   * Queues a database write, and resolves once it is committed. `did` is the account that caused
   * the write, and `cost` is the number of records in it. Both are used to order the queue fairly.
   */
  enqueueDatabaseWrite(change: Change, did?: string, cost = 1): Promise<void> {
    return new Promise((resolve, reject) => {
      this.#queue.enqueueJobInFairOrder(did ?? '', cost, { change, did, cost, resolve, reject })
      this.#draining ??= this.#writeUntilQueueIsEmpty()
    })
  }

  /** Resolves when no database write is queued or running. */
  async waitUntilIdle(): Promise<void> {
    await this.#draining
  }

  async #writeUntilQueueIsEmpty(): Promise<void> {
    // Wait for the next turn of the event loop, so that writes which are queued at the same moment
    // go into one transaction.
    await nextTurn()
    for (let first = this.#queue.dequeueNextJob(); first; first = this.#queue.dequeueNextJob()) {
      const jobs = [first]
      try {
        await this.#runJobsInOneTransaction(jobs, { mayAddJobs: true })
      } catch (error) {
        // Log the error here, because it would go unreported if all the retries below succeed.
        const { report, signal } = this.#context
        if (!signal.aborted) report.logFailure('debug', 'a transaction failed', error)
        // A single job may have failed the whole transaction. Retrying each job alone lets the
        // others succeed.
        await this.#retryJobsSeparately(jobs)
      }
      if (this.#queue.size > 0)
        await sleepUnlessAborted(INDEXER_TIMING.restMs, this.#context.signal)
    }
    this.#draining = undefined
  }

  /**
   * Retries each job in a transaction of its own. An empty transaction is tried first. If even that
   * fails, no write can succeed, so these jobs and all queued ones are rejected.
   */
  async #retryJobsSeparately(jobs: Job[]): Promise<void> {
    try {
      await this.#runJobsInOneTransaction([])
    } catch (outage) {
      for (const job of jobs) job.reject(outage)
      while (this.#queue.size > 0) this.#queue.dequeueNextJob()?.reject(outage)
      return
    }
    for (const job of jobs) await this.#runJobsInOneTransaction([job]).catch(job.reject)
  }

  /**
   * Runs the jobs in one transaction. If the `mayAddJobs` option is set, it also takes more jobs
   * from the queue while the transaction is still short. It appends those to the `jobs` array, so
   * that the caller can retry them if the transaction fails.
   */
  async #runJobsInOneTransaction(jobs: Job[], { mayAddJobs = false } = {}): Promise<void> {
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
        const next = mayAddJobs && hasRoom && job === jobs.at(-1) && this.#queue.dequeueNextJob()
        if (next) jobs.push(next)
      }
      return results
    })
    for (const [index, job] of jobs.entries()) {
      for (const reason of results[index] ?? []) report.countAndLogSkippedItem(reason, job.did)
      job.resolve()
    }
  }
}
