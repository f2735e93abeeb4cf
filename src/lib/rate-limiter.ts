import { boundedMap } from './cache/bounded-map.js'
import { RateLimitExceeded, type RatePolicy } from './errors.js'

const MAX_KEYS = 200_000

export interface Window {
  used: number
  /** Epoch milliseconds. */
  resetAt: number
}

export interface Counter {
  add(key: string, uses?: number): Window | Promise<Window>
  get(key: string): Window | undefined | Promise<Window | undefined>
}

/** Counts per key in fixed windows, each starting at the key's first use. */
export class WindowCounter implements Counter {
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

/** Allows each key so many uses in a window. */
export class RateLimiter {
  readonly #policy: RatePolicy
  readonly #counter: Counter | undefined
  readonly #spentUntil = boundedMap<string, number>(10_000)

  constructor(policy: RatePolicy, counter: Counter = new WindowCounter(policy.seconds)) {
    this.#policy = policy
    this.#counter = policy.limit > 0 ? counter : undefined
  }

  /** Counts one use. Returns when the window ends, if that use was over the limit. */
  async count(key: string): Promise<number | undefined> {
    const window = await this.#counter?.add(key)
    return window && window.used > this.#policy.limit ? window.resetAt : undefined
  }

  /** Counts one use, and rejects if it is over the limit. */
  async charge(key: string): Promise<void> {
    await this.chargeAtOnce(key)
  }

  /** As `charge`, but only Redis has to be waited for: otherwise it returns or throws at once. */
  chargeAtOnce(key: string): Promise<void> | undefined {
    const window = this.#counter?.add(key)
    if (window instanceof Promise) return window.then((counted) => this.#judge(key, counted))
    if (window) this.#judge(key, window)
    return undefined
  }

  /** Charges for the job. A failed one is free, unless it `hasCost` something all the same. */
  async chargeFor<T>(key: string, job: () => Promise<T>, hasCost?: () => boolean): Promise<T> {
    try {
      await this.charge(key)
      return await job()
    } catch (error) {
      if (hasCost?.()) throw error
      // After the window has ended, a refund would be a gift to the next one.
      if ((await this.#counter?.get(key))?.used) await this.#counter?.add(key, -1)
      throw error
    }
  }

  /** Counts nothing. Returns when the window ends, if the next use would be over the limit. */
  async peek(key: string): Promise<number | undefined> {
    const window = await this.#counter?.get(key)
    return window && window.used >= this.#policy.limit ? window.resetAt : undefined
  }

  /** Throws if nothing is left, without counting. */
  async check(key: string): Promise<void> {
    const resetAt = await this.peek(key)
    if (resetAt !== undefined) throw new RateLimitExceeded(this.#policy, resetAt)
  }

  /** Throws if this process has refused the key in this window. Costs no round trip. */
  readonly checkKnown = (key: string): void => {
    const resetAt = this.#spentUntil.get(key) ?? 0
    if (resetAt > Date.now()) throw new RateLimitExceeded(this.#policy, resetAt)
  }

  #judge(key: string, { used, resetAt }: Window): void {
    if (used <= this.#policy.limit) return
    this.#spentUntil.set(key, resetAt)
    throw new RateLimitExceeded(this.#policy, resetAt)
  }
}
