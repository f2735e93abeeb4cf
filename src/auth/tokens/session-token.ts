import { type Ages, isOutage, LookupCache, LookupError } from '../../lib/cache/lookup-cache.js'
import { backingOff } from '../../lib/http/back-off.js'
import { type Fetch, FetchError } from '../../lib/http/fetch.js'
import { xrpc } from '../../lib/http/xrpc.js'
import type { CallerResolver } from '../identity/caller-resolver.js'
import type { AccountStatuses } from '../policy/account-status.js'
import { sessionLimits } from '../policy/failure-limit.js'
import { Refusal, requiredPds } from '../refusal.js'
import type { Attempt, Auth } from '../types.js'
import { checkHeader, checkTimes, LEEWAY } from './claims.js'
import type { Jwt } from './jwt.js'

const TYPES = ['jwt', 'at+jwt']
const INACTIVE = new Set<unknown>(['AccountDeactivated', 'AccountTakedown'])

const FOR_QUERIES: Ages = { refreshAfterMs: 270_000, maxAgeMs: 300_000, maxAgeInOutageMs: 300_000 }
const FOR_PROCEDURES: Ages = { refreshAfterMs: 45_000, maxAgeMs: 60_000, maxAgeInOutageMs: 60_000 }

/** A `createSession` token. Only the PDS that made it can verify it, so that PDS is asked. */
export function sessionTokenVerifier(
  baseFetch: Fetch,
  dids: CallerResolver,
  statuses: AccountStatuses,
  failureLimit: number,
) {
  const fetch = backingOff(baseFetch)
  const limits = sessionLimits(failureLimit, isForged)
  const cache = new LookupCache<true>('session', {
    ...FOR_QUERIES,
    maxEntries: 100_000,
    cooldownMs: 0,
    isWorthRetrying: () => true,
  })

  async function verify(token: Jwt, attempt: Attempt): Promise<Auth> {
    const { budget, onStep } = attempt
    const { alg } = token.header
    if (typeof alg !== 'string' || /^none$/i.test(alg) || token.isUnsigned) {
      throw Refusal.mismatch('bad_algorithm', 'alg', alg, 'that of a signed token')
    }
    checkHeader(token, TYPES)
    onStep?.('header')

    const did = token.subject
    if (!did) throw Refusal.mismatch('bad_claim', 'sub', token.claims.sub, 'a DID')
    onStep?.('claims')

    const { issuedAt = 0, expiresAt } = checkTimes(token, LEEWAY.fastClock)
    onStep?.('time')

    // After a move, the host that the user left must not be handed a token for the new one.
    const { pds: known } = await dids.resolveFor(did, attempt)
    if (known && !cache.peek(keyOf(token, known)) && isForAnotherHost(token, known)) {
      await dids.refresh(did, budget).catch((error) => {
        if (!isOutage(error)) throw error
      })
    }
    const { pds, otherPds } = await dids.checkAtPds(did, attempt, (identity) =>
      confirm(token, did, requiredPds(identity), attempt),
    )
    onStep?.('confirmed by the PDS')

    return { did, kind: 'session', token, pds, otherPds, issuedAt, expiresAt }
  }

  async function confirm(token: Jwt, did: string, pds: string, attempt: Attempt): Promise<void> {
    const key = keyOf(token, pds)
    const ask = () => getSession(token, did, pds)
    const load = () =>
      cache.peek(key)
        ? limits.askAgain(did, ask)
        : limits.askFirst({ did, pds, address: attempt.address?.() }, ask)
    try {
      await cache.get(key, attempt.budget, load, attempt.isQuery ? FOR_QUERIES : FOR_PROCEDURES)
    } catch (error) {
      const isInactive = error instanceof LookupError && (await saysInactive(error, did, pds))
      throw isInactive ? new Refusal('account_inactive', 'the PDS says so') : error
    }
  }

  /** The reference PDS refuses a taken-down account's session with no more than `InvalidRequest`. */
  async function saysInactive({ code }: LookupError, did: string, pds: string): Promise<boolean> {
    if (code !== 'InvalidRequest') return INACTIVE.has(code)
    return (await statuses.ask(did, pds).catch(() => undefined)) === 'inactive'
  }

  async function getSession(token: Jwt, did: string, pds: string): Promise<true> {
    const headers = { authorization: `Bearer ${token.compact}` }
    const session = await xrpc(fetch, pds, 'com.atproto.server.getSession', { headers }).catch(
      (error) => {
        const { problem, code, status, message } = error as FetchError
        const isNo = status === 400 || status === 401 || code !== undefined
        // Any other refusal comes from a firewall, or from a proxy whose PDS is down.
        const isFromProxy = problem === 'invalid' && status !== undefined && !isNo
        throw isFromProxy ? new FetchError('unreachable', message, { status }) : error
      },
    )
    if (session.did !== did) throw new FetchError('invalid', `${pds} names another DID`)
    if (session.active !== false) return true
    // Only an answer that names the DID counts: a closed account's token may name anyone as `sub`.
    statuses.noteInactive(did, pds)
    throw new FetchError('invalid', 'the account is not active', { code: 'AccountDeactivated' })
  }

  /** Forgets that a PDS has just refused these DIDs' tokens, since they may be active again. */
  function forgetRefusals(changed: string[]): void {
    const set = new Set(changed)
    cache.forgetFailures((key) => set.has(key.slice(0, key.indexOf(' '))))
  }

  return { verify, cache, forgetRefusals }
}

function isForged(error: unknown): boolean {
  return error instanceof FetchError && error.problem === 'invalid' && !INACTIVE.has(error.code)
}

function keyOf(token: Jwt, pds: string): string {
  return `${token.subject} ${token.digest} ${pds}`
}

function isForAnotherHost({ claims: { aud } }: Jwt, pds: string): boolean {
  const host = typeof aud === 'string' ? /^did:web:([^%:]+)/.exec(aud)?.[1] : undefined
  return host !== undefined && host !== new URL(pds).hostname
}
