// The errors for refused credentials, their response headers, and their explanations for logs.
import type { LookupError } from '../lib/cache/lookup-cache.js'
import { createUnavailableError, XrpcError } from '../lib/errors.js'
import type { Identity } from './identity/did-document.js'
import { ALGORITHMS } from './identity/keys.js'
import { FIXES, type Reason } from './reasons.js'

const MAX_FOUND_LENGTH = 200
const MAX_PROBLEM_LENGTH = 800

const MESSAGES: Partial<Record<Reason, string>> = {
  missing_header: 'Missing Authorization header',
  bad_scheme: 'Invalid Authorization header format. Expected: Bearer <token>',
}

/** An error response for a credential that was not accepted, with a code that says why. */
export class AuthError extends XrpcError {
  declare readonly reason: Reason
  /**
   * A description, for logs, of what the failed check expected, such as "iss must be a DID". It may
   * name claims and URLs, but never contains a token, a DPoP proof or a key.
   */
  detail: string | undefined
  /** The value that failed the check, as JSON. It comes from the caller and is untrusted. */
  found: string | undefined
}

/**
 * A 401 for a refused credential. The response body has only a generic message. The constructor's
 * `reason` and `detail` arguments say what exactly was wrong, and are meant for the log.
 */
export class Refusal extends AuthError {
  constructor(reason: Reason, detail?: string, headers?: XrpcError['headers']) {
    const message = MESSAGES[reason] ?? 'Invalid or expired token'
    super(401, 'AuthenticationRequired', message, { reason, headers })
    this.detail = detail
  }

  /** Creates the refusal for a claim or header field whose value is not the expected one. */
  static createForUnexpectedValue(
    reason: Reason,
    name: string,
    value: unknown,
    expected: string,
  ): Refusal {
    const refusal = new Refusal(reason, `${name} must be ${expected}`)
    refusal.found = toTruncatedJson(value)
    return refusal
  }
}

/** A 403 for a valid token whose scope does not cover the call. */
export class InsufficientScope extends AuthError {
  /** The full OAuth scope string that the client must request in order to make the refused call. */
  readonly scope: string

  constructor(scope: string, granted: string) {
    super(403, 'InsufficientScope', `This method needs the scope ${scope}`, {
      reason: 'insufficient_scope',
    })
    this.scope = scope
    this.detail = this.message
    this.found = toTruncatedJson(granted)
  }
}

/** Returns the PDS that a DID document names, and refuses the caller if it names none. */
export function getPdsUrlOrThrow({ pds }: Identity): string {
  if (!pds) throw new Refusal('did_incomplete', 'the DID document names no PDS')
  return pds
}

function toTruncatedJson(value: unknown): string {
  return JSON.stringify(value)?.slice(0, MAX_FOUND_LENGTH) ?? 'none'
}

const LOOKUP_REASONS = {
  did: { unreachable: 'did_unreachable', invalid: 'did_not_found' },
  jwks: { unreachable: 'issuer_unreachable', invalid: 'issuer_invalid' },
  binding: { unreachable: 'pds_unreachable', invalid: 'issuer_not_bound' },
  session: { unreachable: 'pds_unreachable', invalid: 'session_rejected' },
  status: { unreachable: 'pds_unreachable', invalid: 'account_inactive' },
} as const

/** Converts a failed network lookup into a 503 if a retry may succeed, and otherwise into a 401. */
export function convertLookupErrorToXrpcError(cause: LookupError): XrpcError {
  const { lookup, problem, message: detail, retryAfter } = cause
  if (problem === 'busy') return createUnavailableError('overloaded', cause)
  if (problem === 'forbidden') return new Refusal('address_forbidden', detail)
  const reason = problem === 'throttled' ? 'upstream_rate_limit' : LOOKUP_REASONS[lookup][problem]
  if (!retryAfter) return new Refusal(reason, detail)

  // Answer with a 503, because the token may be valid, and a 401 would make the client sign its
  // user out.
  const message = `Your identity cannot be checked just now; try again in ${retryAfter} s`
  const options = { reason, cause, headers: { 'retry-after': retryAfter } }
  const outage = new AuthError(503, 'ServiceUnavailable', message, options)
  outage.detail = detail
  return outage
}

/** The settings that decide which headers are sent when a credential is refused. */
export interface RefusalPolicy {
  publicUrl: string | undefined
  /** The kinds of token that are accepted. The default is all of them. */
  credentials?: readonly string[]
  /** Whether the caller is told the reason, in the `Auth-Reason` header. */
  explains: boolean
  cures?: Partial<Record<Reason, string>>
}

/**
 * Explains why a credential was refused, in text that is safe to print or to send in a header. In
 * the result, `detail` says what was expected and what was found, `problem` is the reason code
 * followed by `detail`, and `fix` is advice on what to do.
 */
