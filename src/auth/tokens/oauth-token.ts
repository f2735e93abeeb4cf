import { isDid, urlToDidWeb } from '@atproto/did'
import { isRetryableLookupError, LookupError } from '../../lib/cache/lookup-cache.js'
import type { Fetch } from '../../lib/http/fetch.js'
import { isObject } from '../../lib/json.js'
import type { CallerResolver } from '../identity/caller-resolver.js'
import type { Identity } from '../identity/did-document.js'
import { normalizeIssuerUrl } from '../identity/issuer-url.js'
import { ALGORITHMS } from '../identity/keys.js'
import type { Settings } from '../options.js'
import { hasScope } from '../policy/scope.js'
import { Refusal } from '../refusal.js'
import type { Attempt, Auth } from '../types.js'
import {
  checkTypAndCritHeaders,
  getNormalizedTypHeader,
  readAndValidateTimeClaims,
} from './claims.js'
import type { ProofVerifier } from './dpop.js'
import { IssuerBinding } from './issuer-binding.js'
import { JwksFetcher } from './jwks.js'
import type { Jwt } from './jwt.js'

const TYPES = ['jwt', 'at+jwt']
/**
 * The claims whose presence shows that a JWT is not an access token, but an OpenID Connect ID
 * token, a logout token or a security event token.
 */
const OTHER_USES = ['at_hash', 'c_hash', 's_hash', 'nonce', 'events']
/** The values of the `typ` claim with which Keycloak marks tokens that are not access tokens. */
const OTHER_TYPES: unknown[] = ['ID', 'Serialized-ID', 'Refresh', 'Offline', 'Logout']
/**
 * The members of the `cnf` claim that bind a token to its holder by some means other than DPoP,
 * such as a TLS certificate. This service cannot check those bindings, so it refuses the token.
 */
const OTHER_BINDINGS = ['jwk', 'jwe', 'kid', 'jku', 'x5t#S256', 'x5t', 'x5c', 'x5u', 'osc', 'tbh']

/**
 * Creates the verifier of OAuth access tokens, which are signed with a key in their issuer's JWKS.
 */
