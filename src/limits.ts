import { createRequire } from 'node:module'
import type { Redis } from 'ioredis'
import type { RateLimiterRedis, RateLimiterRes } from 'rate-limiter-flexible'
import { failureLimit } from './auth/policy/failure-limit.js'
import type { RatePolicy } from './lib/errors.js'
import { type Counter, RateLimiter, type Window, WindowCounter } from './lib/rate-limiter.js'

export type Limits = ReturnType<typeof createLimits>

/** The server's rate limits. Replicas share them through Redis, if there is one. */
export function createLimits(
  limits: Record<'reads' | 'writes' | 'creates' | 'uploads' | 'authFailures', number>,
  redis: Redis | undefined,
) {
  function limiter(name: string, limit: number, seconds = 60): RateLimiter {
    const policy = { name, limit, seconds }
    return new RateLimiter(policy, redis && redisCounter(policy, redis))
  }
  return {
    reads: limiter('reads', limits.reads),
    writes: limiter('writes', limits.writes),
    revokes: limiter('revokes', limits.writes),
    creates: limiter('creates', limits.creates, 3600),
    // The reference PDS takes 3,000 calls in 5 minutes from one address, and 1,000 uploads a day.
    pdsCalls: limiter('pds_calls', limits.writes && Math.max(100, 3 * limits.writes), 300),
    uploads: limiter('uploads', limits.uploads, 86_400),
    authFailures: failureLimit(limiter('auth_failures', limits.authFailures)),
  }
}

/** While Redis is away, each replica counts by itself: a limit is no reason for an outage. */
function redisCounter({ name, limit, seconds }: RatePolicy, redis: Redis): Counter {
  const memory = new WindowCounter(seconds)
  // Loaded here, so that a server without Redis starts sooner.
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
