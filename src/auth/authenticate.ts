// Authenticates a request's credential by running every check on it, in a fixed order.
import type { Cache } from '../lib/cache/bounded-map.js'
import { LookupError } from '../lib/cache/lookup-cache.js'
import { XrpcError } from '../lib/errors.js'
import type { Fetch } from '../lib/http/fetch.js'
import { CallerResolver } from './identity/caller-resolver.js'
import { logUnexpectedError } from './log.js'
import type { Settings } from './options.js'
import { AccountStatuses } from './policy/account-status.js'
import { Revocations, throwIfRevokedElseGetInactiveSince } from './policy/revocations.js'
import { checkScopePermitsCall } from './policy/scope.js'
import { SingleUseCredentials } from './policy/single-use.js'
import { convertLookupErrorToXrpcError, Refusal, usesDpopScheme } from './refusal.js'
import { type AuthStore, type Changes, wrapStoreErrorsAs503 } from './stores/store.js'
import { StoreWatcher } from './stores/watcher.js'
import { detectTokenKind, readExpClaimOrThrowIfExpired } from './tokens/claims.js'
import { createProofVerifier, Nonces, type ProofVerifier } from './tokens/dpop.js'
import { Jwt } from './tokens/jwt.js'
import { createOAuthTokenVerifier } from './tokens/oauth-token.js'
import { createServiceTokenVerifier } from './tokens/service-token.js'
import { createSessionTokenVerifier } from './tokens/session-token.js'
import { TokenCache } from './tokens/token-cache.js'
import type { Attempt, Auth } from './types.js'

/**
 * Creates the `authenticate` function, with a verifier for each kind of token and the caches that
 * the verifiers use. The optional `verifyProof` parameter replaces the check of DPoP proofs. The
 * command-line tools pass that parameter, because they check a pasted token, which comes with no
 * proof.
 */
