import { createRequire } from 'node:module'
import type { Redis } from 'ioredis'
import type { RateLimiterRedis, RateLimiterRes } from 'rate-limiter-flexible'
import { createFailureLimit } from './auth/policy/failure-limit.js'
import { isProgrammingError } from './database/database.js'
import type { RatePolicy } from './lib/errors.js'
import { type Counter, RateLimiter, type Window, WindowCounter } from './lib/rate-limiter.js'

/** The server's rate limiters, by name. */
export type Limits = ReturnType<typeof createLimits>

/** Creates the server's rate limiters. Replicas share their counts through Redis, if there is one. */
export function createLimits(
  limits: Record<'reads' | 'writes' | 'creates' | 'uploads' | 'authFailures', number>,
  redis: Redis | undefined,
) {
  function createLimiter(name: string, limit: number, seconds = 60): RateLimiter {
    const policy = { name, limit, seconds }
    return new RateLimiter(policy, redis && createRedisCounter(policy, redis))
  }
  // All of this server's calls to its PDS share that PDS's limit for one address, which by default
  // is 3,000 in 5 minutes. Each caller may therefore use only a part of it.
  const pdsCallsPerCaller = limits.writes === 0 ? 0 : Math.max(100, 3 * limits.writes)
  return {
    reads: createLimiter('reads', limits.reads),
    writes: createLimiter('writes', limits.writes),
    revokes: createLimiter('revokes', limits.writes),
    creates: createLimiter('creates', limits.creates, 3600),
    pdsCalls: createLimiter('pds_calls', pdsCallsPerCaller, 300),
    uploads: createLimiter('uploads', limits.uploads, 86_400),
    authFailures: createFailureLimit(createLimiter('auth_failures', limits.authFailures)),
  }
}

/** Creates a counter in Redis. While Redis fails, it counts in this process, so requests still pass. */
function createRedisCounter(policy: RatePolicy, redis: Redis): Counter {
  const shared = createRedisLimiter(policy, redis)
  const local = new WindowCounter(policy.seconds)
  return {
    async add(key, uses = 1) {
      try {
        return toWindow(await shared.penalty(key, uses))
      } catch (error) {
        if (isProgrammingError(error)) throw error
        return local.add(key, uses)
      }
    },
    async get(key) {
      try {
        const count = await shared.get(key)
        return count ? toWindow(count) : undefined
      } catch (error) {
        if (isProgrammingError(error)) throw error
        return local.get(key)
      }
    },
  }
}

/** Rejects if Redis refuses a command that the shared limits need. It leaves a key for one second. */
export async function tryRedisCounter(redis: Redis): Promise<void> {
  const limiter = createRedisLimiter({ name: 'trial', limit: 1, seconds: 1 }, redis)
  // The first call sends the script, and the second runs it by its hash, which is another command.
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

function toWindow({ consumedPoints, msBeforeNext }: RateLimiterRes): Window {
  return { used: consumedPoints, resetAt: Date.now() + msBeforeNext }
}
