import { setImmediate as nextTurn } from 'node:timers/promises'
import type { DatabaseSyncInstance } from '@photostructure/sqlite'
import { unavailable } from '../../errors.js'
import { execWhenFree } from './driver.js'

const MAX_QUEUED = 4096
const LOCK_WAIT_MS = 2000

interface Queued {
  job: () => Promise<unknown>
  resolve: (result: never) => void
  reject: (error: unknown) => void
}

/**
 * Runs all the writes of one event-loop turn in one transaction, so they share one fsync.
 *
 * Jobs wait only for the synchronous driver, so a batch runs start to end in one run of
 * microtasks. No other request gets a turn in between, and none can read uncommitted rows.
 */
export class GroupCommit {
  readonly #sqlite: DatabaseSyncInstance
  #queue: Queued[] = []
  #draining: Promise<void> | undefined

  constructor(sqlite: DatabaseSyncInstance) {
    this.#sqlite = sqlite
  }

  run<T>(job: () => Promise<T>): Promise<T> {
    if (this.#queue.length >= MAX_QUEUED) return Promise.reject(unavailable('overloaded'))
    return new Promise<T>((resolve, reject) => {
      this.#queue.push({ job, resolve, reject })
      this.#draining ??= this.#drain()
    })
  }

  async idle(): Promise<void> {
    await this.#draining
  }

  async #drain(): Promise<void> {
    while (this.#queue.length > 0) {
      await nextTurn()
      const lockError = await execWhenFree(this.#sqlite, 'begin immediate', LOCK_WAIT_MS).catch(
        (error) => unavailable('store_unavailable', error),
      )
      const batch = this.#queue
      this.#queue = []
      if (lockError) for (const { reject } of batch) reject(lockError)
      else await this.#commit(batch)
    }
    this.#draining = undefined
  }

  async #commit(batch: Queued[]): Promise<void> {
    const results: unknown[] = []
    try {
      for (const { job } of batch) results.push(await job())
      this.#sqlite.exec('commit')
    } catch (error) {
      if (this.#sqlite.isTransaction) this.#sqlite.exec('rollback')
      const [culprit] = batch.splice(results.length, 1)
      if (culprit) {
        // The others did nothing wrong, and go into the next batch.
        culprit.reject(error)
        this.#queue.unshift(...batch)
      } else {
        for (const { reject } of batch) reject(unavailable('store_unavailable', error))
      }
      return
    }
    for (const [index, { resolve }] of batch.entries()) resolve(results[index] as never)
  }
}