export function createOAuthTokenVerifier(
  settings: Settings,
  fetch: Fetch,
  dids: CallerResolver,
  verifyProof: ProofVerifier,
) {
  const { did: ownDid, serviceId, publicUrl, strict, trustedIssuers } = settings
  const ownAudiences = [ownDid + serviceId, ownDid]
  if (publicUrl) ownAudiences.push(publicUrl, `${publicUrl}/`)
  const jwks = new JwksFetcher(fetch, trustedIssuers)
  const binding = new IssuerBinding(fetch, dids)

  async function verifyOAuthAccessToken(token: Jwt, attempt: Attempt): Promise<Auth> {
    const { deadline, onStep } = attempt
    const issuer = token.issuerUrl as string

    checkAccessTokenHeader(token)
    onStep?.('header')

    const did = token.subject
    if (!did) throw Refusal.createForUnexpectedValue('bad_claim', 'sub', token.claims.sub, 'a DID')
    checkIsAccessToken(token)
    const audiences = readAudiences(token)
    const scope = readScope(token)
    const thumbprint = readDpopKeyThumbprint(token)
    if (strict && !(audiences && scope && thumbprint)) {
      const wanted = 'ones that include aud, scope and cnf'
      throw Refusal.createForUnexpectedValue(
        'strict_mode',
        'the claims',
        Object.keys(token.claims),
        wanted,
      )
    }
    onStep?.('claims')

    const { issuedAt = 0, expiresAt } = readAndValidateTimeClaims(token)
    onStep?.('time')

    // The signature check is skipped if the issuer's current keys have already verified this token.
    // The check would succeed at once, but awaiting it would add about 8% to the time that the
    // token takes to verify.
    if (!jwks.wasVerifiedWithCurrentKeys(issuer, token))
      await jwks.checkSignatureWithIssuerKeys(issuer, token, deadline)
    onStep?.('signature')

    // The scope is checked after the signature, to give the more helpful error. Some issuers
    // publish no keys, and also write scopes in a format of their own. Their tokens should be
    // refused for the missing key, and not for the scope.
    const isGrantedNothing = scope === '' && token.claims.client_id !== undefined
    if (scope !== undefined && !isGrantedNothing && !hasScope(scope, 'atproto')) {
      throw Refusal.createForUnexpectedValue(
        'missing_atproto_scope',
        'scope',
        scope,
        'a list that has atproto',
      )
    }

    const isTrusted = trustedIssuers.includes(issuer)
    let identity: Identity | undefined
    if (!isTrusted) {
      identity =
        binding.getCachedIdentityIfPdsListsIssuer(did, issuer) ??
        (await binding.requireIdentityWhosePdsListsIssuer(did, issuer, attempt))
    }
    onStep?.(isTrusted ? 'issuer is trusted' : 'issuer binding')

    // An atproto authorization server sets `aud` to the user's PDS, and not to this service. So
    // unless the `strict` setting is on, two more audiences are accepted: the user's PDS, and the
    // token's own issuer if that issuer is in `trustedIssuers`.
    if (audiences && !isThisServiceInAudiences(audiences, attempt)) {
      if (strict) throw createAudienceRefusal(token, attempt)
      if (!(isTrusted && isServerInAudiences(audiences, issuer))) {
        identity ??= await findIdentityIfPdsListsIssuer(did, issuer, attempt)
        if (!isServerInAudiences(audiences, identity?.pds))
          throw createAudienceRefusal(token, attempt)
      }
    }
    onStep?.('audience')

    const singleUse =
      thumbprint === undefined ? undefined : await verifyProof(token, thumbprint, attempt)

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

  function isThisServiceInAudiences(audiences: string[], attempt: Attempt): boolean {
    return audiences.some((aud) => ownAudiences.includes(aud) || attempt.audiences.includes(aud))
  }

  function createAudienceRefusal(token: Jwt, attempt: Attempt): Refusal {
    const wanted = [...settings.namedAudiences, ...attempt.audiences]
    if (!strict) wanted.push("the caller's PDS")
    return Refusal.createForUnexpectedValue(
      'wrong_audience',
      'aud',
      token.claims.aud,
      wanted.join(' or '),
    )
  }

  /**
   * Returns the DID's resolved identity if the DID's PDS lists `issuer` as its authorization
   * server, and otherwise undefined. Throws if a temporary failure prevents finding out.
   */
  async function findIdentityIfPdsListsIssuer(
    did: string,
    issuer: string,
    attempt: Attempt,
  ): Promise<Identity | undefined> {
    try {
      return await binding.requireIdentityWhosePdsListsIssuer(did, issuer, attempt)
    } catch (error) {
      if (error instanceof Refusal) return undefined
      const isFinal =
        error instanceof LookupError && !isRetryableLookupError(error) && error.problem !== 'busy'
      if (isFinal) return undefined
      throw error
    }
  }

  return { verify: verifyOAuthAccessToken, caches: [jwks.cache, binding.cache] }
}

function checkAccessTokenHeader(token: Jwt): void {
  const { alg, kid } = token.header
  if (!ALGORITHMS.has(alg as string)) {
    const isSymmetric = typeof alg === 'string' && alg.startsWith('HS')
    const reason = isSymmetric ? 'symmetric_token' : 'bad_algorithm'
    throw Refusal.createForUnexpectedValue(reason, 'alg', alg, 'asymmetric, such as ES256')
  }
  if (kid !== undefined && typeof kid !== 'string') {
    throw Refusal.createForUnexpectedValue('bad_header', 'kid', kid, 'a string')
  }
  checkTypAndCritHeaders(token, TYPES)
}

/**
 * Throws if the JWT is not an access token. A provider signs its other JWTs, such as ID tokens,
 * with the same keys and gives them the same `iss` and `sub` (RFC 8725 §2.8). A JWT is accepted at
 * once if its `typ` header is "at+jwt". Any other JWT is refused if one of its claims shows that it
 * was made for another purpose.
 */
function checkIsAccessToken(token: Jwt): void {
  if (getNormalizedTypHeader(token) === 'at+jwt') return
  // Amazon Cognito states each token's purpose in `token_use`.
  const { typ, token_use: use = 'access' } = token.claims
  let claim = OTHER_USES.find((name) => name in token.claims)
  if (OTHER_TYPES.includes(typ)) claim ??= 'typ'
  if (use !== 'access') claim ??= 'token_use'
  if (claim === undefined) return
  const detail = `it must be an access token, and its ${claim} claim shows another use`
  throw new Refusal('not_access_token', detail)
}

function readAudiences({ claims: { aud } }: Jwt): string[] | undefined {
  if (aud === undefined) return undefined
  const audience = Array.isArray(aud) ? aud : [aud]
  if (audience.every(isString)) return audience
  throw Refusal.createForUnexpectedValue('bad_claim', 'aud', aud, 'a string or a list of strings')
}

/**
 * Returns the token's scope from the `scope` claim, or from `scp`, which some providers use
 * instead. Some providers omit both claims when they grant a client no permissions. So if a token
 * has a `client_id` but neither claim, the result is the empty string and not undefined.
 */
function readScope({ claims: { scope, scp, client_id: client } }: Jwt): string | undefined {
  if (scope !== undefined) {
    if (isString(scope)) return scope
    throw Refusal.createForUnexpectedValue('bad_claim', 'scope', scope, 'a string')
  }
  if (scp === undefined) return client === undefined ? undefined : ''
  const words = Array.isArray(scp) ? scp : [scp]
  if (words.every(isString)) return words.join(' ')
  throw Refusal.createForUnexpectedValue('bad_claim', 'scp', scp, 'a string or a list of strings')
}

/**
 * Returns the thumbprint of the DPoP key that the token is bound to, if it is bound (RFC 9449
 * §6.1). Members of `cnf` that are not known here are ignored, as RFC 7800 §3.1 requires.
 */
function readDpopKeyThumbprint({ claims: { cnf } }: Jwt): string | undefined {
  if (cnf === undefined) return undefined
  if (isObject(cnf) && isString(cnf.jkt) && !OTHER_BINDINGS.some((name) => name in cnf))
    return cnf.jkt
  throw Refusal.createForUnexpectedValue(
    'bad_claim',
    'cnf',
    cnf,
    'an object with jkt and no other binding',
  )
}

/** Whether any of a token's `aud` values is the server's URL, or the did:web for that URL. */
function isServerInAudiences(audiences: string[], serverUrl: string | undefined): boolean {
  if (serverUrl === undefined) return false
  return audiences.some((aud) => {
    if (aud === serverUrl) return true
    if (isDid(aud)) return aud === urlToDidWeb(new URL(serverUrl))
    return normalizeIssuerUrl(aud) === serverUrl
  })
}

function isString(value: unknown): value is string {
  return typeof value === 'string'
}
