import { isDid, urlToDidWeb } from '@atproto/did'
import { isOutage, LookupError } from '../../lib/cache/lookup-cache.js'
import type { Fetch } from '../../lib/http/fetch.js'
import { isObject } from '../../lib/json.js'
import type { CallerResolver } from '../identity/caller-resolver.js'
import type { Identity } from '../identity/did-document.js'
import { parseIssuer } from '../identity/issuer-url.js'
import { ALGORITHMS } from '../identity/keys.js'
import type { Settings } from '../options.js'
import { hasScope } from '../policy/scope.js'
import { Refusal } from '../refusal.js'
import type { Attempt, Auth } from '../types.js'
import { checkHeader, checkTimes, typeOf } from './claims.js'
import type { ProofVerifier } from './dpop.js'
import { issuerBinding, jwksFetcher } from './jwks.js'
import type { Jwt } from './jwt.js'

const TYPES = ['jwt', 'at+jwt']
/** The claims of an ID token (OpenID Connect Core §2, FAPI), and of a logout or event token. */
const OTHER_USES = ['at_hash', 'c_hash', 's_hash', 'nonce', 'events']
/** Keycloak's `typ` claim, in its tokens that are not access tokens. */
const OTHER_TYPES: unknown[] = ['ID', 'Serialized-ID', 'Refresh', 'Offline', 'Logout']
/** The members of `cnf` that bind a token by other means than DPoP, which cannot be checked here. */
const OTHER_BINDINGS = ['jwk', 'jwe', 'kid', 'jku', 'x5t#S256', 'x5t', 'x5c', 'x5u', 'osc', 'tbh']

