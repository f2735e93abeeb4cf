import type { Redis } from 'ioredis'
import type { RateLimiterAbstract } from 'rate-limiter-flexible'
import { XrpcError } from '../errors.js'
import { boundedMap } from '../net/bounded-map.js'
import { windowCounter } from './counters.js'

export interface Policy {
  name: string
  /** 0 is off. */
  limit: number
  seconds: number
}

export class RateLimitExceeded extends XrpcError {
  readonly policy: string

  constructor({ name, limit, seconds }: Policy, resetAt: number) {
    const wait = Math.max(1, Math.ceil((resetAt - Date.now()) / 1000))
    super(429, 'RateLimitExceeded', `Rate limit exceeded; try again in ${wait} s`, {
      reason: `rate_limit_${name}`,
      headers: {
        'retry-after': wait,
        'ratelimit-limit': limit,
        'ratelimit-remaining': 0,
        'ratelimit-reset': Math.ceil(resetAt / 1000),
        'ratelimit-policy': `${limit};w=${seconds}`,
      },
    })
    this.policy = name
  }
}

/** Counts per key in fixed windows, each starting at the key's first use. */
export class RateLimiter {
  readonly #policy: Policy
  readonly #counter: RateLimiterAbstract | undefined
  readonly #spentUntil = boundedMap<string, number>(10_000)

  constructor(policy: Policy, redis?: Redis) {
    const { name, limit, seconds } = policy
    const options = { keyPrefix: `limit:${name}`, points: limit, duration: seconds }
    this.#policy = policy
    this.#counter = limit > 0 ? windowCounter(options, redis) : undefined
  }

  /** Counts one use. Returns when the window ends, if that use was over the limit. */
  async count(key: string): Promise<number | undefined> {
    const used = await this.#counter?.penalty(key)
    if (used && used.consumedPoints > this.#policy.limit) return Date.now() + used.msBeforeNext
    return undefined
  }

  async charge(key: string): Promise<void> {
    const resetAt = await this.count(key)
    if (resetAt === undefined) return
    this.#spentUntil.set(key, resetAt)
    throw new RateLimitExceeded(this.#policy, resetAt)
  }

  /** Charges for the job. A failed one is free, unless it `hasCost` something all the same. */
  async chargeFor<T>(key: string, job: () => Promise<T>, hasCost?: () => boolean): Promise<T> {
    try {
      await this.charge(key)
      return await job()
    } catch (error) {
      if (hasCost?.()) throw error
      // After the window has ended, a refund would be a gift to the next one.
      if ((await this.#counter?.get(key))?.consumedPoints) await this.#counter?.reward(key)
      throw error
    }
  }

  /** Counts nothing. Returns when the window ends, if the next use would be over the limit. */
  async peek(key: string): Promise<number | undefined> {
    const used = await this.#counter?.get(key)
    if (!used || used.consumedPoints < this.#policy.limit) return undefined
    return Date.now() + used.msBeforeNext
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
}
