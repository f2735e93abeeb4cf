// The token checks that the home page runs in the browser. They repeat the server's checks, except
// those that need a secret or a network lookup. Each failed check says how to fix the token. A test
// gives the same tokens to these functions and to the server, and compares the results.
import { formatClaimForDisplay, getNormalizedTyp, type Token, type TokenKind } from './token.js'

/**
 * The server's settings that the home page needs in order to check a pasted token in the browser.
 */
export interface Service {
  did: string
  /**
   * The `aud` that a token for this server should have: the server's DID, `#`, and a service ID.
   */
  audience: string
  publicUrl: string
  credentials: readonly TokenKind[]
  strict: boolean
  skipVerify: boolean
  methods: Method[]
}

export interface Method {
  id: string
  /** Whether an OAuth token needs a scope that covers this method, in addition to `atproto`. */
  needsScope: boolean
}

/**
 * The result of one check of a token. The outcome has the value `unknown` if only the server can
 * tell whether the token passes.
 */
export interface Check {
  name: string
  outcome: 'passed' | 'failed' | 'unknown'
  finding: string
  fix?: string
}

export const KIND_NAMES = {
  service: 'Service token',
  session: 'Session token',
  oauth: 'OAuth access token',
}

const MAX_TOKEN_LENGTH = 8192
/**
 * How many seconds of clock difference the server tolerates in a token's times. The `expiry` field
 * is how far in the past the `exp` claim may be. The `future` field is how far ahead the `nbf`
 * claim may be, and also an OAuth token's `iat` claim. The `fastClock` field is how far ahead the
 * `iat` claim of any other kind of token may be.
 */
const LEEWAY = { expiry: 5, future: 30, fastClock: 180 }
const MAX_SERVICE_TOKEN_SECONDS = 3600
const OAUTH_ALGORITHMS = /^(ES256K?|ES384|ES512|[RP]S(256|384|512)|EdDSA|Ed25519)$/
const ID_TOKEN_CLAIMS = ['at_hash', 'c_hash', 's_hash', 'nonce', 'events']
const KEYCLOAK_OTHER_TYPES: unknown[] = ['ID', 'Serialized-ID', 'Refresh', 'Offline', 'Logout']

/**
 * Runs the checks of a token that do not depend on which XRPC method is called. The `now` parameter
 * is the server's time, in seconds since 1970.
 */
export function runMethodIndependentTokenChecks(
  token: Token | undefined,
  service: Service,
  now: number,
): Check[] {
  if (!token) {
    const fix = 'Copy the whole token. It has three parts, joined by dots, and starts with eyJ.'
    return [createFailedCheck('Format', 'This is not a JWT.', fix)]
  }
  if (token.text.length > MAX_TOKEN_LENGTH) {
    const finding = `It has more than ${MAX_TOKEN_LENGTH} characters.`
    return [createFailedCheck('Format', finding, 'Ask the issuer for a token with fewer claims.')]
  }
  if (service.skipVerify)
    return [
      checkTokenHasValidCallerDid(token),
      checkExpiryAndMaxLifetime(token, now, { isOptional: true }),
    ]
  if (!token.kind) return [createFailedCheckForUnknownKind(token)]
  return [
    checkTokenKindIsAccepted(token.kind, service),
    checkSigningAlgorithm(token, service),
    checkJwtHeader(token),
    checkTokenHasValidCallerDid(token),
    checkExpiryAndMaxLifetime(token, now),
    checkTokenIsNotFutureDated(token, now),
    token.kind === 'service' && checkServiceTokenAudience(token, service),
    token.kind === 'service' && checkLxmIsKnownMethod(token, service),
    token.kind === 'oauth' && checkIsAccessToken(token),
    token.kind === 'oauth' && checkOAuthAudience(token, service),
    checkTokenNeedsNoDpopProof(token, service),
  ].filter((check) => check !== false)
}

/**
 * Checks whether a token may call the given XRPC method. Returns undefined if there is nothing to
 * check: either this kind of token is not limited to certain methods, or the server skips
 * verification.
 */
