import { unavailable, XrpcError } from '../errors.js'
import type { LookupError } from '../net/lookup-policy.js'
import { CURES, type Reason } from './reasons.js'

const MAX_FOUND_LENGTH = 200

const MESSAGES: Partial<Record<Reason, string>> = {
  missing_header: 'Missing Authorization header',
  bad_scheme: 'Invalid Authorization header format. Expected: Bearer <token>',
}

interface RefusalOptions {
  found?: string
  headers?: XrpcError['headers']
}

/** A 401. The caller gets a fixed message; the reason and the detail go to the operator. */
export class Refusal extends XrpcError {
  declare readonly reason: Reason
  /** Names of claims and addresses of documents. Never a token, a proof or a key. */
  readonly detail: string | undefined
  /** The value that the token had. It is a stranger's text, and is not logged. */
  readonly found: string | undefined

  constructor(reason: Reason, detail?: string, { found, headers }: RefusalOptions = {}) {
    const message = MESSAGES[reason] ?? 'Invalid or expired token'
    super(401, 'AuthenticationRequired', message, { reason, headers })
    this.detail = detail
    this.found = found
  }

  /** For a claim or header field that is not what it must be. */
  static mismatch(reason: Reason, name: string, value: unknown, wanted: string): Refusal {
    const found = JSON.stringify(value)?.slice(0, MAX_FOUND_LENGTH) ?? 'none'
    return new Refusal(reason, `${name} must be ${wanted}`, { found })
  }
}

export class InsufficientScope extends XrpcError {
  declare readonly reason: Reason
  readonly scope: string
  readonly detail = this.message
  readonly found: string

  constructor(scope: string, granted: string) {
    super(403, 'InsufficientScope', `This method needs the scope ${scope}`, {
      reason: 'insufficient_scope',
    })
    this.scope = scope
    this.found = JSON.stringify(granted).slice(0, MAX_FOUND_LENGTH)
  }
}

/** A 503 for a token that may be good. Clients take a 401 to mean that their user is signed out. */
export class UpstreamOutage extends XrpcError {
  declare readonly reason: Reason
  readonly detail: string
  readonly found = undefined

  constructor(reason: Reason, cause: LookupError, wait: number) {
    const message = `Your identity cannot be checked just now; try again in ${wait} s`
    super(503, 'ServiceUnavailable', message, { reason, cause, headers: { 'retry-after': wait } })
    this.detail = cause.message
  }
}

/** The reason, what was wanted and found, and the cure, in ASCII that is safe to print or send. */
export function explain({ reason, detail, found }: Refusal | InsufficientScope | UpstreamOutage) {
  const text = `${reason}${detail ? `: ${detail}` : ''}${found ? `; found ${found}` : ''}`
  const escaped = (char: string) => `\\u${char.charCodeAt(0).toString(16).padStart(4, '0')}`
  return { problem: text.replace(/[^ -~]/g, escaped), cure: CURES[reason] }
}

const LOOKUP_REASONS = {
  did: { unreachable: 'did_unreachable', invalid: 'did_not_found' },
  jwks: { unreachable: 'issuer_unreachable', invalid: 'issuer_invalid' },
  binding: { unreachable: 'pds_unreachable', invalid: 'issuer_not_bound' },
  session: { unreachable: 'pds_unreachable', invalid: 'session_rejected' },
  status: { unreachable: 'pds_unreachable', invalid: 'account_inactive' },
} as const

export function fromLookupError(error: LookupError): XrpcError {
  const { lookup, problem, message, retryAfter } = error
  if (problem === 'busy') return unavailable('overloaded', error)
  if (problem === 'forbidden') return new Refusal('address_forbidden', message)
  const reason = problem === 'throttled' ? 'upstream_rate_limit' : LOOKUP_REASONS[lookup][problem]
  return retryAfter ? new UpstreamOutage(reason, error, retryAfter) : new Refusal(reason, message)
}