/** An OAuth access token, signed with a key that its issuer publishes. */
export function oauthTokenVerifier(
  settings: Settings,
  fetch: Fetch,
  dids: CallerResolver,
  verifyProof: ProofVerifier,
) {
  const { did: ownDid, serviceId, publicUrl, strict, trustedIssuers } = settings
  const ownNames = [ownDid + serviceId, ownDid, ...(publicUrl ? [publicUrl, `${publicUrl}/`] : [])]
  const jwks = jwksFetcher(fetch, trustedIssuers)
  const binding = issuerBinding(fetch, dids)

  async function verify(token: Jwt, attempt: Attempt): Promise<Auth> {
    const { budget, onStep } = attempt
    const issuer = token.issuerUrl as string

    checkAccessHeader(token)
    onStep?.('header')

    const did = token.subject
    if (!did) throw Refusal.mismatch('bad_claim', 'sub', token.claims.sub, 'a DID')
    checkPurpose(token)
    const audience = audienceOf(token)
    const scope = scopeOf(token)
    const thumbprint = thumbprintOf(token)
    if (strict && !(audience && scope && thumbprint)) {
      const wanted = 'ones that include aud, scope and cnf'
      throw Refusal.mismatch('strict_mode', 'the claims', Object.keys(token.claims), wanted)
    }
    onStep?.('claims')

    const { issuedAt = 0, expiresAt } = checkTimes(token)
    onStep?.('time')

    if (!jwks.isKnownSigner(issuer, token)) await jwks.checkSignature(issuer, token, budget)
    onStep?.('signature')

    // After the signature: a token that only its issuer can verify may hold a scope of its own kind.
    const isGrantedNothing = scope === '' && token.claims.client_id !== undefined
    if (scope !== undefined && !isGrantedNothing && !hasScope(scope, 'atproto')) {
      throw Refusal.mismatch('missing_atproto_scope', 'scope', scope, 'a list that has atproto')
    }

    const isTrusted = trustedIssuers.includes(issuer)
    let identity = isTrusted ? undefined : await binding.check(did, issuer, attempt)
    onStep?.(isTrusted ? 'issuer is trusted' : 'issuer binding')

    // RFC 8725 §3.9. An issuer addresses its tokens to the PDS, so that passes unless strict.
    const isFor = (server: string | undefined) =>
      !strict && audience?.some((name) => names(name, server))
    const isOurs = (name: string) => ownNames.includes(name) || attempt.audiences.includes(name)
    if (audience && !audience.some(isOurs) && !(isTrusted && isFor(issuer))) {
      if (!strict) identity ??= await identityIfBound(did, issuer, attempt)
      if (!isFor(identity?.pds)) {
        throw Refusal.mismatch('wrong_audience', 'aud', token.claims.aud, ownDid + serviceId)
      }
    }
    onStep?.('audience')

    const singleUse = thumbprint === undefined ? undefined : verifyProof(token, thumbprint, attempt)

    const { pds, otherPds } = identity ?? {}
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

  async function identityIfBound(
    did: string,
    issuer: string,
    attempt: Attempt,
  ): Promise<Identity | undefined> {
    try {
      return await binding.check(did, issuer, attempt)
    } catch (error) {
      const isNo =
        error instanceof LookupError
          ? !isOutage(error) && error.problem !== 'busy'
          : error instanceof Refusal
      if (isNo) return undefined
      throw error
    }
  }

  return { verify, caches: [jwks.cache, binding.cache] }
}

function checkAccessHeader(token: Jwt): void {
  const { alg, kid } = token.header
  if (!ALGORITHMS.has(alg as string)) {
    const isSymmetric = typeof alg === 'string' && alg.startsWith('HS')
    const reason = isSymmetric ? 'symmetric_token' : 'bad_algorithm'
    throw Refusal.mismatch(reason, 'alg', alg, 'asymmetric, such as ES256')
  }
  if (kid !== undefined && typeof kid !== 'string') {
    throw Refusal.mismatch('bad_header', 'kid', kid, 'a string')
  }
  checkHeader(token, TYPES)
}

/**
 * RFC 8725 §2.8: a provider signs its other JWTs with the same keys, `iss` and `sub`. RFC 9068's
 * `typ` settles it. Without that, the claims must show no other use.
 */
function checkPurpose(token: Jwt): void {
  if (typeOf(token) === 'at+jwt') return
  // `token_use` is Amazon Cognito's.
  const { typ, token_use: use = 'access' } = token.claims
  const sign =
    OTHER_USES.find((name) => name in token.claims) ??
    (OTHER_TYPES.includes(typ) ? 'typ' : use !== 'access' && 'token_use')
  if (sign) throw new Refusal('not_access_token', `its ${sign} claim shows another use`)
}

function audienceOf({ claims: { aud } }: Jwt): string[] | undefined {
  if (aud === undefined) return undefined
  const audience = Array.isArray(aud) ? aud : [aud]
  if (audience.every(isString)) return audience
  throw Refusal.mismatch('bad_claim', 'aud', aud, 'a string or a list of strings')
}

/** Some providers write `scp`, and some write nothing for a client that they granted nothing. */
function scopeOf({ claims: { scope, scp, client_id: client } }: Jwt): string | undefined {
  if (scope !== undefined) {
    if (isString(scope)) return scope
    throw Refusal.mismatch('bad_claim', 'scope', scope, 'a string')
  }
  if (scp === undefined) return client === undefined ? undefined : ''
  const words = Array.isArray(scp) ? scp : [scp]
  if (words.every(isString)) return words.join(' ')
  throw Refusal.mismatch('bad_claim', 'scp', scp, 'a string or a list of strings')
}

/** RFC 9449 §6.1. RFC 7800 §3.1: a member that is not understood is ignored. */
function thumbprintOf({ claims: { cnf } }: Jwt): string | undefined {
  if (cnf === undefined) return undefined
  if (isObject(cnf) && isString(cnf.jkt) && !OTHER_BINDINGS.some((name) => name in cnf))
    return cnf.jkt
  throw Refusal.mismatch('bad_claim', 'cnf', cnf, 'an object with jkt and no other binding')
}

/** Whether an audience is this server's URL or its did:web. */
function names(audience: string, server: string | undefined): boolean {
  if (server === undefined) return false
  if (audience === server) return true
  return isDid(audience)
    ? audience === urlToDidWeb(new URL(server))
    : parseIssuer(audience) === server
}

function isString(value: unknown): value is string {
  return typeof value === 'string'
}