export function checkLxmOrScopeCoversMethod(
  token: Token,
  service: Service,
  method: Method,
): Check | undefined {
  if (service.skipVerify) return undefined
  if (token.kind === 'oauth') return checkScopeCoversMethod(token, service, method)
  if (token.kind !== 'service') return undefined
  const { lxm } = token.claims
  if (lxm === method.id) return createPassedCheck('Method', 'Its lxm names this method.')
  return createFailedCheck(
    'Method',
    `Its lxm is ${formatClaimForDisplay(lxm)}.`,
    `Ask the PDS for a token with lxm=${method.id}`,
  )
}

function createPassedCheck(name: string, finding: string): Check {
  return { name, outcome: 'passed', finding }
}

function createFailedCheck(name: string, finding: string, fix: string): Check {
  return { name, outcome: 'failed', finding, fix }
}

function createFailedCheckForUnknownKind({ claims }: Token): Check {
  if (claims.scope === 'com.atproto.refresh') {
    return createFailedCheck(
      'Kind',
      'This is a refresh token.',
      'Send the accessJwt of the same session.',
    )
  }
  const finding = `Its iss is ${formatClaimForDisplay(claims.iss)}, which is neither a DID nor a URL.`
  return createFailedCheck(
    'Kind',
    finding,
    'Send one of the kinds of token at the top of this page.',
  )
}

function checkTokenKindIsAccepted(kind: TokenKind, { credentials }: Service): Check {
  if (credentials.includes(kind))
    return createPassedCheck('Kind', 'This server takes this kind of token.')
  const accepted = credentials.map((name) => KIND_NAMES[name]).join(', ')
  return createFailedCheck(
    'Kind',
    'This server has turned this kind of token off.',
    `Send one of: ${accepted}.`,
  )
}

function checkSigningAlgorithm({ kind, header: { alg }, text }: Token, service: Service): Check {
  const finding = `Its alg is ${formatClaimForDisplay(alg)}.`
  if (typeof alg !== 'string' || /^none$/i.test(alg) || text.endsWith('.')) {
    return createFailedCheck(
      'Algorithm',
      'It is not signed.',
      'Send the token exactly as it was issued.',
    )
  }
  if (kind === 'service' && alg !== 'ES256K' && alg !== 'ES256') {
    return createFailedCheck(
      'Algorithm',
      finding,
      "Sign it with the account's key, by ES256K or ES256.",
    )
  }
  if (kind === 'oauth' && alg.startsWith('HS')) {
    const secret = `${finding} This is a PDS's own OAuth token, which only that PDS can verify.`
    return createFailedCheck('Algorithm', secret, buildAdviceToProxyViaPds(service))
  }
  if (kind === 'oauth' && !OAUTH_ALGORITHMS.test(alg)) {
    return createFailedCheck(
      'Algorithm',
      finding,
      'Have the issuer sign with a key pair, such as by ES256.',
    )
  }
  return createPassedCheck('Algorithm', finding)
}

function buildAdviceToProxyViaPds({ audience }: Service): string {
  return `Send the call to the user's PDS, with the header atproto-proxy: ${audience}`
}

function checkJwtHeader({ kind, header }: Token): Check {
  const types = kind === 'service' ? ['jwt'] : ['jwt', 'at+jwt']
  if (!types.includes(getNormalizedTyp(header) ?? '')) {
    const fix = `Send a token whose typ is ${types.join(' or ')}. This one has another purpose.`
    return createFailedCheck('Header', `Its typ is ${formatClaimForDisplay(header.typ)}.`, fix)
  }
  if (header.crit !== undefined) {
    return createFailedCheck(
      'Header',
      `Its crit is ${formatClaimForDisplay(header.crit)}.`,
      'Leave crit out.',
    )
  }
  if (kind === 'service' && header.kid !== undefined && header.kid !== '#atproto') {
    return createFailedCheck(
      'Header',
      `Its kid is ${formatClaimForDisplay(header.kid)}.`,
      'Sign it with the #atproto key.',
    )
  }
  return createPassedCheck('Header', 'It is of a type that this server takes.')
}

