import { createBoundedMap } from './cache/bounded-map.js'
import {
  convertEpochToForwardOnlyTime,
  convertForwardOnlyToEpochTime,
  getForwardOnlyTime,
} from './clock.js'
import { RateLimitExceeded, type RatePolicy } from './errors.js'

const MAX_KEYS = 200_000
const MAX_REFUSED_KEYS = 10_000

/** How many uses one key, such as a client's address, has made in its rate-limit window. */
export interface Window {
  used: number
  /** When the window ends, in epoch milliseconds. */
  resetAt: number
}

/** Where a rate limiter keeps its counts: in this process, or in a store that replicas share. */
export interface Counter {
  /**
   * Adds the given number of uses, by default 1, to the key's rate-limit count. Returns the new
   * count and the time when it resets. A new time window is started if the key has no current one.
   */
  addUsesToCurrentWindow(key: string, uses?: number): Window | Promise<Window>
  /** Returns the key's count in its current time window, or undefined if it has no such window. */
  get(key: string): Window | undefined | Promise<Window | undefined>
}

/**
 * The uses counted in one rate-limit window, as kept in memory. The window's end time is on a clock
 * that never goes back (`getForwardOnlyTime`), so setting the system clock back does not extend the
 * window.
 */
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

  addUsesToCurrentWindow(key: string, uses = 1): Window {
    let count = this.#findCountInUnexpiredWindow(key)
    if (!count) {
      count = { used: 0, endsAt: getForwardOnlyTime() + this.#lengthMs }
      this.#counts.set(key, count)
    }
    count.used += uses
    return toRateLimitWindow(count)
  }

  get(key: string): Window | undefined {
    const count = this.#findCountInUnexpiredWindow(key)
    return count && toRateLimitWindow(count)
  }

  #findCountInUnexpiredWindow(key: string): Count | undefined {
    // Unlike `get`, `peek` does not mark the entry as recently used. When the map is full, it
    // therefore evicts the count whose time window started first.
    const count = this.#counts.peek(key)
    return count && count.endsAt > getForwardOnlyTime() ? count : undefined
  }
}

/**
 * Converts a stored rate-limit count to a new `Window` object. The result is a snapshot, so a
 * caller that awaits it does not see uses that other requests add in the meantime.
 */
function toRateLimitWindow({ used, endsAt }: Count): Window {
  return { used, resetAt: convertForwardOnlyToEpochTime(endsAt) }
}

/** Allows each key a limited number of uses in each window of time. */
export class RateLimiter {
  readonly #policy: RatePolicy
  readonly #counter: Counter | undefined
  /**
   * For each key that this process has refused for exceeding the rate limit, the time when the
   * key's rate-limit window ends. The time is on this process's clock that never goes back.
   */
  readonly #refusedUntil = createBoundedMap<string, number>(MAX_REFUSED_KEYS)

  constructor(policy: RatePolicy, counter: Counter = new WindowCounter(policy.seconds)) {
    this.#policy = policy
    this.#counter = policy.limit > 0 ? counter : undefined
  }

  /**
   * Counts one use of the key. If the key is now over its rate limit, returns the epoch time when
   * the limit resets, and does not throw. Otherwise returns undefined.
   */
  async countUseAndGetResetTimeIfOverLimit(key: string): Promise<number | undefined> {
    const window = await this.#counter?.addUsesToCurrentWindow(key)
    return window && window.used > this.#policy.limit ? window.resetAt : undefined
  }

  /** Counts one use of the key, and rejects with `RateLimitExceeded` if that exceeds the limit. */
  async countUseOrThrow(key: string): Promise<void> {
    const window = await this.#counter?.addUsesToCurrentWindow(key)
    if (window) this.#recordRefusalAndThrowIfOverLimit(key, window)
  }

  /**
   * Counts one use against the key's rate limit, and then runs the job. If the limit is exceeded or
   * the job fails, the use is subtracted again, unless the optional `hasCost` callback returns true
   * to say that the failed attempt should still count.
   */
  async runRateLimitedAndRefundOnError<T>(
    key: string,
    job: () => Promise<T>,
    hasCost?: () => boolean,
  ): Promise<T> {
    try {
      await this.countUseOrThrow(key)
      return await job()
    } catch (error) {
      if (hasCost?.()) throw error
      // The failed attempt is subtracted from the rate-limit count only if that count is not zero.
      // The time window in which the attempt was counted may have ended, and subtracting then would
      // start the next window at -1.
      const window = await this.#counter?.get(key)
      if (window?.used) await this.#counter?.addUsesToCurrentWindow(key, -1)
      throw error
    }
  }

  /**
   * If the key has used up its rate limit, returns the epoch time when the limit resets. Otherwise
   * returns undefined. The call does not count as a use.
   */
  async getResetTimeIfExhausted(key: string): Promise<number | undefined> {
    const window = await this.#counter?.get(key)
    return window && window.used >= this.#policy.limit ? window.resetAt : undefined
  }

  /** Rejects with `RateLimitExceeded` if the key has no uses left. The call is not a use itself. */
  async throwIfRateLimitIsExhausted(key: string): Promise<void> {
    const resetAt = await this.getResetTimeIfExhausted(key)
    if (resetAt !== undefined) throw new RateLimitExceeded(this.#policy, resetAt)
  }

  /**
   * Throws `RateLimitExceeded` if this process has already refused the key in the current
   * rate-limit window. The check reads only memory, and never queries a shared store.
   */
  readonly throwIfAlreadyRateLimited = (key: string): void => {
    const endsAt = this.#refusedUntil.get(key)
    if (endsAt !== undefined && endsAt > getForwardOnlyTime()) {
      throw new RateLimitExceeded(this.#policy, convertForwardOnlyToEpochTime(endsAt))
    }
  }

  #recordRefusalAndThrowIfOverLimit(key: string, window: Window): void {
    if (window.used <= this.#policy.limit) return
    this.#refusedUntil.set(key, convertEpochToForwardOnlyTime(window.resetAt))
    throw new RateLimitExceeded(this.#policy, window.resetAt)
  }
}
