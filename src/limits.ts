import { createRequire } from 'node:module'
import type { Redis } from 'ioredis'
import type { RateLimiterRedis, RateLimiterRes } from 'rate-limiter-flexible'
import { createAuthFailureRateLimiter } from './auth/policy/failure-limit.js'
import { isProgrammingError } from './database/database.js'
import type { RatePolicy } from './lib/errors.js'
import { type Counter, RateLimiter, type Window, WindowCounter } from './lib/rate-limiter.js'

/** The server's rate limiters, by name. */
export type Limits = ReturnType<typeof createRateLimiters>

/**
 * Creates the server's rate limiters. If `redis` is given, all server processes share their counts
 * through it.
 */
export function createRateLimiters(
  limits: Record<'reads' | 'writes' | 'creates' | 'uploads' | 'authFailures', number>,
  redis: Redis | undefined,
) {
  function createLimiter(name: string, limit: number, seconds = 60): RateLimiter {
    const policy = { name, limit, seconds }
    return new RateLimiter(policy, redis && createRedisCounterWithLocalFallback(policy, redis))
  }
  // A PDS limits the calls from one IP address, by default to 3,000 in 5 minutes. This server calls
  // its PDS on behalf of all users from one address. Each user therefore gets a much smaller limit,
  // so that one user cannot use up the PDS's limit for everyone.
  const pdsCallsPerCaller = limits.writes === 0 ? 0 : Math.max(100, 3 * limits.writes)
  return {
    reads: createLimiter('reads', limits.reads),
    writes: createLimiter('writes', limits.writes),
    revokes: createLimiter('revokes', limits.writes),
    creates: createLimiter('creates', limits.creates, 3600),
    pdsCalls: createLimiter('pds_calls', pdsCallsPerCaller, 300),
    uploads: createLimiter('uploads', limits.uploads, 86_400),
    authFailures: createAuthFailureRateLimiter(createLimiter('auth_failures', limits.authFailures)),
  }
}

/**
 * Creates a rate-limit counter that is kept in Redis. Whenever Redis fails, the counter falls back
 * to this process's memory, so that a Redis outage does not fail requests.
 */
function createRedisCounterWithLocalFallback(policy: RatePolicy, redis: Redis): Counter {
  const shared = createRedisLimiter(policy, redis)
  const local = new WindowCounter(policy.seconds)
  return {
    async addUsesToCurrentWindow(key, uses = 1) {
      try {
        return toRateLimitWindow(await shared.penalty(key, uses))
      } catch (error) {
        if (isProgrammingError(error)) throw error
        return local.addUsesToCurrentWindow(key, uses)
      }
    },
    async get(key) {
      try {
        const count = await shared.get(key)
        return count ? toRateLimitWindow(count) : undefined
      } catch (error) {
        if (isProgrammingError(error)) throw error
        return local.get(key)
      }
    },
  }
}

/**
 * Runs each Redis command that rate limiting needs, and rejects if Redis refuses one. The test key
 * that this creates expires after one second.
 */
export async function assertRedisSupportsRateLimits(redis: Redis): Promise<void> {
  const limiter = createRedisLimiter({ name: 'trial', limit: 1, seconds: 1 }, redis)
  // `penalty` is called twice because it uses two Redis commands: the first call sends a Lua script
  // with EVAL, and later calls run that script with EVALSHA.
  await limiter.penalty('trial')
  await limiter.penalty('trial')
  await limiter.get('trial')
}

function createRedisLimiter({ name, limit, seconds }: RatePolicy, redis: Redis): RateLimiterRedis {
  // The library is loaded only here, so that a server without Redis starts sooner.
  const library = createRequire(import.meta.url)('rate-limiter-flexible')
  return new library.RateLimiterRedis({
    keyPrefix: `limit:${name}`,
    points: limit,
    duration: seconds,
    storeClient: redis,
  })
}

function toRateLimitWindow({ consumedPoints, msBeforeNext }: RateLimiterRes): Window {
  return { used: consumedPoints, resetAt: Date.now() + msBeforeNext }
}
