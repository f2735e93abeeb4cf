import { MAX_STALENESS_MS } from '../identity/store.js'
import type { AuthStore, Changes } from './store.js'

/** Keeps this process's caches in step with the store. It polls only while requests come. */
export class StoreWatch {
  readonly #store: AuthStore
  readonly #onPoll: (changes: Changes) => void
  #cursor: number | undefined
  #polledAt = Number.NEGATIVE_INFINITY
  #polling: Promise<void> | undefined

  /** `onPoll` gets no `dids` if anything may have changed. */
  constructor(store: AuthStore, onPoll: (changes: Changes) => void) {
    this.#store = store
    this.#onPoll = onPoll
  }

  /** Whether the latest poll is too old to answer from. */
  get isBehind(): boolean {
    return performance.now() - this.#polledAt > MAX_STALENESS_MS
  }

  async catchUp(): Promise<void> {
    const arrivedAt = performance.now()
    // A poll that is under way may itself have begun too long ago.
    while (arrivedAt - this.#polledAt > MAX_STALENESS_MS) {
      this.#polling ??= this.#poll().finally(() => {
        this.#polling = undefined
      })
      await this.#polling
    }
  }

  async #poll(): Promise<void> {
    const startedAt = performance.now()
    const changes = await this.#store.changes(this.#cursor)
    this.#onPoll(changes.cursor === this.#cursor ? { ...changes, dids: [] } : changes)
    this.#cursor = changes.cursor
    this.#polledAt = startedAt
  }
}