function checkTokenHasValidCallerDid({ kind, caller, claims: { iss, sub } }: Token): Check {
  if (!caller)
    return createFailedCheck(
      'Caller',
      `Its sub is ${formatClaimForDisplay(sub)}.`,
      "Put the user's DID in sub.",
    )
  if (kind === 'service' && caller !== iss) {
    return createFailedCheck('Caller', 'Its sub is not the same as its iss.', 'Leave sub out.')
  }
  return createPassedCheck('Caller', 'It names a DID.')
}

function checkExpiryAndMaxLifetime(
  { kind, claims }: Token,
  now: number,
  { isOptional = false } = {},
): Check {
  const { exp, iat } = claims
  if (exp === undefined && isOptional) return createPassedCheck('Expiry', 'It does not expire.')
  if (typeof exp !== 'number') {
    return createFailedCheck(
      'Expiry',
      `Its exp is ${formatClaimForDisplay(exp)}.`,
      'Give it an exp, in seconds since 1970.',
    )
  }
  if (now >= exp + LEEWAY.expiry) {
    const serviceFix = 'Get a new token. A PDS gives it 60 seconds, unless you ask for a later exp.'
    return createFailedCheck(
      'Expiry',
      'It has expired.',
      kind === 'service' ? serviceFix : 'Get a new token.',
    )
  }
  const latestStart = Math.max(now + LEEWAY.future, typeof iat === 'number' ? iat : 0)
  if (kind === 'service' && !isOptional && exp > latestStart + MAX_SERVICE_TOKEN_SECONDS) {
    const fix = 'Ask for an exp within the next hour, in seconds and not milliseconds.'
    return createFailedCheck('Expiry', 'It lasts for more than an hour.', fix)
  }
  return createPassedCheck('Expiry', 'The server still takes it.')
}

function checkTokenIsNotFutureDated({ kind, claims }: Token, now: number): Check {
  const leeways = { iat: kind === 'oauth' ? LEEWAY.future : LEEWAY.fastClock, nbf: LEEWAY.future }
  for (const [name, leeway] of Object.entries(leeways)) {
    const time = claims[name]
    if (time === undefined || (typeof time === 'number' && time <= now + leeway)) continue
    const finding = `Its ${name} is ${formatClaimForDisplay(time)}, which is not a time in the past.`
    return createFailedCheck(
      'Start',
      finding,
      "Check the issuer's clock. Times are in seconds since 1970.",
    )
  }
  return createPassedCheck('Start', 'It is not dated in the future.')
}

function checkServiceTokenAudience({ claims: { aud } }: Token, { did, audience }: Service): Check {
  if (aud === audience || aud === did)
    return createPassedCheck('Audience', 'Its aud names this service.')
  const fix = `Ask the PDS for a token with aud=${audience}`
  return createFailedCheck('Audience', `Its aud is ${formatClaimForDisplay(aud)}.`, fix)
}

function checkLxmIsKnownMethod({ claims: { lxm } }: Token, { methods }: Service): Check {
  if (methods.some(({ id }) => id === lxm))
    return createPassedCheck('Method', `It can call only ${lxm}.`)
  const fix = 'Ask the PDS for a token whose lxm is the full name of one of the methods here.'
  return createFailedCheck('Method', `Its lxm is ${formatClaimForDisplay(lxm)}.`, fix)
}

/**
 * Checks that the token is an access token. An OpenID provider signs other tokens, such as ID
 * tokens, with the same keys, so a valid signature does not prove that a token is an access token.
 */
function checkIsAccessToken({ header, claims }: Token): Check {
  const hasOtherPurpose =
    ID_TOKEN_CLAIMS.some((name) => name in claims) ||
    KEYCLOAK_OTHER_TYPES.includes(claims.typ) ||
    (claims.token_use ?? 'access') !== 'access'
  if (getNormalizedTyp(header) === 'at+jwt' || !hasOtherPurpose) {
    return createPassedCheck('Purpose', 'It is an access token.')
  }
  const finding = 'Its claims show that it is not an access token. It may be an ID token.'
  return createFailedCheck('Purpose', finding, 'Send the access_token of the same login.')
}

