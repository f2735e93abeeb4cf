// How a refusal is answered, and how it is explained to an operator.

import type { LookupError } from '../lib/cache/lookup-cache.js'
import { unavailable, XrpcError } from '../lib/errors.js'
import type { Identity } from './identity/did-document.js'
import { ALGORITHMS } from './identity/keys.js'
import { CURES, type Reason } from './reasons.js'

const MAX_FOUND_LENGTH = 200
const MAX_PROBLEM_LENGTH = 800

const MESSAGES: Partial<Record<Reason, string>> = {
  missing_header: 'Missing Authorization header',
  bad_scheme: 'Invalid Authorization header format. Expected: Bearer <token>',
}

/** An answer with one of the guard's reason codes. */
export class AuthError extends XrpcError {
  declare readonly reason: Reason
  /** Names of claims and addresses of documents. Never a token, a proof or a key. */
  detail: string | undefined
  /** The value that the token had, as JSON. It is a stranger's text. */
  found: string | undefined
}

/** A 401. The caller gets a fixed message; the reason and the detail go to the operator. */
export class Refusal extends AuthError {
  constructor(reason: Reason, detail?: string, headers?: XrpcError['headers']) {
    super(401, 'AuthenticationRequired', MESSAGES[reason] ?? 'Invalid or expired token', {
      reason,
      headers,
    })
    this.detail = detail
  }

  /** For a claim or header field that is not what it must be. */
  static mismatch(reason: Reason, name: string, value: unknown, wanted: string): Refusal {
    return Object.assign(new Refusal(reason, `${name} must be ${wanted}`), { found: quote(value) })
  }
}

export class InsufficientScope extends AuthError {
  /** All that a client must ask for. */
  readonly scope: string

  constructor(scope: string, granted: string) {
    super(403, 'InsufficientScope', `This method needs the scope ${scope}`, {
      reason: 'insufficient_scope',
    })
    this.scope = scope
    this.detail = this.message
    this.found = quote(granted)
  }
}

export function requiredPds({ pds }: Identity): string {
  if (!pds) throw new Refusal('did_incomplete', 'the DID document names no PDS')
  return pds
}

function quote(value: unknown): string {
  return JSON.stringify(value)?.slice(0, MAX_FOUND_LENGTH) ?? 'none'
}

const LOOKUP_REASONS = {
  did: { unreachable: 'did_unreachable', invalid: 'did_not_found' },
  jwks: { unreachable: 'issuer_unreachable', invalid: 'issuer_invalid' },
  binding: { unreachable: 'pds_unreachable', invalid: 'issuer_not_bound' },
  session: { unreachable: 'pds_unreachable', invalid: 'session_rejected' },
  status: { unreachable: 'pds_unreachable', invalid: 'account_inactive' },
} as const

export function fromLookupError(cause: LookupError): XrpcError {
  const { lookup, problem, message: detail, retryAfter } = cause
  if (problem === 'busy') return unavailable('overloaded', cause)
  if (problem === 'forbidden') return new Refusal('address_forbidden', detail)
  const reason = problem === 'throttled' ? 'upstream_rate_limit' : LOOKUP_REASONS[lookup][problem]
  if (!retryAfter) return new Refusal(reason, detail)
  // The token may be good, and clients take a 401 to mean that their user is signed out.
  const message = `Your identity cannot be checked just now; try again in ${retryAfter} s`
  const options = { reason, cause, headers: { 'retry-after': retryAfter } }
  return Object.assign(new AuthError(503, 'ServiceUnavailable', message, options), { detail })
}

export interface RefusalPolicy {
  publicUrl: string | undefined
  /** Whether a caller is told why. */
  explains: boolean
  cures?: Partial<Record<Reason, string>>
}

/** The reason, what was wanted and found, and the cure, in ASCII that is safe to print or send. */
export function explain({ reason, detail, found }: AuthError, cures?: RefusalPolicy['cures']) {
  const text = `${reason}${detail ? `: ${detail}` : ''}${found ? `; found ${found}` : ''}`
  return { problem: ascii(text), cure: ascii(cures?.[reason] ?? CURES[reason]) }
}

function ascii(text: string): string {
  return text.replace(/[^ -~]/g, (char) => `\\u${char.charCodeAt(0).toString(16).padStart(4, '0')}`)
}

/** The challenge that goes with a 401 or a 403, and a 401's reason if it may be told. */
export function refusalHeaders(
  failure: unknown,
  authorization: string | undefined,
  { publicUrl, explains, cures }: RefusalPolicy,
): Record<string, string> {
  if (!(failure instanceof Refusal || failure instanceof InsufficientScope)) return {}
  const challenge = { 'www-authenticate': challengeFor(failure, authorization, publicUrl) }
  if (!explains || failure.status !== 401) return challenge
  const { problem, cure } = explain(failure, cures)
  return { ...challenge, 'auth-reason': `${problem.slice(0, MAX_PROBLEM_LENGTH)}. ${cure}` }
}

export function usesDpopScheme(authorization: string | undefined): boolean {
  return authorization !== undefined && /^dpop /i.test(authorization)
}

const ALGS = `algs="${[...ALGORITHMS.keys()].join(' ')}"`

/** The `WWW-Authenticate` value: RFC 6750 §3, RFC 9449 §7.1 and §9, RFC 9728 §5.1. */
function challengeFor(
  failure: AuthError,
  authorization: string | undefined,
  publicUrl: string | undefined,
): string {
  const metadata =
    publicUrl && `resource_metadata="${publicUrl}/.well-known/oauth-protected-resource"`
  const { reason } = failure
  if (reason === 'missing_header' || reason === 'bad_scheme') {
    return metadata ? `Bearer ${metadata}, DPoP ${ALGS}` : 'Bearer'
  }
  // The official client reads a challenge only if it starts with the scheme that it used.
  const isDpop = usesDpopScheme(authorization) || reason === 'dpop_required'
  const params = [errorParams(failure, isDpop), metadata, isDpop && ALGS].filter(Boolean)
  return `${isDpop ? 'DPoP' : 'Bearer'} ${params.join(', ')}`.trimEnd()
}

/**
 * `invalid_token` makes the official client refresh its token, and then delete its session. So a
 * token that this server cannot judge, and that may be good at its PDS, gets no error code.
 */
function errorParams(failure: AuthError, isDpop: boolean): string | undefined {
  if (failure instanceof InsufficientScope)
    return `error="insufficient_scope", scope="${failure.scope}"`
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
    // A PDS's OAuth token may be opaque, or name no issuer.
    case 'malformed_token':
    case 'unknown_kind':
      return isDpop ? undefined : 'error="invalid_token"'
    default:
      return 'error="invalid_token"'
  }
}
