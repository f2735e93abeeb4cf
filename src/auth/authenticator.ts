import type { CallerResolver } from '../identity/caller-resolver.js'
import { LookupError } from '../net/lookup-policy.js'
import type { Accounts } from './accounts.js'
import { usesDpopScheme } from './oauth/dpop-verifier.js'
import { checkMethodScope } from './oauth/scope.js'
import { believe } from './parse-only.js'
import { fromLookupError, Refusal } from './refusal.js'
import { markFor } from './replay.js'
import type { Revocations } from './revocations.js'
import type { GuardSettings } from './settings.js'
import type { ReplayStore } from './store.js'
import type { StoreWatch } from './store-watch.js'
import type { TokenCache } from './token/cache.js'
import { kindOf } from './token/claims.js'
import { Jwt } from './token/jwt.js'
import type { Attempt, Auth, CredentialKind, SingleUse, Verifier } from './types.js'

interface Parts {
  settings: GuardSettings
  watch: StoreWatch
  tokens: TokenCache
  verifiers: Record<CredentialKind, Verifier>
  dids: CallerResolver
  revocations: Revocations
  accounts: Accounts
  replays: ReplayStore
}

/** Turns a request's headers into a proven caller, or throws. */
export class Authenticator {
  readonly #parts: Parts

  constructor(parts: Parts) {
    this.#parts = parts
  }

  async authenticate(attempt: Attempt): Promise<Auth> {
    const { settings, watch, tokens, dids, revocations, accounts } = this.#parts
    const { authorization, isQuery, onStep } = attempt
    if (!authorization) throw new Refusal('missing_header')

    const cached = tokens.get(authorization)
    const token = cached ?? new Jwt(tokenIn(authorization))
    onStep?.('parse')

    try {
      if (watch.isBehind) await watch.catchUp()
      const auth = settings.skipVerify
        ? this.#believe(token, attempt)
        : await this.#verify(token, attempt)
      dids.keep(auth.did)

      // A lookup may have taken seconds.
      if (attempt.budget.wasSpent) await watch.catchUp()
      const reportedInactiveAt = revocations.isClear(auth)
        ? undefined
        : await revocations.check(auth)
      onStep?.('not revoked')

      if (reportedInactiveAt !== undefined || !accounts.isClear(auth, isQuery)) {
        await accounts.check(auth, isQuery, reportedInactiveAt)
      }

      if (auth.scope !== undefined && attempt.needsScope) {
        checkMethodScope(auth.scope, settings.did + settings.serviceId, attempt.method)
        onStep?.('scope')
      }

      // Last, so that nothing is used up by a request that fails another check.
      if (auth.singleUse) await this.#useUp(auth.singleUse, auth.did, attempt)

      if (!cached) tokens.remember(authorization, auth)
      return auth
    } catch (error) {
      throw error instanceof LookupError ? fromLookupError(error) : error
    }
  }

  async #useUp(singleUse: SingleUse, did: string, attempt: Attempt): Promise<void> {
    attempt.admit?.(did)
    if (!(await this.#parts.replays.claim(markFor(singleUse)))) {
      throw new Refusal(singleUse.what === 'proof' ? 'dpop_replayed' : 'replayed')
    }
    attempt.onStep?.('not used before')
  }

  #verify(token: Jwt, attempt: Attempt): Promise<Auth> {
    const kind = kindOf(token)
    if (!kind) throw Refusal.mismatch('unknown_kind', 'iss', token.claims.iss, 'a DID or a URL')
    this.#admitKind(kind, token, attempt)
    // RFC 9449 §7.1: the DPoP scheme promises a binding, and only the OAuth verifier checks one.
    const isBound = token.claims.cnf !== undefined
    if (isBound ? kind !== 'oauth' : usesDpopScheme(attempt.authorization)) {
      throw new Refusal('dpop_unbound')
    }
    return this.#parts.verifiers[kind].verify(token, attempt)
  }

  #believe(token: Jwt, attempt: Attempt): Auth {
    const auth = believe(token)
    this.#admitKind(auth.kind, token, attempt)
    return auth
  }

  #admitKind(kind: CredentialKind, token: Jwt, attempt: Attempt): void {
    attempt.claimed = { kind, did: token.subject }
    const { credentials } = this.#parts.settings
    if (!credentials.includes(kind)) {
      throw Refusal.mismatch('kind_disabled', 'the kind', kind, credentials.join(' or '))
    }
    attempt.onStep?.(`kind: ${kind}`)
  }
}

/** RFC 9110 §11.1: a scheme's name is case-insensitive. */
function tokenIn(authorization: string): string {
  const scheme = /^(?:bearer|dpop)(?: +|$)/i.exec(authorization)
  if (!scheme) throw new Refusal('bad_scheme')
  return authorization.slice(scheme[0].length)
}
