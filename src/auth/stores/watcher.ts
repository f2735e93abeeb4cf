import { SingleFlight } from '../../lib/cache/single-flight.js'
import { STALENESS_TIMING } from '../identity/caller-resolver.js'
import { type AuthStore, type Changes, callStore } from './store.js'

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

  /** `onPoll` receives the DIDs that have changed, or no `dids` if any of them may have. */
  constructor(store: AuthStore, onPoll: (changes: Changes) => void) {
    this.#store = store
    this.#onPoll = onPoll
  }

  get hasPolled(): boolean {
    return this.#cursor !== undefined
  }

  /** Returns whether the latest poll was too long ago for the caches to be trusted at `now`. */
  isBehind(now = performance.now()): boolean {
    return now - this.#polledAt > STALENESS_TIMING.maxMs
  }

  /** Resolves once a poll has succeeded that is recent enough for a request arriving now. */
  async catchUp(): Promise<void> {
    const arrivedAt = performance.now()
    // This is a loop because a poll that is already under way may have started too long ago.
    while (this.isBehind(arrivedAt)) await this.#polls.run('', () => this.#poll())
  }

  async #poll(): Promise<void> {
    const startedAt = performance.now()
    const changes = await callStore(async () => {
      const answer = await this.#store.changes(this.#cursor)
      return answer.cursor === this.#cursor ? { ...answer, dids: [] } : answer
    })
    this.#onPoll(changes)
    this.#cursor = changes.cursor
    this.#polledAt = startedAt
  }
}
