import { createBoundedMap } from './cache/bounded-map.js'
import { getSteadyTime, toEpochTime, toSteadyTime } from './clock.js'
import { RateLimitExceeded, type RatePolicy } from './errors.js'

const MAX_KEYS = 200_000
const MAX_REFUSED_KEYS = 10_000

/** One key's count in its current rate-limit window. */
export interface Window {
  used: number
  /** When the window ends, in epoch milliseconds. */
  resetAt: number
}

/** Where a rate limiter keeps its counts: in this process, or in a store that replicas share. */
export interface Counter {
  /** Adds uses to the key's window, and starts a window if there is none. The default is one use. */
  add(key: string, uses?: number): Window | Promise<Window>
  /** Returns the key's window, unless it has ended. */
  get(key: string): Window | undefined | Promise<Window | undefined>
}

/** A count in memory. `endsAt` is from `getSteadyTime`, so setting the clock back does not extend it. */
interface Count {
  used: number
  endsAt: number
}

/** Counts uses in memory, in fixed windows. Each key's window starts at its first use. */
export class WindowCounter implements Counter {
  readonly #lengthMs: number
  readonly #counts = createBoundedMap<string, Count>(MAX_KEYS)

  constructor(seconds: number) {
    this.#lengthMs = seconds * 1000
  }

  add(key: string, uses = 1): Window {
    let count = this.#findCurrentCount(key)
    if (!count) {
      count = { used: 0, endsAt: getSteadyTime() + this.#lengthMs }
      this.#counts.set(key, count)
    }
    count.used += uses
    return toWindow(count)
  }

  get(key: string): Window | undefined {
    const count = this.#findCurrentCount(key)
    return count && toWindow(count)
  }

  #findCurrentCount(key: string): Count | undefined {
    // `peek` leaves the eviction order alone, so a full map evicts the window that started first.
    const count = this.#counts.peek(key)
    return count && count.endsAt > getSteadyTime() ? count : undefined
  }
}

/** Copies a count, so that a caller that awaits the result does not see uses that are added later. */
function toWindow({ used, endsAt }: Count): Window {
  return { used, resetAt: toEpochTime(endsAt) }
}

/** Allows each key a limited number of uses in each window of time. */
export class RateLimiter {
  readonly #policy: RatePolicy
  readonly #counter: Counter | undefined
  /** For each key that this process has refused, when its window ends, by `getSteadyTime`. */
  readonly #refusedUntil = createBoundedMap<string, number>(MAX_REFUSED_KEYS)

  constructor(policy: RatePolicy, counter: Counter = new WindowCounter(policy.seconds)) {
    this.#policy = policy
    this.#counter = policy.limit > 0 ? counter : undefined
  }

  /** Counts one use without throwing. If it is over the limit, returns when the window ends. */
  async count(key: string): Promise<number | undefined> {
    const window = await this.#counter?.add(key)
    return window && window.used > this.#policy.limit ? window.resetAt : undefined
  }

  /** Counts one use, and rejects with `RateLimitExceeded` if it is over the limit. */
  async charge(key: string): Promise<void> {
    const window = await this.#counter?.add(key)
    if (window) this.#enforceLimit(key, window)
  }

  /** Counts one use and runs `job`. If the job fails, the use is refunded unless `hasCost()` is true. */
  async chargeFor<T>(key: string, job: () => Promise<T>, hasCost?: () => boolean): Promise<T> {
    try {
      await this.charge(key)
      return await job()
    } catch (error) {
      if (hasCost?.()) throw error
      // Refund only within the same window, or the next window would start at -1.
      const window = await this.#counter?.get(key)
      if (window?.used) await this.#counter?.add(key, -1)
      throw error
    }
  }

  /** Returns when the window ends if the key has no uses left. It counts nothing. */
  async peek(key: string): Promise<number | undefined> {
    const window = await this.#counter?.get(key)
    return window && window.used >= this.#policy.limit ? window.resetAt : undefined
  }

  /** Rejects with `RateLimitExceeded` if the key has no uses left. It counts nothing. */
  async check(key: string): Promise<void> {
    const resetAt = await this.peek(key)
    if (resetAt !== undefined) throw new RateLimitExceeded(this.#policy, resetAt)
  }

  /** Throws if this process has refused the key in the current window. It does not ask the counter. */
  readonly checkNotRefused = (key: string): void => {
    const endsAt = this.#refusedUntil.get(key)
    if (endsAt !== undefined && endsAt > getSteadyTime()) {
      throw new RateLimitExceeded(this.#policy, toEpochTime(endsAt))
    }
  }

  #enforceLimit(key: string, window: Window): void {
    if (window.used <= this.#policy.limit) return
    this.#refusedUntil.set(key, toSteadyTime(window.resetAt))
    throw new RateLimitExceeded(this.#policy, window.resetAt)
  }
}
