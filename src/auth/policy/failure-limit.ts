// A bad token can make the guard call a directory or a PDS, and those limit all of its calls
// together. The limits in this file keep one sender from using up that shared allowance.
import { FetchError } from '../../lib/http/fetch.js'
import { KeyedQueue } from '../../lib/keyed-queue.js'
import { RateLimiter } from '../../lib/rate-limiter.js'
import type { Reason } from '../reasons.js'
import type { Attempt } from '../types.js'

/** Limits how many network lookups one address's bad tokens may cause. */
export interface FailureLimit {
  /** Is called before a request's first network lookup, and throws to forbid it. */
  admitFetch(address: string): Promise<void> | void
  /** Is called for each 401. `hasFetched` says whether the token caused a network lookup. */
  record(
    address: string,
    reason: string,
    claimed: Attempt['claimed'],
    hasFetched: boolean,
  ): Promise<void> | void
}

/** A token that is refused for one of these reasons is authentic, so it does not count as bad. */
const AUTHENTIC_TOKEN_REASONS = new Set<string>([
  'dpop_nonce',
  'dpop_replayed',
  'replayed',
  'revoked',
  'blocked',
  'account_inactive',
] satisfies Reason[])

/**
 * Creates the default limit, which counts only the bad tokens that caused a network lookup. Other
 * bad tokens cost little, and counting them could lock out all the users behind one PDS's address.
 */
export function createFailureLimit(limiter: RateLimiter): FailureLimit {
  return {
    admitFetch: (address) => limiter.check(address),
    async record(address, reason, _claimed, hasFetched) {
      if (hasFetched && !AUTHENTIC_TOKEN_REASONS.has(reason)) await limiter.count(address)
    },
  }
}

/** How long a new session token may wait behind its DID's other new tokens. */
export const SESSION_QUEUE_TIMING = { maxWaitMs: 9000 }
const MIN_SESSION_LIMIT = 3

interface Sender {
  did: string
  pds: string
  address: string | undefined
}

/**
 * Creates the limits on asking a PDS to confirm session tokens, which is the only way to tell a
 * real one from a forgery. Each limit is a fraction of `failuresPerMinute`. At the default of 300,
 * each stays well below the 600 calls a minute that the reference PDS allows.
 */
export function createSessionLimits(
  failuresPerMinute: number,
  isForged: (error: unknown) => boolean,
) {
  function createLimiter(fraction: number): RateLimiter {
    const scaled = Math.max(MIN_SESSION_LIMIT, Math.round(fraction * failuresPerMinute))
    const limit = failuresPerMinute === 0 ? 0 : scaled
    return new RateLimiter({ name: 'sessions', limit, seconds: 60 })
  }
  const forgeriesByAddressAndDid = createLimiter(1 / 30)
  const forgeriesByDid = createLimiter(1 / 10)
  const forgeriesByAddressAndPds = createLimiter(1 / 5)
  const newTokensByDid = createLimiter(2 / 5)
  const knownTokensByDid = createLimiter(1 / 5)
  // A DID's new tokens are confirmed one at a time. Otherwise a burst of forgeries would all reach
  // the PDS before the first of them was counted.
  const queue = new KeyedQueue({
    maxWaitMs: SESSION_QUEUE_TIMING.maxWaitMs,
    createRefusal: () =>
      new FetchError('busy', "too many of one DID's session tokens await confirmation"),
  })

  return {
    /** Runs `ask`, the call to the PDS, for a token that has never been confirmed. */
    askFirst<T>({ did, pds, address }: Sender, ask: () => Promise<T>): Promise<T> {
      const forgeryCounts = new Map([[forgeriesByDid, did]])
      if (address !== undefined) {
        forgeryCounts.set(forgeriesByAddressAndDid, `${address} ${did}`)
        forgeryCounts.set(forgeriesByAddressAndPds, `${address} ${pds}`)
      }
      return queue.run(did, async () => {
        for (const [limiter, key] of forgeryCounts) await limiter.check(key)
        // Real tokens are limited too, because a user can get any number of them.
        await newTokensByDid.charge(did)
        try {
          return await ask()
        } catch (error) {
          if (isForged(error)) for (const [limiter, key] of forgeryCounts) await limiter.count(key)
          throw error
        }
      })
    },

    /** Runs `ask` for a token that was confirmed before. Forgeries cannot use up this allowance. */
    async askAgain<T>(did: string, ask: () => Promise<T>): Promise<T> {
      await knownTokensByDid.charge(did)
      return ask()
    },
  }
}
