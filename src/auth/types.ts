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
  /**
   * True for a GET or a HEAD. Any other request counts as an XRPC procedure, for which a service
   * token works only once and the account's status is checked.
   */
  readonly isQuery: boolean
  /** The path as it reached this process, without the query string. A DPoP proof must name it. */
  readonly path: string
  /** The path that the app routes by, after any rewrite of its own. The default is `path`. */
  readonly routedPath?: string
  /** The NSID of the route's XRPC method. If it is undefined, service tokens are refused. */
  readonly method: string | undefined
  /** False where `atproto` is the only scope that an OAuth caller needs. */
  readonly needsScope: boolean
  /** The `aud` values that are accepted besides this service's own. */
  readonly audiences: readonly string[]
  /** The keys of a DID document that may sign a service token. */
  readonly keyIds: readonly string[]
  /** The kinds of token that the route accepts. The default is the `credentials` option. */
  readonly credentials?: readonly CredentialKind[]
  /** Returns the client's IP address as a rate-limit key. */
  readonly getAddress?: () => string | undefined
  /** One deadline for all the network lookups that this request needs. */
  readonly deadline: LookupDeadline
  /** Runs the app's `allow` and `admit` callbacks. It rejects if they refuse the caller. */
  readonly approve?: (auth: Auth) => Promise<void> | undefined
  /** Receives the name of each check as it passes. */
  readonly onStep?: (step: string) => void
  /** The kind and DID that the token claims, unverified. They are used to count refused tokens. */
  claimed?: { kind: CredentialKind; did: string | undefined }
  /**
   * The id of the single-use token or DPoP proof that this request has already used. If the request
   * is verified a second time, that id is not refused as a replay.
   */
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
  /**
   * The origin in the DID document's first PDS entry, if that entry is malformed. It is never
   * contacted, but the caller is refused if the operator has blocked that server.
   */
  readonly otherPds?: string
  /**
   * When the token was issued, in epoch seconds. For a token with no `iat`, it is the earliest time
   * at which the token could have been issued.
   */
  readonly issuedAt: number
  /** When the token expires, in epoch seconds. */
  readonly expiresAt: number | undefined
  /** An OAuth token's scope, if it has one. It is empty for a client that was granted nothing. */
  readonly scope?: string
  /** The single-use service token or DPoP proof that this request has used, if there is one. */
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
