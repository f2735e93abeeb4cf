import { isDid, urlToDidWeb } from '@atproto/did'
import { isObject } from '../../encoding/json.js'
import { ALGORITHMS } from '../../identity/keys.js'
import type { FetchBudget } from '../../net/fetch-budget.js'
import { parseIssuer } from '../../net/issuer.js'
import { Refusal } from '../refusal.js'
import type { GuardSettings } from '../settings.js'
import { checkHeader, checkTimes, optionalString, requiredSubject } from '../token/claims.js'
import type { Jwt } from '../token/jwt.js'
import type { Attempt, Auth, Verifier } from '../types.js'
import type { ProofVerifier } from './dpop-verifier.js'
import type { IssuerBinding } from './issuer-binding.js'
import { candidates, type JwksFetcher, type KeySet } from './jwks-fetcher.js'
import { checkAtprotoScope } from './scope.js'

interface Parts {
  jwks: JwksFetcher
  binding: IssuerBinding
  proofs: ProofVerifier
}

const TYPES = ['jwt', 'at+jwt']

/** An OAuth access token, signed with a key that its issuer publishes. */
export class OAuthVerifier implements Verifier {
  readonly #settings: GuardSettings
  readonly #parts: Parts
  readonly #ownNames: string[]

  constructor(settings: GuardSettings, parts: Parts) {
    const { did, serviceId, publicUrl } = settings
    this.#settings = settings
    this.#parts = parts
    this.#ownNames = [did + serviceId, did, ...(publicUrl ? [publicUrl, `${publicUrl}/`] : [])]
  }

  async verify(token: Jwt, attempt: Attempt): Promise<Auth> {
    const { strict, trustedIssuers } = this.#settings
    const { jwks, binding, proofs } = this.#parts
    const { budget, onStep } = attempt
    const issuer = token.issuerUrl as string

    checkOAuthHeader(token)
    onStep?.('header')

    const did = requiredSubject(token)
    const audience = audienceOf(token)
    const scope = optionalString(token, 'scope')
    const thumbprint = thumbprintOf(token)
    if (strict && !(audience && scope && thumbprint)) {
      throw Refusal.mismatch(
        'strict_mode',
        'the claims',
        Object.keys(token.claims),
        'ones that include aud, scope and cnf',
      )
    }
    if (scope !== undefined) checkAtprotoScope(scope)
    onStep?.('claims')

    const { issuedAt = 0, expiresAt } = checkTimes(token)
    onStep?.('time')

    if (!isSignedWith(jwks.cache.recent(issuer) ?? (await jwks.get(issuer, budget)), token)) {
      await this.#checkWithFreshKeys(token, issuer, budget)
    }
    onStep?.('signature')

    const isTrusted = trustedIssuers.includes(issuer)
    const identity = isTrusted ? undefined : await binding.check(did, issuer, attempt)
    const { pds, otherPds } = identity ?? {}
    onStep?.(isTrusted ? 'issuer is trusted' : 'issuer binding')

    // RFC 8725 §3.9. A PDS addresses its tokens to itself, so that passes unless strict.
    const fits = (name: string) =>
      this.#ownNames.includes(name) || (!strict && names(name, pds ?? issuer))
    if (audience && !audience.some(fits)) {
      throw Refusal.mismatch('wrong_audience', 'aud', token.claims.aud, this.#ownNames[0] as string)
    }
    onStep?.('audience')

    const singleUse =
      thumbprint === undefined ? undefined : await proofs.verify(token, thumbprint, attempt)

    return {
      did,
      kind: 'oauth',
      token,
      issuer,
      pds,
      otherPds,
      issuedAt,
      expiresAt,
      scope,
      singleUse,
    }
  }

  async #checkWithFreshKeys(token: Jwt, issuer: string, budget: FetchBudget): Promise<void> {
    const keys = await this.#parts.jwks.refresh(issuer, budget)
    if (keys.length === 0) throw new Refusal('empty_jwks')
    if (candidates(keys, token.header).length === 0) {
      const { kid, alg } = token.header
      throw Refusal.mismatch(
        'unknown_key',
        'kid and alg',
        { kid, alg },
        "those of a key in the issuer's JWKS",
      )
    }
    if (!isSignedWith(keys, token)) throw new Refusal('bad_signature')
  }
}

function checkOAuthHeader(token: Jwt): void {
  const { alg, kid } = token.header
  if (!ALGORITHMS.has(alg as string)) {
    const reason =
      typeof alg === 'string' && alg.startsWith('HS') ? 'symmetric_token' : 'bad_algorithm'
    throw Refusal.mismatch(reason, 'alg', alg, 'asymmetric, such as ES256')
  }
  if (kid !== undefined && typeof kid !== 'string') {
    throw Refusal.mismatch('bad_header', 'kid', kid, 'a string')
  }
  checkHeader(token, TYPES)
}

function isSignedWith(keys: KeySet, token: Jwt): boolean {
  return candidates(keys, token.header).some(({ key }) => token.isSignedBy(key))
}

function audienceOf({ claims: { aud } }: Jwt): string[] | undefined {
  if (aud === undefined) return undefined
  const audience = Array.isArray(aud) ? aud : [aud]
  if (audience.every((name) => typeof name === 'string')) return audience
  throw Refusal.mismatch('bad_claim', 'aud', aud, 'a string or a list of strings')
}

/** RFC 9449 §6.1. Any other confirmation method cannot be checked here, so it is refused. */
function thumbprintOf({ claims: { cnf } }: Jwt): string | undefined {
  if (cnf === undefined) return undefined
  if (isObject(cnf) && typeof cnf.jkt === 'string' && Object.keys(cnf).length === 1) return cnf.jkt
  throw Refusal.mismatch('bad_claim', 'cnf', cnf, 'an object with jkt and nothing else')
}

/** Whether an audience is this server's URL or its did:web. */
function names(audience: string, server: string): boolean {
  if (audience === server) return true
  return isDid(audience)
    ? audience === urlToDidWeb(new URL(server))
    : parseIssuer(audience) === server
}
