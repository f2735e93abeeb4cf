import type { LookupDeadline } from '../lib/cache/lookup-deadline.js'
import type { Jwt } from './tokens/jwt.js'

export const CREDENTIAL_KINDS = ['oauth', 'service', 'session'] as const

/**
 * A kind of token: an OAuth access token, a service token that is signed with the caller's own
 * key, or a session token from a password login at a PDS.
 */
export type CredentialKind = (typeof CREDENTIAL_KINDS)[number]

/**
 * The fragment that names the Coves AppView in its DID document. It is also the default for the
 * `serviceId` option of coves-auth.
 */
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
  /**
   * The path by which the app chooses a route, after the app has rewritten the URL. If absent, the
   * request's original path is used.
   */
  readonly routedPath?: string
  /** The NSID of the route's XRPC method. If it is undefined, service tokens are refused. */
  readonly method: string | undefined
  /**
   * Whether an OAuth token needs a scope that covers this call, in addition to the basic `atproto`
   * scope.
   */
  readonly needsScope: boolean
  /** The `aud` values that are accepted besides this service's own. */
  readonly audiences: readonly string[]
  /** The keys of a DID document that may sign a service token. */
  readonly keyIds: readonly string[]
  /** The kinds of token that the route accepts. If absent, the service-wide setting applies. */
  readonly credentials?: readonly CredentialKind[]
  /** Returns the client's IP address as a rate-limit key. */
  readonly getAddress?: () => string | undefined
  /** One deadline for all the network lookups that this request needs. */
  readonly deadline: LookupDeadline
  /**
   * Runs the app's own callbacks that decide whether an authenticated caller may proceed. The
   * promise rejects if a callback refuses the caller.
   */
  readonly approve?: (auth: Auth) => Promise<void> | undefined
  /** A callback that is given the name of each authentication check that the token passes. */
  readonly onStep?: (step: string) => void
  /**
   * The token's kind and its account's DID, as read from the token before it is verified. If the
   * token is refused, they are passed to the rate limiter for bad tokens.
   */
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
  /**
   * The origin of the caller's PDS. It is absent if the token was verified without reading the
   * caller's DID document.
   */
  readonly pds?: string
  /**
   * The origin named by the first PDS entry in the caller's DID document, if that entry is
   * malformed. That server is never contacted. It is recorded only so that the caller is refused if
   * the operator has blocked the server.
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

/**
 * A credential that is accepted only once: a DPoP proof, or a service token that is sent with a
 * request other than GET or HEAD.
 */
export interface SingleUse {
  readonly what: 'token' | 'proof'
  readonly id: string
  /** The time, in epoch seconds, after which the credential is refused as too old. */
  readonly validUntil: number
}

/** Verifies one kind of token and returns its caller, or throws. */
export type Verifier = (token: Jwt, attempt: Attempt) => Promise<Auth>
