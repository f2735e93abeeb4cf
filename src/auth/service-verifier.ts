import type { CallerResolver } from '../identity/caller-resolver.js'
import type { Identity } from '../identity/did-document.js'
import { Refusal } from './refusal.js'
import type { GuardSettings } from './settings.js'
import {
  checkHeader,
  checkTimes,
  LEEWAY,
  nowSeconds,
  requiredString,
  timeMismatch,
} from './token/claims.js'
import type { Jwt } from './token/jwt.js'
import type { Attempt, Auth, SingleUse, Verifier } from './types.js'

const MAX_LIFETIME = 3600
/** How long before its `exp` a token with no `iat` can have been issued. */
export const MAX_UNDATED_LIFETIME = MAX_LIFETIME + LEEWAY.future
const TYPES = ['jwt']

/** An atproto inter-service token, signed with the key in the caller's DID document. */
export class ServiceVerifier implements Verifier {
  readonly #dids: CallerResolver
  readonly #ownNames: string[]

  constructor({ did, serviceId }: GuardSettings, dids: CallerResolver) {
    this.#dids = dids
    this.#ownNames = [did + serviceId, did]
  }

  async verify(token: Jwt, attempt: Attempt): Promise<Auth> {
    const { isQuery, method, budget, onStep } = attempt
    const { alg, kid = '#atproto' } = token.header
    if (alg !== 'ES256K' && alg !== 'ES256') {
      throw Refusal.mismatch('bad_algorithm', 'alg', alg, 'ES256K or ES256')
    }
    if (kid !== '#atproto') throw Refusal.mismatch('bad_header', 'kid', kid, '#atproto')
    checkHeader(token, TYPES)
    onStep?.('header')

    const did = requiredString(token, 'iss')
    const jti = isQuery && token.claims.jti === undefined ? undefined : requiredString(token, 'jti')
    const { sub = did } = token.claims
    if (sub !== did) throw Refusal.mismatch('subject_mismatch', 'sub', sub, 'the same as iss')
    onStep?.('claims')

    const times = checkTimes(token, LEEWAY.fastClock)
    const { expiresAt, issuedAt = expiresAt - MAX_UNDATED_LIFETIME } = times
    const latest = Math.max(nowSeconds() + LEEWAY.future, times.issuedAt ?? 0) + MAX_LIFETIME
    if (expiresAt > latest)
      throw timeMismatch('lifetime_too_long', 'exp', expiresAt, 'before', latest)
    onStep?.('time')

    const aud = requiredString(token, 'aud')
    if (!this.#ownNames.includes(aud)) {
      throw Refusal.mismatch('wrong_audience', 'aud', aud, this.#ownNames.join(' or '))
    }
    onStep?.('audience')

    const lxm = requiredString(token, 'lxm')
    if (lxm !== method) {
      throw Refusal.mismatch(
        'wrong_method',
        'lxm',
        lxm,
        method ?? "the route's NSID, and it has none",
      )
    }
    onStep?.('method')

    let identity = await this.#dids.resolveFor(did, attempt)
    if (!isSignedAs(identity, token)) {
      identity = await this.#dids.refresh(did, budget)
      if (!identity.signingKey) throw new Refusal('did_incomplete', 'no usable #atproto key')
      if (!isSignedAs(identity, token)) throw new Refusal('bad_signature')
    }
    onStep?.('signature')

    // A PDS may retry a proxied query with the same token.
    const singleUse: SingleUse | undefined = isQuery
      ? undefined
      : { what: 'token', id: `${did} ${jti}`, validUntil: expiresAt + LEEWAY.expiry }

    const { pds, otherPds } = identity
    return { did, kind: 'service', token, pds, otherPds, issuedAt, expiresAt, singleUse }
  }
}

function isSignedAs({ signingKey }: Identity, token: Jwt): boolean {
  return signingKey !== undefined && token.isSignedBy(signingKey)
}
