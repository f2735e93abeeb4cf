import { createRequire } from 'node:module'
import type { Redis } from 'ioredis'
import type { RateLimiterRedis, RateLimiterRes } from 'rate-limiter-flexible'
import type { RatePolicy } from '../errors.js'
import { type Window, WindowCounter } from '../net/window-counter.js'

export interface Counter {
  add(key: string, uses?: number): Window | Promise<Window>
  get(key: string): Window | undefined | Promise<Window | undefined>
}

/** While Redis is away, each replica counts by itself: a limit is no reason for an outage. */
export function windowCounter({ name, limit, seconds }: RatePolicy, redis?: Redis): Counter {
  const memory = new WindowCounter(seconds)
  if (!redis) return memory
  // Loaded here, so that the auth plugin by itself loads nothing for Redis.
  const library = createRequire(import.meta.url)('rate-limiter-flexible')
  const options = {
    keyPrefix: `limit:${name}`,
    points: limit,
    duration: seconds,
    storeClient: redis,
  }
  const shared: RateLimiterRedis = new library.RateLimiterRedis(options)
  return {
    add: (key, uses = 1) => shared.penalty(key, uses).then(windowOf, () => memory.add(key, uses)),
    get: (key) =>
      shared.get(key).then(
        (count) => (count ? windowOf(count) : undefined),
        () => memory.get(key),
      ),
  }
}

function windowOf({ consumedPoints, msBeforeNext }: RateLimiterRes): Window {
  return { used: consumedPoints, resetAt: Date.now() + msBeforeNext }
}
