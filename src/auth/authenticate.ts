// The order of the checks, and the parts that they use.
import { hash } from 'node:crypto'
import type { Cache } from '../lib/cache/bounded-map.js'
import { LookupError } from '../lib/cache/lookup-cache.js'
import type { Fetch } from '../lib/http/fetch.js'
import { CallerResolver } from './identity/caller-resolver.js'
import type { Settings } from './options.js'
import { AccountStatuses } from './policy/account-status.js'
import { Revocations } from './policy/revocations.js'
import { checkScope, isInScope } from './policy/scope.js'
import { fromLookupError, Refusal, usesDpopScheme } from './refusal.js'
import { type AuthStore, watchStore } from './stores/store.js'
import { checkExpiry, kindOf, nowSeconds } from './tokens/claims.js'
import { Nonces, type ProofVerifier, proofVerifier } from './tokens/dpop.js'
import { Jwt } from './tokens/jwt.js'
import { oauthTokenVerifier } from './tokens/oauth-token.js'
import { serviceTokenVerifier } from './tokens/service-token.js'
import { sessionTokenVerifier } from './tokens/session-token.js'
import { TokenCache } from './tokens/token-cache.js'
import type { Attempt, Auth, SingleUse } from './types.js'

/** Covers a request's wait between its time check and its claim, and replicas' clock skew. */
const MARK_MARGIN_SECONDS = 60