function checkOAuthAudience({ claims: { aud } }: Token, service: Service): Check {
  const { did, audience, publicUrl, strict } = service
  const ownNames: unknown[] = [did, audience, publicUrl, `${publicUrl}/`]
  if ([aud].flat().some((name) => ownNames.includes(name))) {
    return createPassedCheck('Audience', 'Its aud names this service.')
  }
  const finding = `Its aud is ${formatClaimForDisplay(aud)}.`
  if (strict)
    return createFailedCheck('Audience', finding, `Have the issuer set aud to ${audience}`)
  if (aud === undefined)
    return createPassedCheck('Audience', 'It has no aud, so any service may take it.')
  const condition =
    "That passes if it names the caller's PDS, or an issuer that this server trusts."
  return { name: 'Audience', outcome: 'unknown', finding: `${finding} ${condition}` }
}

/**
 * Fails a token that is bound to a key (it has a `cnf` claim), because this web page cannot create
 * the DPoP proof that such a token needs. Also fails an unbound OAuth token if the server is in
 * strict mode, which requires the binding.
 */
function checkTokenNeedsNoDpopProof({ kind, claims }: Token, service: Service): Check {
  if (claims.cnf !== undefined) {
    const finding = 'It is bound to a key, and this page cannot make the DPoP proof that it needs.'
    return createFailedCheck(
      'Binding',
      finding,
      'Call from the app that has the key, or use a service token.',
    )
  }
  if (kind === 'oauth' && service.strict) {
    const finding = 'This server takes only OAuth tokens that are bound to a key by DPoP.'
    return createFailedCheck('Binding', finding, buildAdviceToProxyViaPds(service))
  }
  return createPassedCheck('Binding', 'It needs no DPoP proof.')
}

function checkScopeCoversMethod({ claims }: Token, { audience }: Service, method: Method): Check {
  const granted = claims.scope ?? claims.scp
  if (granted === undefined && claims.client_id === undefined) {
    return createPassedCheck('Scope', 'It has no scope, so it is not limited to certain methods.')
  }
  const scopes = [granted ?? []]
    .flat()
    .flatMap((scope) => (typeof scope === 'string' ? scope.split(' ') : []))
  const coversMethod = (scope: string) =>
    scope === 'transition:generic' || isRpcScopeFor(scope, method.id, audience)
  if (scopes.includes('atproto') && (!method.needsScope || scopes.some(coversMethod))) {
    return createPassedCheck('Scope', 'Its scope covers this method.')
  }
  const rpcScope = `rpc:${method.id}?aud=${audience.replace(/[%#]/g, encodeURIComponent)}`
  const fix = `Sign in again with the scope atproto ${method.needsScope ? rpcScope : ''}`
  return createFailedCheck(
    'Scope',
    `Its scope is ${formatClaimForDisplay(granted)}.`,
    fix.trimEnd(),
  )
}

/**
 * Returns whether an OAuth scope is an `rpc` scope that allows calling the given XRPC method on the
 * given audience (the service that receives the call). The scope may have either form:
 * `rpc:<method>?aud=…` or `rpc?lxm=…&lxm=…&aud=…`.
 */
function isRpcScopeFor(scope: string, methodId: string, audience: string): boolean {
  const match = /^rpc(?::([^?]+))?\?(.+)$/.exec(scope)
  if (!match) return false
  const [, namedMethod, query] = match
  const params = new URLSearchParams(query)
  const methods = namedMethod ? [namedMethod] : params.getAll('lxm')
  const aud = params.get('aud')
  // A scope for all methods must name the exact audience, because atproto forbids a scope that has
  // a wildcard for both the method and the audience.
  if (methods.includes('*')) return aud === audience
  return methods.includes(methodId) && (aud === audience || aud === '*')
}
