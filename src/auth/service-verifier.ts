import type { Identity } from '../identity/did-document.js'
import type { DidResolver } from '../identity/did-resolver.js'
import { Refusal } from './refusal.js'
import { checkHeader, checkTimes, LEEWAY, nowSeconds, requiredString } from './token/claims.js'
import type { Jwt } from './token/jwt.js'
import { type Attempt, type Auth, SERVICE_ID, type SingleUse, type Verifier } from './types.js'

const MAX_LIFETIME = 3600
const TYPES = ['jwt']

/** An atproto inter-service token, signed with the key in the caller's DID document. */
export class ServiceVerifier implements Verifier {
  readonly #dids: DidResolver
  readonly #ownNames: string[]

  constructor(dids: DidResolver, instanceDid: string) {
    this.#dids = dids
    this.#ownNames = [instanceDid, instanceDid + SERVICE_ID]
  }

  async verify(token: Jwt, { verb, method, budget, onStep }: Attempt): Promise<Auth> {
    const { alg, kid = '#atproto' } = token.header
    if (alg !== 'ES256K' && alg !== 'ES256') throw new Refusal('bad_algorithm')
    if (kid !== '#atproto') throw new Refusal('bad_header', 'kid must be #atproto')
    checkHeader(token, TYPES)
    onStep?.('header')

    const did = requiredString(token, 'iss')
    const jti = requiredString(token, 'jti')
    const { sub = did } = token.claims
    if (sub !== did) throw new Refusal('subject_mismatch')
    onStep?.('claims')

    const { expiresAt, issuedAt = expiresAt - MAX_LIFETIME - LEEWAY.future } = checkTimes(token)
    if (expiresAt > nowSeconds() + MAX_LIFETIME + LEEWAY.future) {
      throw new Refusal('lifetime_too_long')
    }
    onStep?.('time')

    if (!this.#ownNames.includes(requiredString(token, 'aud'))) {
      throw new Refusal('wrong_audience', `aud must be ${this.#ownNames[0]}`)
    }
    onStep?.('audience')

    if (requiredString(token, 'lxm') !== method) throw new Refusal('wrong_method')
    onStep?.('method')

    let identity = await this.#dids.resolve(did, budget)
    if (!isSignedAs(identity, token)) {
      identity = await this.#dids.refresh(did, budget)
      if (!identity.signingKey) throw new Refusal('did_incomplete', 'no usable #atproto key')
      if (!isSignedAs(identity, token)) throw new Refusal('bad_signature')
    }
    onStep?.('signature')

    // A PDS may retry a proxied query with the same token.
    const singleUse: SingleUse | undefined =
      verb === 'GET' || verb === 'HEAD'
        ? undefined
        : { what: 'token', id: `${did} ${jti}`, validUntil: expiresAt + LEEWAY.expiry }

    return { did, kind: 'service', token, pds: identity.pds, issuedAt, expiresAt, singleUse }
  }
}

function isSignedAs({ signingKey }: Identity, token: Jwt): boolean {
  return signingKey !== undefined && token.isSignedBy(signingKey)
}