/** `verifyProof` is for `check-token`, which has a token but no request to prove. */
export function createAuthenticator(
  settings: Settings,
  store: AuthStore,
  fetch: Fetch,
  verifyProof?: ProofVerifier,
) {
  const dids = new CallerResolver(fetch, settings.plcUrl, store.identities)
  const statuses = new AccountStatuses(fetch, dids)
  const revocations = new Revocations(store.revocations)
  const tokens = new TokenCache()
  const nonces = new Nonces(store.nonceSecret)
  const dpop = proofVerifier(settings.publicUrl, nonces)
  const oauth = oauthTokenVerifier(settings, fetch, dids, verifyProof ?? dpop.verify)
  const session = sessionTokenVerifier(fetch, dids, statuses, settings.failureLimit)
  const verifiers = {
    service: serviceTokenVerifier(settings, dids),
    oauth: oauth.verify,
    session: session.verify,
  }

  const watch = watchStore(store, ({ dids: changed, stream, nonceSecret = nonces.secret }) => {
    dids.stream = stream
    nonces.secret = nonceSecret
    // A store that holds no identities can only have changed a revocation.
    const caches = store.identities ? [revocations, dids, statuses.cache] : [revocations]
    for (const did of changed ?? [undefined]) for (const cache of caches) cache.forget(did)
    if (changed?.length) session.forgetRefusals(changed)
  })

  /** Turns a request's headers into a proven caller, or throws. */
  async function authenticate(attempt: Attempt): Promise<Auth> {
    const { authorization, isQuery, onStep } = attempt
    if (!authorization) throw new Refusal('missing_header')

    const cached = tokens.get(authorization)
    const token = cached ?? new Jwt(tokenIn(authorization))
    onStep?.('parse')

    try {
      if (watch.isBehind()) await watch.catchUp()
      const auth = await verifyByKind(token, attempt)
      dids.keep(auth.did)

      // A lookup may have taken seconds.
      if (attempt.budget.hasWaited) await watch.catchUp()
      // The store gives a DID's revocations and any account event that closed it, in one read.
      const inactiveSince = revocations.isClear(auth) ? undefined : await revocations.check(auth)
      onStep?.('not revoked')

      if (inactiveSince !== undefined || !statuses.isClear(auth, isQuery)) {
        const isActiveAgain = await statuses.check(auth, isQuery, inactiveSince)
        if (isActiveAgain) await reactivate(auth.did)
      }

      if (!settings.skipVerify && !isInScope(auth, attempt))
        await checkScope(auth, attempt, settings)
      if (auth.scope !== undefined && attempt.needsScope) onStep?.('scope')

      if (attempt.approve) await attempt.approve(auth)

      // Last, so that nothing is used up by a request that fails another check.
      if (auth.singleUse) {
        await useUp(auth.singleUse)
        onStep?.('not used before')
      }

      if (!cached) tokens.remember(authorization, auth)
      return auth
    } catch (error) {
      throw error instanceof LookupError ? fromLookupError(error) : error
    }
  }

  /** The token's shape picks one verifier. A failure never falls through to another. */
  function verifyByKind(token: Jwt, attempt: Attempt): Auth | Promise<Auth> {
    const { skipVerify } = settings
    // The other kinds stand for the account, so a route that refuses its key refuses them too.
    const credentials = attempt.keyIds.includes('#atproto')
      ? settings.credentials
      : settings.credentials.filter((kind) => kind === 'service')
    const unverified = skipVerify ? believe(token) : undefined
    const kind = unverified?.kind ?? kindOf(token)
    if (!kind) throw Refusal.mismatch('unknown_kind', 'iss', token.claims.iss, 'a DID or a URL')
    attempt.claimed = { kind, did: token.subject }
    if (!credentials.includes(kind)) {
      throw Refusal.mismatch('kind_disabled', 'the kind', kind, credentials.join(' or '))
    }
    attempt.onStep?.(`kind: ${kind}`)
    if (unverified) return unverified

    // RFC 9449 §7.1: the DPoP scheme promises a binding, and only the OAuth verifier checks one.
    const isBound = token.claims.cnf !== undefined
    if (isBound ? kind !== 'oauth' : usesDpopScheme(attempt.authorization)) {
      throw new Refusal('dpop_unbound')
    }
    return verifiers[kind](token, attempt)
  }

  async function reactivate(did: string): Promise<void> {
    await store.identities?.reactivate(did)
    revocations.forget(did)
  }

  async function useUp({ what, id, validUntil }: SingleUse): Promise<void> {
    const key = hash('sha256', `${what} ${id}`, 'base64url').slice(0, 22)
    const expiresAt = Math.ceil(validUntil) + MARK_MARGIN_SECONDS
    // After a slow check, the mark of an earlier use may be gone.
    if (nowSeconds() >= expiresAt) throw new Refusal(what === 'proof' ? 'dpop_stale' : 'expired')
    if (!(await store.replays.claim({ key, expiresAt }))) {
      throw new Refusal(what === 'proof' ? 'dpop_replayed' : 'replayed')
    }
  }

  /** The current DPoP nonce, whose secret may come with the store's first answer. */
  async function nonce(): Promise<string> {
    if (!watch.hasPolled()) await watch.catchUp().catch(() => {})
    return nonces.current()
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
  return { authenticate, nonce, revocations, caches }
}

/** RFC 9110 §11.1: a scheme's name is case-insensitive. */
function tokenIn(authorization: string): string {
  const scheme = /^(?:bearer|dpop)(?: +|$)/i.exec(authorization)
  if (!scheme) throw new Refusal('bad_scheme')
  return authorization.slice(scheme[0].length)
}

/** `skipVerify`: takes what the token says as true. For development only. */
function believe(token: Jwt): Auth {
  const { iss, sub = iss, iat } = token.claims
  const kind = kindOf(token) ?? 'oauth'
  if (kind !== 'session' && (typeof iss !== 'string' || iss === '')) {
    throw Refusal.mismatch('bad_claim', 'iss', iss, 'a non-empty string')
  }
  const did = token.subject
  if (!did) throw Refusal.mismatch('bad_claim', 'sub, or else iss,', sub, 'a DID')
  const issuedAt = typeof iat === 'number' ? iat : 0
  return { did, kind, token, issuer: token.issuerUrl, issuedAt, expiresAt: checkExpiry(token) }
}
