import { createBoundedMap } from '../../lib/cache/bounded-map.js'
import {
  type Ages,
  isRetryableLookupError,
  LookupCache,
  LookupError,
} from '../../lib/cache/lookup-cache.js'
import { wrapFetchWithBackOff } from '../../lib/http/back-off.js'
import { type Fetch, FetchError } from '../../lib/http/fetch.js'
import { callXrpc } from '../../lib/http/xrpc.js'
import type { CallerResolver } from '../identity/caller-resolver.js'
import type { AccountStatuses } from '../policy/account-status.js'
import { createSessionCheckRateLimiters } from '../policy/failure-limit.js'
import { getPdsUrlOrThrow, Refusal } from '../refusal.js'
import type { Attempt, Auth } from '../types.js'
import { checkTypAndCritHeaders, LEEWAY, readAndValidateTimeClaims } from './claims.js'
import type { Jwt } from './jwt.js'

const MAX_SESSIONS = 100_000
const TYPES = ['jwt', 'at+jwt']
const INACTIVE_ERRORS = new Set<unknown>(['AccountDeactivated', 'AccountTakedown'])

const QUERY_AGES: Ages = { refreshAfterMs: 270_000, maxAgeMs: 300_000, maxAgeInOutageMs: 300_000 }
const PROCEDURE_AGES: Ages = { refreshAfterMs: 45_000, maxAgeMs: 60_000, maxAgeInOutageMs: 60_000 }

/**
 * Creates the verifier of session tokens, which a PDS issues through `createSession`. Only the
 * issuing PDS can verify such a token, so the verifier asks that PDS and caches the answer.
 */
