import type { Redis } from 'ioredis'
import { AuthFailures } from './auth-failures.js'
import { RateLimiter } from './rate-limiter.js'

export type Limits = ReturnType<typeof createLimits>

export function createLimits(
  limits: Record<'reads' | 'writes' | 'creates' | 'uploads' | 'authFailures', number>,
  redis: Redis | undefined,
) {
  const limiter = (name: string, limit: number, seconds = 60) =>
    new RateLimiter({ name, limit, seconds }, redis)
  return {
    reads: limiter('reads', limits.reads),
    writes: limiter('writes', limits.writes),
    revokes: limiter('revokes', limits.writes),
    creates: limiter('creates', limits.creates, 3600),
    // The reference PDS takes 3,000 calls in 5 minutes from one address, and 1,000 uploads a day.
    pdsCalls: limiter('pds_calls', limits.writes && Math.max(100, 3 * limits.writes), 300),
    uploads: limiter('uploads', limits.uploads, 86_400),
    authFailures: new AuthFailures(limits.authFailures, redis),
  }
}
