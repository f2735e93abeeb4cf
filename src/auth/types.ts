import type { LookupDeadline } from '../lib/cache/lookup-cache.js'
import type { Jwt } from './tokens/jwt.js'

export const CREDENTIAL_KINDS = ['oauth', 'service', 'session'] as const
export type CredentialKind = (typeof CREDENTIAL_KINDS)[number]

/** The fragment that names this service in its DID document. */
export const SERVICE_ID = '#coves_appview'

/** One request, as the checks see it. */
export interface Attempt {
  readonly authorization: string | undefined
  /** The `DPoP` header. */
  readonly proof: string | undefined
  readonly verb: string
  /** A GET or a HEAD. Anything else is a procedure, which gets stricter checks. */
  readonly isQuery: boolean
  readonly path: string
  /** The XRPC method's NSID. Other routes have none, so no method-bound token fits them. */
  readonly method: string | undefined
  /** False where `atproto` is all the scope that a caller needs. */
  readonly needsScope: boolean
  /** The `aud` values that pass besides this service's own. */
  readonly audiences: readonly string[]
  /** The keys of a DID document that may sign a service token. */
  readonly keyIds: readonly string[]
  /** The client's address, as limits count it. */
  readonly address?: () => string | undefined
  readonly budget: LookupDeadline
  /** The host app's own checks of a proven caller. Rejects to refuse them. */
  readonly approve?: (auth: Auth) => Promise<void>
  /** Told of each check as it passes. */
  readonly onStep?: (step: string) => void
  /** What the token says of itself, unproven. Filled in early, so that a refusal can be counted. */
  claimed?: { kind: CredentialKind; did: string | undefined }
}

/** A proven caller. */
export interface Auth {
  readonly did: string
  readonly kind: CredentialKind
  readonly token: Jwt
  /** An OAuth token's issuer. */
  readonly issuer?: string
  /** The caller's PDS, if the proof involved their DID document. */
  readonly pds?: string
  /** A server that the document names in a malformed PDS entry. It counts for blocks only. */
  readonly otherPds?: string
  /** Epoch seconds. For a token with no `iat`, the earliest that it can have been issued. */
  readonly issuedAt: number
  readonly expiresAt: number | undefined
  /** An OAuth token's scope, if it has one. It is empty for a client that was granted nothing. */
  readonly scope?: string
  readonly singleUse?: SingleUse
}

/** Something that may be presented once: a service token on a procedure, or a DPoP proof. */
export interface SingleUse {
  readonly what: 'token' | 'proof'
  readonly id: string
  /** Epoch seconds after which it would be refused anyway. */
  readonly validUntil: number
}

/** Proves who sent one kind of token, or throws. */
export type Verifier = (token: Jwt, attempt: Attempt) => Promise<Auth>