export function createSessionTokenVerifier(
  baseFetch: Fetch,
  dids: CallerResolver,
  statuses: AccountStatuses,
  failureLimit: number,
) {
  const fetch = wrapFetchWithBackOff(baseFetch)
  const limits = createSessionCheckRateLimiters(failureLimit, isInvalidTokenError)
  const cache = new LookupCache<true>('session', {
    ...QUERY_AGES,
    maxEntries: MAX_SESSIONS,
    cooldownMs: 0,
    isWorthRetrying: () => true,
  })
  // Each DID is given a generation number, which is part of the cache key of each of its tokens.
  // Deleting the number invalidates all of the DID's cache entries, without a search of the cache.
  const generations = createBoundedMap<string, number>(MAX_SESSIONS)
  let latestGeneration = 0

  function buildCacheKeyWithGeneration(token: Jwt, did: string, pds: string): string {
    if (!generations.has(did)) generations.set(did, ++latestGeneration)
    return `${did} ${generations.get(did)} ${token.digest} ${pds}`
  }

  async function verify(token: Jwt, attempt: Attempt): Promise<Auth> {
    const { deadline, onStep } = attempt
    const { alg } = token.header
    if (typeof alg !== 'string' || /^none$/i.test(alg) || token.isUnsigned) {
      throw Refusal.createForUnexpectedValue('bad_algorithm', 'alg', alg, 'that of a signed token')
    }
    checkTypAndCritHeaders(token, TYPES)
    onStep?.('header')

    const did = token.subject
    if (!did) throw Refusal.createForUnexpectedValue('bad_claim', 'sub', token.claims.sub, 'a DID')
    onStep?.('claims')

    const { issuedAt = 0, expiresAt } = readAndValidateTimeClaims(token, LEEWAY.fastClock)
    onStep?.('time')

    // If the token's `aud` is not the PDS in the cached DID document, the account may have moved.
    // The document is then fetched again, so that the old PDS is not sent a token for the new PDS.
    const { pds: cachedPds } = await dids.resolveIdentityForRequest(did, attempt)
    const isNewToken = cachedPds && !cache.peek(buildCacheKeyWithGeneration(token, did, cachedPds))
    if (isNewToken && hasAudienceOtherThanPds(token, cachedPds)) {
      await dids.refreshIdentityUnlessCoolingDown(did, deadline).catch((error) => {
        if (!isRetryableLookupError(error)) throw error
      })
    }
    const { pds, otherPds } = await dids.checkIdentityAndRetryIfPdsChanged(
      did,
      attempt,
      (identity) => confirmSessionAtPdsWithCache(token, did, getPdsUrlOrThrow(identity), attempt),
    )
    onStep?.('confirmed by the PDS')

    return { did, kind: 'session', token, pds, otherPds, issuedAt, expiresAt }
  }

  /**
   * Throws unless the PDS confirms that the token is a valid session token of this DID. A recent
   * confirmation is reused from the cache.
   */
  async function confirmSessionAtPdsWithCache(
    token: Jwt,
    did: string,
    pds: string,
    attempt: Attempt,
  ): Promise<void> {
    const key = buildCacheKeyWithGeneration(token, did, pds)
    const ask = () => requireActiveSessionAtPds(token, did, pds)
    const load = () =>
      cache.peek(key)
        ? limits.recheckKnownTokenWithinRateLimit(did, ask)
        : limits.confirmNewTokenWithinRateLimits({ did, pds, address: attempt.getAddress?.() }, ask)
    try {
      await cache.getCachedOrLoad(
        key,
        attempt.deadline,
        load,
        attempt.isQuery ? QUERY_AGES : PROCEDURE_AGES,
      )
    } catch (error) {
      if (error instanceof LookupError && (await wasRefusedForInactiveAccount(error, did, pds))) {
        throw new Refusal(
          'account_inactive',
          `the account must be active, and ${pds} says it is not`,
        )
      }
      throw error
    }
  }

  /**
   * Whether the PDS refused a session token because the account is not active. For an account that
   * was taken down, Bluesky's reference PDS answers only with the generic error `InvalidRequest`.
   * After that error, the PDS is therefore asked for the account's status.
   */
  async function wasRefusedForInactiveAccount(
    { code }: LookupError,
    did: string,
    pds: string,
  ): Promise<boolean> {
    if (code !== 'InvalidRequest') return INACTIVE_ERRORS.has(code)
    try {
      return (await statuses.getCachedOrFetchAccountStatus(did, pds)) === 'inactive'
    } catch (error) {
      // The token is refused whatever this function returns. If the status lookup fails, the
      // refusal only gets a less precise reason, so the failure is ignored.
      if (error instanceof LookupError) return false
      throw error
    }
  }

  async function requireActiveSessionAtPds(token: Jwt, did: string, pds: string): Promise<true> {
    const headers = { authorization: `Bearer ${token.compact}` }
    const call = callXrpc(fetch, pds, 'com.atproto.server.getSession', { headers })
    const session = await call.catch((error) => {
      if (!(error instanceof FetchError && isLikelyProxyOrFirewallError(error))) throw error
      throw new FetchError('unreachable', error.message, { status: error.status })
    })
    if (session.did !== did) throw new FetchError('invalid', `${pds} names another DID`)
    if (session.active !== false) return true
    // The account is recorded as inactive only here, after `session.did` has matched `did`.
    // Otherwise, the holder of an inactive account could lock out another user by putting that
    // user's DID in a token's `sub`.
    statuses.cacheAccountAsInactive(did, pds)
    throw new FetchError('invalid', 'the account is not active', { code: 'AccountDeactivated' })
  }

  /**
   * Deletes the cached results of failed session token checks for these DIDs, so that each DID's
   * PDS is asked about the token again. A PDS may have refused a token for an inactive account that
   * has since been reactivated.
   */
  function dropCachedFailuresForDids(changed: string[]): void {
    const set = new Set(changed)
    cache.forgetFailures((key) => set.has(key.slice(0, key.indexOf(' '))))
  }

  /**
   * Invalidates every cached answer about a DID's session tokens, so that its PDS is asked again.
   * Each DID has a number, called its generation, that is part of its cache keys. Once that number
   * is deleted, the DID gets a new one, and the old cache keys no longer match.
   */
  function forget(did: string): void {
    generations.delete(did)
  }

  return { verify, cache, forget, dropCachedFailuresForDids }
}

/**
 * Whether an HTTP error came from a firewall or proxy in front of the PDS, and so says nothing
 * about the token. When the PDS itself refuses a token, its answer has status 400 or 401, or has an
 * XRPC error name.
 */
function isLikelyProxyOrFirewallError({ problem, status, code }: FetchError): boolean {
  if (problem !== 'invalid' || status === undefined) return false
  return status !== 400 && status !== 401 && code === undefined
}

/**
 * Whether the error means that the PDS rejected the token as invalid. An error that only reports an
 * inactive account does not count.
 */
function isInvalidTokenError(error: unknown): boolean {
  return (
    error instanceof FetchError && error.problem === 'invalid' && !INACTIVE_ERRORS.has(error.code)
  )
}

/** Whether the token's `aud` is a did:web whose host differs from the host of the given PDS. */
function hasAudienceOtherThanPds({ claims: { aud } }: Jwt, pds: string): boolean {
  const host = typeof aud === 'string' ? /^did:web:([^%:]+)/.exec(aud)?.[1] : undefined
  return host !== undefined && host !== new URL(pds).hostname
}
