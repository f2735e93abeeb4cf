import { LookupError } from '../net/lookup-cache.js'
import { usesDpopScheme } from './oauth/dpop-verifier.js'
import { checkMethodScope } from './oauth/scope.js'
import { believe } from './parse-only.js'
import { fromLookupError, Refusal } from './refusal.js'
import { markFor } from './replay.js'
import type { Revocations } from './revocations.js'
import type { ReplayStore } from './store.js'
import type { TokenCache } from './token/cache.js'
import { kindOf } from './token/claims.js'
import { Jwt } from './token/jwt.js'
import type { Attempt, Auth, CredentialKind, Verifier } from './types.js'

interface AuthenticatorOptions {
  /** This service's DID, with its fragment. */
  service: string
  accepted: CredentialKind[]
  skipVerify: boolean
  tokens: TokenCache
  verifiers: Record<CredentialKind, Verifier>
  revocations: Revocations
  replays: Pick<ReplayStore, 'claim'>
}

/** Turns a request's headers into a proven caller, or throws. */
export class Authenticator {
  readonly #options: AuthenticatorOptions

  constructor(options: AuthenticatorOptions) {
    this.#options = options
  }

  async authenticate(attempt: Attempt): Promise<Auth> {
    const { service, skipVerify, tokens, revocations, replays } = this.#options
    const { authorization, onStep } = attempt
    if (!authorization) throw new Refusal('missing_header')

    const cached = tokens.get(authorization)
    const token = cached ?? new Jwt(tokenIn(authorization))
    onStep?.('parse')

    let auth: Auth
    try {
      auth = skipVerify ? this.#believe(token, attempt) : await this.#verify(token, attempt)
    } catch (error) {
      throw error instanceof LookupError ? fromLookupError(error) : error
    }

    await revocations.check(auth)
    onStep?.('not revoked')

    if (auth.scope !== undefined && attempt.needsScope) {
      checkMethodScope(auth.scope, service, attempt.method)
      onStep?.('scope')
    }

    // Last, so that nothing is used up by a request that fails another check.
    if (auth.singleUse) {
      attempt.admit?.(auth.did)
      if (!(await replays.claim(markFor(auth.singleUse)))) {
        throw new Refusal(auth.singleUse.what === 'proof' ? 'dpop_replayed' : 'replayed')
      }
      onStep?.('not used before')
    }

    if (!cached) tokens.remember(authorization, auth)
    return auth
  }

  #verify(token: Jwt, attempt: Attempt): Promise<Auth> {
    const kind = kindOf(token)
    if (!kind) throw new Refusal('unknown_kind')
    this.#admitKind(kind, token, attempt)
    // RFC 9449 §7.1: the DPoP scheme promises a binding, and only the OAuth verifier checks one.
    const isBound = token.claims.cnf !== undefined
    if (isBound ? kind !== 'oauth' : usesDpopScheme(attempt.authorization)) {
      throw new Refusal('dpop_unbound')
    }
    return this.#options.verifiers[kind].verify(token, attempt)
  }

  #believe(token: Jwt, attempt: Attempt): Auth {
    const auth = believe(token)
    this.#admitKind(auth.kind, token, attempt)
    return auth
  }

  #admitKind(kind: CredentialKind, token: Jwt, attempt: Attempt): void {
    attempt.claimed = { kind, did: token.subject }
    if (!this.#options.accepted.includes(kind)) throw new Refusal('kind_disabled')
    attempt.onStep?.(`kind: ${kind}`)
  }
}

/** RFC 9110 §11.1: a scheme's name is case-insensitive. */
function tokenIn(authorization: string): string {
  const scheme = /^(?:bearer|dpop)(?: +|$)/i.exec(authorization)
  if (!scheme) throw new Refusal('bad_scheme')
  return authorization.slice(scheme[0].length)
}
