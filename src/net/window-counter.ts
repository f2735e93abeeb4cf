import { boundedMap } from './bounded-map.js'

const MAX_KEYS = 200_000

export interface Window {
  used: number
  /** Epoch milliseconds. */
  resetAt: number
}

/** Counts per key in fixed windows, each starting at the key's first use. */
export class WindowCounter {
  readonly #ms: number
  readonly #windows = boundedMap<string, Window>(MAX_KEYS)

  constructor(seconds: number) {
    this.#ms = seconds * 1000
  }

  add(key: string, uses = 1): Window {
    let window = this.get(key)
    if (!window) {
      window = { used: 0, resetAt: Date.now() + this.#ms }
      this.#windows.set(key, window)
    }
    window.used += uses
    return window
  }

  get(key: string): Window | undefined {
    // The oldest window is the one to forget, so reading one does not count as a use.
    const window = this.#windows.peek(key)
    return window && window.resetAt > Date.now() ? window : undefined
  }
}
