import type { LookupDeadline } from '../lib/cache/lookup-deadline.js'
import type { Jwt } from './tokens/jwt.js'

export const CREDENTIAL_KINDS = ['oauth', 'service', 'session'] as const

/**
 * A kind of token: an OAuth access token, a service token that is signed with the caller's own
 * key, or a session token from a password login at a PDS.
 */
export type CredentialKind = (typeof CREDENTIAL_KINDS)[number]

/** The fragment that names the Coves AppView in its DID document. It is the default `serviceId`. */
export const SERVICE_ID = '#coves_appview'

/** One attempt to authenticate: what the checks need to know about the request and its route. */
export interface Attempt {
  /** The `Authorization` header. */
  readonly authorization: string | undefined
  /** The `DPoP` header. */
  readonly proof: string | undefined
  /** The HTTP method. */
  readonly verb: string
  /** True for a GET or a HEAD. Any other request is a procedure, which gets stricter checks. */
  readonly isQuery: boolean
  /** The path as it reached this process, without the query string. A DPoP proof must name it. */
  readonly path: string
  /** The path that the app routes by, after any rewrite of its own. The default is `path`. */
  readonly routedPath?: string
  /** The NSID of the XRPC method. A route that has none accepts no service token. */
  readonly method: string | undefined
  /** False where `atproto` is the only scope that an OAuth caller needs. */
  readonly needsScope: boolean
  /** The `aud` values that are accepted besides this service's own. */
  readonly audiences: readonly string[]
  /** The keys of a DID document that may sign a service token. */
  readonly keyIds: readonly string[]
  /** The kinds of token that the route accepts. The default is the `credentials` option. */
  readonly credentials?: readonly CredentialKind[]
  /** Returns the client's address, in the form that rate limits count by. */
  readonly getAddress?: () => string | undefined
  /** One deadline for all the network lookups that this request needs. */
  readonly deadline: LookupDeadline
  /** Runs the host app's own checks of an authenticated caller, and rejects to refuse them. */
  readonly approve?: (auth: Auth) => Promise<void>
  /** Receives the name of each check as it passes. */
  readonly onStep?: (step: string) => void
  /** The token's kind and DID before verification, so that a refusal can be counted by them. */
  claimed?: { kind: CredentialKind; did: string | undefined }
  /** The single-use credential that this request has used up, in this check or an earlier one. */
  spentId?: string | undefined
}

/** An authenticated caller. Each request gets an object of its own. */
export interface Auth {
  /** The DID of the account that is calling. */
  readonly did: string
  /** The kind of token that the caller sent. */
  readonly kind: CredentialKind
  /** The parsed token, with its `header` and `claims`. */
  readonly token: Jwt
  /** The URL of an OAuth token's issuer. */
  readonly issuer?: string
  /** The origin of the caller's PDS. It is absent if their DID document was not needed. */
  readonly pds?: string
  /** A server that the DID document names in a malformed PDS entry. Only blocks look at it. */
  readonly otherPds?: string
  /** When the token was issued, in epoch seconds. Without `iat`, this is the earliest possible time. */
  readonly issuedAt: number
  /** When the token expires, in epoch seconds. */
  readonly expiresAt: number | undefined
  /** An OAuth token's scope, if it has one. It is empty for a client that was granted nothing. */
  readonly scope?: string
  /** The part of the credential that this request has used up, if there is one. */
  readonly singleUse?: SingleUse
}

/** A credential that is accepted only once: a service token on a procedure, or a DPoP proof. */
export interface SingleUse {
  readonly what: 'token' | 'proof'
  readonly id: string
  /** The time, in epoch seconds, after which the credential is refused as too old. */
  readonly validUntil: number
}

/** Verifies one kind of token and returns its caller, or throws. */
export type Verifier = (token: Jwt, attempt: Attempt) => Promise<Auth>