export function explainRefusal(error: AuthError, cures?: RefusalPolicy['cures']) {
  const { reason, found } = error
  const facts = [error.detail, found && `found ${found}`].filter(Boolean)
  const detail = escapeToPrintableAscii(facts.join('; '))
  return {
    detail,
    problem: detail ? `${reason}: ${detail}` : reason,
    fix: escapeToPrintableAscii(cures?.[reason] ?? FIXES[reason]),
  }
}

/** Replaces each character outside printable ASCII with its `\uXXXX` escape. */
export function escapeToPrintableAscii(text: string): string {
  return text.replace(/[^ -~]/g, (char) => `\\u${char.charCodeAt(0).toString(16).padStart(4, '0')}`)
}

/**
 * Returns the response headers for a refused credential. They may include a `WWW-Authenticate`
 * challenge and, during development, an `Auth-Reason` header that explains the refusal.
 */
export function buildRefusalHeaders(
  failure: unknown,
  authorization: string | undefined,
  policy: RefusalPolicy,
): Record<string, string> {
  const headers = buildRefusalReasonHeader(failure, policy)
  if (failure instanceof Refusal || failure instanceof InsufficientScope) {
    headers['www-authenticate'] = buildWwwAuthenticateChallenge(failure, authorization, policy)
  }
  return headers
}

/** Returns the `Auth-Reason` header for a 401 or a 403, if callers are to be told the reason. */
export function buildRefusalReasonHeader(
  failure: unknown,
  policy: RefusalPolicy,
): Record<string, string> {
  if (!policy.explains || !(failure instanceof AuthError)) return {}
  if (failure.status !== 401 && failure.status !== 403) return {}
  const { problem, fix } = explainRefusal(failure, policy.cures)
  return { 'auth-reason': `${problem.slice(0, MAX_PROBLEM_LENGTH)}. ${fix}` }
}

export function usesDpopScheme(authorization: string | undefined): boolean {
  return authorization !== undefined && /^dpop /i.test(authorization)
}

const DPOP_ALGORITHMS = `algs="${[...ALGORITHMS.keys()].join(' ')}"`

/** Builds the `WWW-Authenticate` value, by RFC 6750 §3, RFC 9449 §7.1 and §9, and RFC 9728 §5.1. */
function buildWwwAuthenticateChallenge(
  failure: AuthError,
  authorization: string | undefined,
  { publicUrl, credentials }: RefusalPolicy,
): string {
  const { reason } = failure
  const acceptsOauth = credentials?.includes('oauth') ?? true
  const metadataUrl = `${publicUrl}/.well-known/oauth-protected-resource`
  const metadata = acceptsOauth && publicUrl && `resource_metadata="${metadataUrl}"`
  if (reason === 'missing_header' || reason === 'bad_scheme') {
    return metadata ? `Bearer ${metadata}, DPoP ${DPOP_ALGORITHMS}` : 'Bearer'
  }

  const isDpopClient = usesDpopScheme(authorization) || reason === 'dpop_required'
  const params = [buildWwwAuthenticateErrorParams(failure, isDpopClient), metadata]
  // @atproto/oauth-client ignores a challenge unless it starts with the scheme that the client
  // sent, so a DPoP client gets a DPoP challenge.
  const scheme = acceptsOauth && isDpopClient ? 'DPoP' : 'Bearer'
  if (scheme === 'DPoP') params.push(DPOP_ALGORITHMS)
  return `${scheme} ${params.filter(Boolean).join(', ')}`.trimEnd()
}

/**
 * Returns the `error` parameter of a `WWW-Authenticate` header, with `scope` if the scope was too
 * narrow. Returns undefined for a token that this service cannot verify but that may be valid at
 * its PDS, because `invalid_token` would make an OAuth client delete its session.
 */
function buildWwwAuthenticateErrorParams(
  failure: AuthError,
  isDpopClient: boolean,
): string | undefined {
  if (failure instanceof InsufficientScope) {
    return `error="insufficient_scope", scope="${failure.scope}"`
  }
  switch (failure.reason) {
    case 'dpop_nonce':
      return 'error="use_dpop_nonce"'
    case 'dpop_malformed':
    case 'dpop_wrong_request':
    case 'dpop_wrong_token':
    case 'dpop_bad_signature':
    case 'dpop_stale':
    case 'dpop_replayed':
      return 'error="invalid_dpop_proof"'
    case 'kind_disabled':
    case 'symmetric_token':
    case 'empty_jwks':
    case 'issuer_invalid':
    case 'issuer_unreachable':
      return undefined
    // An OAuth token that is not a JWT, or has no `iss`, is refused for one of the next two
    // reasons, although it may be valid at its PDS. So a DPoP client is not sent `invalid_token`,
    // which would make the client delete its session.
    case 'malformed_token':
    case 'unknown_kind':
      return isDpopClient ? undefined : 'error="invalid_token"'
    default:
      return 'error="invalid_token"'
  }
}
