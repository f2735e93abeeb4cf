// A bad token can make this server ask a directory or a PDS, and they limit all its calls together.
// These limits keep one sender from using that allowance up.
import { FetchError } from '../../lib/http/fetch.js'
import { KeyedQueue } from '../../lib/keyed-queue.js'
import { RateLimiter } from '../../lib/rate-limiter.js'
import type { Reason } from '../reasons.js'
import type { Attempt } from '../types.js'

export interface FailureLimit {
  /** Runs before a request's first fetch, and throws to forbid it. */
  admitFetch(address: string): Promise<void> | void
  /** Told of each 401. `hasFetched` says whether the token caused a fetch. */
  record(
    address: string,
    reason: string,
    claimed: Attempt['claimed'],
    hasFetched: boolean,
  ): Promise<void> | void
}

/** These are given only to callers who have proved who they are. */
const AFTER_PROOF = new Set<string>([
  'dpop_nonce',
  'dpop_replayed',
  'replayed',
  'revoked',
  'blocked',
  'account_inactive',
] satisfies Reason[])

/**
 * Counts the fetches that an address has wasted. A token that is refused with no fetch is free,
 * since all the users of a PDS, and all the readers of a feed, come from one address.
 */
export function failureLimit(limiter: RateLimiter): FailureLimit {
  return {
    admitFetch: (address) => limiter.check(address),
    async record(address, reason, _claimed, hasFetched) {
      if (hasFetched && !AFTER_PROOF.has(reason)) await limiter.count(address)
    },
  }
}

const LOWEST_LIMIT = 3
const MAX_WAIT_MS = 9000

interface Sender {
  did: string
  pds: string
  address: string | undefined
}

/**
 * Limits on asking a PDS about session tokens, which only it can tell from forged ones. Each is a
 * share of the failure limit: 10, 30, 60, 120 and 60 a minute at its default. The reference PDS
 * allows 600 calls.
 */
export function sessionLimits(failuresPerMinute: number, isForged: (error: unknown) => boolean) {
  function limiter(share: number): RateLimiter {
    const limit = failuresPerMinute && Math.max(LOWEST_LIMIT, Math.round(share * failuresPerMinute))
    return new RateLimiter({ name: 'sessions', limit, seconds: 60 })
  }
  const forgedByAddressForDid = limiter(1 / 30)
  const forgedForDid = limiter(1 / 10)
  const forgedByAddressForPds = limiter(1 / 5)
  const newTokens = limiter(2 / 5)
  const knownTokens = limiter(1 / 5)
  // One at a time for each DID, or a burst would be sent before its first rejection was counted.
  const queue = new KeyedQueue({
    maxWaitMs: MAX_WAIT_MS,
    refusal: () => new FetchError('busy', 'too many tokens of one DID wait'),
  })

  return {
    /** For a token that was never confirmed. */
    askFirst<T>({ did, pds, address }: Sender, ask: () => Promise<T>): Promise<T> {
      const forgeries = new Map([[forgedForDid, did]])
      if (address !== undefined) {
        forgeries
          .set(forgedByAddressForDid, `${address} ${did}`)
          .set(forgedByAddressForPds, `${address} ${pds}`)
      }
      return queue.run(did, async () => {
        for (const [limiter, key] of forgeries) await limiter.check(key)
        // A user can also mint real tokens without end.
        await newTokens.charge(did)
        return ask().catch(async (error) => {
          if (isForged(error)) for (const [limiter, key] of forgeries) await limiter.count(key)
          throw error
        })
      })
    },

    /** For a token that was confirmed before. Forgeries do not count against these. */
    async askAgain<T>(did: string, ask: () => Promise<T>): Promise<T> {
      await knownTokens.charge(did)
      return ask()
    },
  }
}