export function createAuthenticator(
  settings: Settings,
  store: AuthStore,
  fetch: Fetch,
  verifyProof?: ProofVerifier,
) {
  const identities = store.identities && wrapStoreErrorsAs503(store.identities)
  const dids = new CallerResolver(fetch, settings.plcUrl, identities)
  const statuses = new AccountStatuses(fetch, dids, settings.accountCheck)
  const revocations = new Revocations(store.revocations)
  const singleUseCredentials = new SingleUseCredentials(store.replays)
  const tokens = new TokenCache()
  const nonces = new Nonces(store.nonceSecret)
  const dpop = createProofVerifier(settings.publicUrl, nonces)
  const oauth = createOAuthTokenVerifier(settings, fetch, dids, verifyProof ?? dpop.verify)
  const session = createSessionTokenVerifier(fetch, dids, statuses, settings.failureLimit)
  const verifiers = {
    service: createServiceTokenVerifier(settings, dids),
    oauth: oauth.verify,
    session: session.verify,
  }
  const watcher = new StoreWatcher(store, applyStoreChangesToCaches)

  /**
   * Verifies a request's credential and returns the authenticated caller. If the credential is
   * refused, throws an error that holds the HTTP response to send.
   */
  async function authenticate(attempt: Attempt): Promise<Auth> {
    const { authorization, isQuery, onStep } = attempt
    if (!authorization) throw new Refusal('missing_header')

    const cachedToken = tokens.findTokenByAuthorizationHeader(authorization)
    const token = cachedToken ?? new Jwt(extractTokenFromAuthHeader(authorization))
    onStep?.('parse')

    try {
      if (watcher.isPollOverdue()) await watcher.pollIfOverdue()
      const auth = await verifyTokenAccordingToKind(token, attempt)
      dids.saveDidToStoreIfNotYetSaved(auth.did)

      // If verification waited for the network, the token may have been revoked in the meantime. So
      // the store is polled for changes again before revocations are checked.
      if (attempt.deadline.hasWaited) await watcher.pollIfOverdue()

      // The checks below await nothing when their data is cached, because each `await` lets all the
      // other waiting requests run first. Skipping the awaits saves about 5% of the time of a
      // request whose token has been seen before.
      const inForce =
        revocations.getCachedRevocations(auth.did) ??
        (await revocations.getCachedOrLoadRevocations(auth.did))
      const reportedInactiveAt = throwIfRevokedElseGetInactiveSince(auth, inForce)
      onStep?.('not revoked')

      if (reportedInactiveAt === undefined) {
        if (statuses.needsStatusCheck(auth, isQuery)) await statuses.refuseIfInactive(auth, isQuery)
      } else {
        const isActiveAgain = await statuses.confirmReactivationOrRefuseAccount(
          auth,
          isQuery,
          reportedInactiveAt,
        )
        if (isActiveAgain) await markAccountAsActive(auth.did)
      }

      const scopeCheck = settings.skipVerify
        ? undefined
        : checkScopePermitsCall(auth, attempt, settings)
      if (scopeCheck) await scopeCheck
      if (auth.scope !== undefined && attempt.needsScope) onStep?.('scope')

      const caller = cloneAuth(auth)
      const approval = attempt.approve?.(caller)
      if (approval) await approval

      // A single-use token or proof is recorded as used only after every other check has passed. A
      // request that fails one of those checks can then be retried with the same token.
      if (auth.singleUse && auth.singleUse.id !== attempt.spentId) {
        await singleUseCredentials.recordUseOrRefuseReplay(auth.did, auth.singleUse)
        attempt.spentId = auth.singleUse.id
        onStep?.('not used before')
      }

      if (!cachedToken) tokens.cacheReusableNonSessionToken(authorization, auth)
      return caller
    } catch (error) {
      throw error instanceof LookupError ? convertLookupErrorToXrpcError(error) : error
    }
  }

  /**
   * Works out from the token's contents whether it is a service, OAuth or session token, and runs
   * the verifier for that kind. If that verifier refuses the token, no other verifier is tried.
   */
  function verifyTokenAccordingToKind(token: Jwt, attempt: Attempt): Auth | Promise<Auth> {
    const unverified = settings.skipVerify ? buildAuthFromUnverifiedToken(token) : undefined
    const kind = unverified?.kind ?? detectTokenKind(token)
    if (!kind)
      throw Refusal.createForUnexpectedValue(
        'unknown_kind',
        'iss',
        token.claims.iss,
        'a DID or a URL',
      )
    attempt.claimed = { kind, did: token.subject }

    const { credentials = settings.credentials } = attempt
    if (!credentials.includes(kind)) {
      const expected = credentials.join(' or ') || 'one that both the route and the guard accept'
      throw Refusal.createForUnexpectedValue('kind_disabled', 'the kind', kind, expected)
    }
    attempt.onStep?.(`kind: ${kind}`)
    if (unverified) return unverified

    // The DPoP scheme is only for tokens that a `cnf` claim binds to a key (RFC 9449 §7.1), and
    // only an OAuth token may be bound to a key.
    const isBound = token.claims.cnf !== undefined
    if (isBound && kind !== 'oauth') {
      throw new Refusal('dpop_unbound', `a ${kind} token must have no cnf claim, and this one has`)
    }
    if (!isBound && usesDpopScheme(attempt.authorization)) {
      throw new Refusal('dpop_unbound', 'the DPoP scheme needs a token with cnf, and this has none')
    }
    return verifiers[kind](token, attempt)
  }

  /** Deletes the store's record that an account is inactive, and this process's cached copy. */
  async function markAccountAsActive(did: string): Promise<void> {
    await identities?.reactivate(did)
    revocations.forget(did)
  }

  /**
   * Applies the result of polling the store that all processes share. It copies two values into
   * this process: the health of the firehose connection, and the secret for DPoP nonces. It also
   * drops what this process has cached about the DIDs that have changed.
   */
  function applyStoreChangesToCaches({ dids: changed, stream, nonceSecret }: Changes): void {
    dids.stream = stream
    nonces.secret = nonceSecret ?? nonces.secret
    // A store that does not keep DID documents reports only changes to revocations, so the caches
    // of DID documents and account statuses are then left alone.
    const outdated = identities ? [revocations, dids, statuses.cache] : [revocations]
    for (const cache of outdated) {
      if (!changed) cache.forget()
      for (const did of changed ?? []) cache.forget(did)
    }
    if (changed?.length) session.dropCachedFailuresForDids(changed)
  }

  /** Drops everything that this process has cached about one DID. */
  function forget(did: string): void {
    for (const cache of [revocations, dids, statuses.cache, session]) cache.forget(did)
  }

  /**
   * Returns the current DPoP nonce. The store may supply the secret from which all processes make
   * their nonces, so it is polled first if it has never been polled.
   */
  async function loadCurrentDpopNonce(): Promise<string> {
    if (!watcher.hasPolled) {
      await watcher.pollIfOverdue().catch((error) => {
        // If the store is down, carry on: the nonce is then made from this process's own secret.
        if (!(error instanceof XrpcError))
          logUnexpectedError('the store could not be polled', error)
      })
    }
    return nonces.getCurrentNonce()
  }

  const caches: Cache[] = [
    dids.cache,
    ...oauth.caches,
    session.cache,
    statuses.cache,
    tokens,
    dpop.cache,
    revocations,
  ]
  return { authenticate, forget, loadCurrentDpopNonce, revocations, caches }
}

/**
 * Copies an authenticated caller before it is handed to the app. The original may be cached for
 * later requests, which must not see any changes that the app makes.
 */
function cloneAuth(auth: Auth): Auth {
  const copy = { ...auth, token: auth.token.clone() }
  if (auth.singleUse) copy.singleUse = { ...auth.singleUse }
  return copy
}

/**
 * Returns the token from an `Authorization` header. The scheme may be in any case (RFC 9110 §11.1).
 */
function extractTokenFromAuthHeader(authorization: string): string {
  const scheme = /^(?:bearer|dpop)(?: +|$)/i.exec(authorization)
  if (!scheme) throw new Refusal('bad_scheme', 'the scheme must be Bearer or DPoP')
  return authorization.slice(scheme[0].length)
}

/**
 * Returns the caller that a token names, without checking the token's signature. This is used only
 * when the development option `skipVerify` is on.
 */
function buildAuthFromUnverifiedToken(token: Jwt): Auth {
  const { iss, sub = iss, iat } = token.claims
  const kind = detectTokenKind(token) ?? 'oauth'
  if (kind !== 'session' && (typeof iss !== 'string' || iss === '')) {
    throw Refusal.createForUnexpectedValue('bad_claim', 'iss', iss, 'a non-empty string')
  }
  const did = token.subject
  if (!did) throw Refusal.createForUnexpectedValue('bad_claim', 'sub, or else iss,', sub, 'a DID')
  const issuedAt = typeof iat === 'number' ? iat : 0
  return {
    did,
    kind,
    token,
    issuer: token.issuerUrl,
    issuedAt,
    expiresAt: readExpClaimOrThrowIfExpired(token),
  }
}
