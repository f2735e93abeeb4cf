import type { Redis } from 'ioredis'
import {
  type IRateLimiterOptions,
  type RateLimiterAbstract,
  RateLimiterMemory,
  RateLimiterRedis,
  type RateLimiterRes,
} from 'rate-limiter-flexible'
import { boundedMap } from '../net/bounded-map.js'

const MAX_KEYS = 200_000

/** The library keeps every key until its window ends. This forgets the oldest past a bound. */
class BoundedMemory extends RateLimiterMemory {
  readonly #keys = boundedMap<string, true>(MAX_KEYS, (key) => this.delete(key))

  override async penalty(key: string, points?: number): Promise<RateLimiterRes> {
    const result = await super.penalty(key, points)
    if (result.isFirstInDuration) this.#keys.set(key, true)
    return result
  }
}

/** While Redis is away, each replica counts by itself: a limit is no reason for an outage. */
export function windowCounter(options: IRateLimiterOptions, redis?: Redis): RateLimiterAbstract {
  const memory = new BoundedMemory({ ...options, keyPrefix: '' })
  return redis
    ? new RateLimiterRedis({ ...options, storeClient: redis, insuranceLimiter: memory })
    : memory
}
