// Checking a bad token can take a request to the PLC directory or to a PDS, and those servers
// rate-limit this service as a whole. The limits in this file keep one sender of bad tokens from
// using up the allowance that every user depends on.
import { FetchError } from '../../lib/http/fetch.js'
import { KeyedQueue } from '../../lib/keyed-queue.js'
import { RateLimiter } from '../../lib/rate-limiter.js'
import type { Reason } from '../reasons.js'
import type { Attempt } from '../types.js'

/** Limits how many network lookups one address's bad tokens may cause. */
export interface FailureLimit {
  /**
   * Throws if this IP address has sent too many bad tokens. It is called before the first network
   * lookup that is needed to verify a request's token.
   */
  admitFetch(address: string): Promise<void> | void
  /**
   * Records that a token from this IP address was refused with a 401. The `hasFetched` parameter
   * says whether verifying the token took a network lookup.
   */
  record(
    address: string,
    reason: string,
    claimed: Attempt['claimed'],
    hasFetched: boolean,
  ): Promise<void> | void
}

/**
 * The reasons for refusal that only a genuine token can get. Such refusals do not count towards the
 * rate limit on bad tokens.
 */
const AUTHENTIC_TOKEN_REASONS = new Set<string>([
  'dpop_nonce',
  'dpop_replayed',
  'replayed',
  'revoked',
  'blocked',
  'account_inactive',
] satisfies Reason[])

/**
 * Creates the default rate limit on refused tokens by IP address. It counts only the bad tokens
 * that caused a network lookup. Other bad tokens cost little, and counting them could lock out
 * everyone whose requests one PDS proxies, because they all share that PDS's address.
 */
export function createAuthFailureRateLimiter(limiter: RateLimiter): FailureLimit {
  return {
    admitFetch: (address) => limiter.throwIfRateLimitIsExhausted(address),
    async record(address, reason, _claimed, hasFetched) {
      if (hasFetched && !AUTHENTIC_TOKEN_REASONS.has(reason))
        await limiter.countUseAndGetResetTimeIfOverLimit(address)
    },
  }
}

/**
 * How long a session token may wait for its turn to be confirmed by the PDS. One DID's unconfirmed
 * tokens are sent to the PDS one at a time.
 */
export const SESSION_QUEUE_TIMING = { maxWaitMs: 9000 }
const MIN_SESSION_LIMIT = 3

interface Sender {
  did: string
  pds: string
  address: string | undefined
}

/**
 * Creates the rate limits on asking a PDS to confirm session tokens. Asking the PDS is the only way
 * to tell a real session token from a forged one. Each limit is a fraction of the
 * `failuresPerMinute` parameter. With that parameter's usual value of 300, each limit is well below
 * the 600 calls a minute that Bluesky's PDS software allows.
 */
export function createSessionCheckRateLimiters(
  failuresPerMinute: number,
  isForged: (error: unknown) => boolean,
) {
  function createScaledRateLimiter(fraction: number): RateLimiter {
    const scaled = Math.max(MIN_SESSION_LIMIT, Math.round(fraction * failuresPerMinute))
    const limit = failuresPerMinute === 0 ? 0 : scaled
    return new RateLimiter({ name: 'sessions', limit, seconds: 60 })
  }
  const forgeriesByAddressAndDid = createScaledRateLimiter(1 / 30)
  const forgeriesByDid = createScaledRateLimiter(1 / 10)
  const forgeriesByAddressAndPds = createScaledRateLimiter(1 / 5)
  const newTokensByDid = createScaledRateLimiter(2 / 5)
  const knownTokensByDid = createScaledRateLimiter(1 / 5)
  // A DID's new tokens are confirmed one at a time. Otherwise a burst of forgeries would all reach
  // the PDS before the first of them was counted.
  const queue = new KeyedQueue({
    maxWaitMs: SESSION_QUEUE_TIMING.maxWaitMs,
    createRefusal: () =>
      new FetchError('busy', "too many of one DID's session tokens await confirmation"),
  })

  return {
    /**
     * Runs the given callback, which asks the PDS to confirm a session token that the PDS has never
     * confirmed before. Rejects without running the callback if the DID or the sender's IP address
     * is over a rate limit.
     */
    confirmNewTokenWithinRateLimits<T>(
      { did, pds, address }: Sender,
      ask: () => Promise<T>,
    ): Promise<T> {
      const forgeryCounts = new Map([[forgeriesByDid, did]])
      if (address !== undefined) {
        forgeryCounts.set(forgeriesByAddressAndDid, `${address} ${did}`)
        forgeryCounts.set(forgeriesByAddressAndPds, `${address} ${pds}`)
      }
      return queue.runJobWhenSlotIsFree(did, async () => {
        for (const [limiter, key] of forgeryCounts) await limiter.throwIfRateLimitIsExhausted(key)
        // Every new token is counted, even a genuine one, because a user can log in any number of
        // times to get more.
        await newTokensByDid.countUseOrThrow(did)
        try {
          return await ask()
        } catch (error) {
          if (isForged(error))
            for (const [limiter, key] of forgeryCounts)
              await limiter.countUseAndGetResetTimeIfOverLimit(key)
          throw error
        }
      })
    },

    /**
     * Runs the given callback, which asks the PDS to confirm a session token that the PDS has
     * confirmed before. Such tokens have a rate limit of their own, so forged tokens cannot lock
     * out a signed-in user.
     */
    async recheckKnownTokenWithinRateLimit<T>(did: string, ask: () => Promise<T>): Promise<T> {
      await knownTokensByDid.countUseOrThrow(did)
      return ask()
    },
  }
}
