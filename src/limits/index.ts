import type { Redis } from 'ioredis'
import { AuthFailures } from './auth-failures.js'
import { RateLimiter } from './rate-limiter.js'

export type Limits = ReturnType<typeof createLimits>

export function createLimits(
  limits: Record<'reads' | 'writes' | 'creates' | 'authFailures', number>,
  redis: Redis | undefined,
) {
  const limiter = (name: string, limit: number, seconds = 60) =>
    new RateLimiter({ name, limit, seconds }, redis)
  return {
    reads: limiter('reads', limits.reads),
    writes: limiter('writes', limits.writes),
    revokes: limiter('revokes', limits.writes),
    creates: limiter('creates', limits.creates, 3600),
    authFailures: new AuthFailures(limits.authFailures, redis),
  }
}
