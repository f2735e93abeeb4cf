import { setImmediate as nextTurn } from 'node:timers/promises'
import type { DatabaseSyncInstance } from '@photostructure/sqlite'
import { createUnavailableError } from '../../lib/errors.js'
import { wrapIn503UnlessProgrammingError } from '../database.js'
import { execWhenUnlocked } from './driver.js'

/** How long each kind of operation waits while another process has the SQLite database locked. */
export const SQLITE_TIMING = {
  openWaitMs: 5000,
  /**
   * How long to wait for the database's lock before a migration. The wait is long because the
   * process that holds the lock may be migrating a large database itself.
   */
  upgradeWaitMs: 120_000,
  writeWaitMs: 2000,
}

const MAX_QUEUED_WRITES = 4096

interface QueuedWrite {
  job: () => Promise<unknown>
  resolve: (result: never) => void
  reject: (error: unknown) => void
}

/**
 * Runs all the write jobs that were queued in one turn of the event loop in a single transaction,
 * so that they share one fsync.
 *
 * Reads use the same connection, but never see uncommitted rows. A job awaits only SQLite queries,
 * which are synchronous, so the whole transaction ends before the event loop can serve another
 * request.
 */
export class GroupCommit {
  readonly #sqlite: DatabaseSyncInstance
  readonly #onError: ((error: unknown) => void) | undefined
  #queue: QueuedWrite[] = []
  #draining: Promise<void> | undefined

  /** `onError` is called with the error whenever a queued write or a commit fails. */
  constructor(sqlite: DatabaseSyncInstance, onError?: (error: unknown) => void) {
    this.#sqlite = sqlite
    this.#onError = onError
  }

  /** Queues a job, and resolves to its result once its transaction is committed. */
  enqueueWrite<T>(job: () => Promise<T>): Promise<T> {
    if (this.#queue.length >= MAX_QUEUED_WRITES)
      return Promise.reject(createUnavailableError('overloaded'))
    return new Promise<T>((resolve, reject) => {
      this.#queue.push({ job, resolve, reject })
      this.#draining ??= this.#drainQueue()
    })
  }

  /** Resolves when every queued job has been committed or has failed. */
  async waitUntilIdle(): Promise<void> {
    await this.#draining
  }

  async #drainQueue(): Promise<void> {
    while (this.#queue.length > 0) {
      await nextTurn()
      try {
        await execWhenUnlocked(this.#sqlite, 'begin immediate', SQLITE_TIMING.writeWaitMs)
        await this.#runWritesAndCommit(this.#queue.splice(0))
      } catch (error) {
        this.#onError?.(error)
        for (const { reject } of this.#queue.splice(0))
          reject(wrapIn503UnlessProgrammingError(error))
      }
    }
    this.#draining = undefined
  }

  async #runWritesAndCommit(batch: QueuedWrite[]): Promise<void> {
    const results: unknown[] = []
    try {
      for (const { job } of batch) results.push(await job())
      this.#sqlite.exec('commit')
    } catch (error) {
      this.#onError?.(error)
      const [failedWrite] = batch.splice(results.length, 1)
      if (failedWrite) {
        // Only the job that threw fails. The others are rolled back, and run again in the next
        // batch.
        failedWrite.reject(error)
        this.#queue.unshift(...batch)
      } else {
        for (const { reject } of batch) reject(wrapIn503UnlessProgrammingError(error))
      }
      if (this.#sqlite.isTransaction) this.#sqlite.exec('rollback')
      return
    }
    for (const [index, { resolve }] of batch.entries()) resolve(results[index] as never)
  }
}
