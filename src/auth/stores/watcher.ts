import { SingleFlight } from '../../lib/cache/single-flight.js'
import { STALENESS_TIMING } from '../identity/caller-resolver.js'
import { type AuthStore, type Changes, callStoreMappingErrorsTo503 } from './store.js'

/**
 * Polls the store for changes that other processes have made, so that this one can drop outdated
 * cache entries. Requests drive the polling, so an idle process leaves the store alone.
 */
export class StoreWatcher {
  readonly #store: AuthStore
  readonly #onPoll: (changes: Changes) => void
  readonly #polls = new SingleFlight<void>()
  #cursor: number | undefined
  #polledAt = Number.NEGATIVE_INFINITY

  /**
   * The `onPoll` callback is called after each poll of the store. In the callback's argument, the
   * `dids` field lists the DIDs that have changed, and is undefined if any DID may have changed.
   */
  constructor(store: AuthStore, onPoll: (changes: Changes) => void) {
    this.#store = store
    this.#onPoll = onPoll
  }

  get hasPolled(): boolean {
    return this.#cursor !== undefined
  }

  /**
   * Returns whether the last poll of the store for changes was so long ago that this process's
   * caches may be out of date.
   */
  isPollOverdue(now = performance.now()): boolean {
    return now - this.#polledAt > STALENESS_TIMING.maxMs
  }

  /**
   * Polls the store for changes, unless the latest poll is recent enough. Await it before reading
   * this process's caches for a request, so that outdated entries have been dropped.
   */
  async pollIfOverdue(): Promise<void> {
    const arrivedAt = performance.now()
    // Concurrent requests share one poll. A poll that was already under way may have started too
    // long ago for this request, in which case the loop polls again.
    while (this.isPollOverdue(arrivedAt))
      await this.#polls.startOrJoinLoad('', () => this.#pollStoreForChanges())
  }

  async #pollStoreForChanges(): Promise<void> {
    const startedAt = performance.now()
    const changes = await callStoreMappingErrorsTo503(async () => {
      const answer = await this.#store.changes(this.#cursor)
      return answer.cursor === this.#cursor ? { ...answer, dids: [] } : answer
    })
    this.#onPoll(changes)
    this.#cursor = changes.cursor
    this.#polledAt = startedAt
  }
}
