import type { CallerResolver } from '../identity/caller-resolver.js'
import { backingOff } from '../net/back-off.js'
import { type Fetch, FetchError, fetchDocument } from '../net/fetch.js'
import { LookupCache, LookupError } from '../net/lookup-cache.js'
import type { Ages } from '../net/lookup-policy.js'
import type { AccountStatuses } from './account-status.js'
import { atCallersPds, keepOnOutage } from './callers-pds.js'
import { Refusal } from './refusal.js'
import { SessionAllowance } from './session-allowance.js'
import { checkHeader, checkTimes, LEEWAY } from './token/claims.js'
import type { Jwt } from './token/jwt.js'
import type { Attempt, Auth, Verifier } from './types.js'

const TYPES = ['jwt', 'at+jwt']
const REFUSALS = [400, 401, 403, 404]
const INACTIVE = new Set<unknown>(['AccountDeactivated', 'AccountTakedown'])

const FOR_QUERIES: Ages = { refreshAfterMs: 270_000, maxAgeMs: 300_000, maxAgeInOutageMs: 300_000 }
const FOR_PROCEDURES: Ages = { refreshAfterMs: 45_000, maxAgeMs: 60_000, maxAgeInOutageMs: 60_000 }

/** A `createSession` token. Only the PDS that made it can verify it, so that PDS is asked. */
export class SessionVerifier implements Verifier {
  readonly cache = new LookupCache<true>('session', {
    ...FOR_QUERIES,
    maxEntries: 100_000,
    cooldownMs: 0,
    isWorthRetrying: () => true,
  })
  readonly #allowance: SessionAllowance
  readonly #fetch: Fetch
  readonly #dids: CallerResolver
  readonly #statuses: AccountStatuses

  constructor(fetch: Fetch, dids: CallerResolver, statuses: AccountStatuses, failureLimit: number) {
    this.#allowance = new SessionAllowance(failureLimit)
    this.#fetch = backingOff(fetch)
    this.#dids = dids
    this.#statuses = statuses
  }

  async verify(token: Jwt, attempt: Attempt): Promise<Auth> {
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
    const { pds: known } = await this.#dids.resolveFor(did, attempt)
    if (known && !this.cache.peek(keyOf(token, known)) && isForAnotherHost(token, known)) {
      await this.#dids.refresh(did, budget).catch(keepOnOutage)
    }
    const { pds, otherPds } = await atCallersPds(this.#dids, did, attempt, (pds) =>
      this.#check(token, did, pds, attempt),
    )
    onStep?.('confirmed by the PDS')

    return { did, kind: 'session', token, pds, otherPds, issuedAt, expiresAt }
  }

  /** Forgets that a PDS has just refused these DIDs' tokens, since they may be active again. */
  forgetRefusals(dids: string[]): void {
    const changed = new Set(dids)
    this.cache.failures.forgetWhere((key) => changed.has(key.slice(0, key.indexOf(' '))))
  }

  async #check(token: Jwt, did: string, pds: string, attempt: Attempt): Promise<void> {
    const key = keyOf(token, pds)
    const confirm = () => this.#confirm(token, did, pds)
    const load = () =>
      this.cache.peek(key)
        ? this.#allowance.spendAgain(did, confirm)
        : this.#allowance.spend({ did, pds, address: attempt.address?.() ?? '' }, confirm, isForged)
    try {
      await this.cache.get(
        key,
        attempt.budget,
        load,
        attempt.isQuery ? FOR_QUERIES : FOR_PROCEDURES,
      )
    } catch (error) {
      const isInactive = error instanceof LookupError && (await this.#isClosed(error, did, pds))
      throw isInactive ? new Refusal('account_inactive', 'the PDS says so') : error
    }
  }

  /** The reference PDS refuses a taken-down account's session with no more than `InvalidRequest`. */
  async #isClosed({ code }: LookupError, did: string, pds: string): Promise<boolean> {
    if (code !== 'InvalidRequest') return INACTIVE.has(code)
    return (await this.#statuses.ask(did, pds).catch(() => undefined)) === 'inactive'
  }

  async #confirm(token: Jwt, did: string, pds: string): Promise<true> {
    const url = `${pds}/xrpc/com.atproto.server.getSession`
    const headers = { authorization: `Bearer ${token.compact}` }
    try {
      const session = await fetchDocument(this.#fetch, url, { headers }, REFUSALS)
      if (session.did !== did) throw new FetchError('invalid', `${pds} names another DID`)
      if (session.active !== false) return true
      throw new FetchError('invalid', 'the account is not active', { code: 'AccountDeactivated' })
    } catch (error) {
      if (!(error instanceof FetchError)) throw error
      const { code, status, message } = error
      // Only the DID's own answer counts: a closed account's token may name anyone as `sub`.
      if (INACTIVE.has(code) && status === undefined) this.#statuses.noteInactive(did, pds)
      // With no XRPC error, these come from a firewall, or from a proxy whose PDS is down.
      const isFromProxy = code === undefined && (status === 403 || status === 404)
      throw isFromProxy ? new FetchError('unreachable', message, { status }) : error
    }
  }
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
