import { unavailable, XrpcError } from '../errors.js'
import type { LookupError } from '../net/lookup-cache.js'
import type { Reason } from './reasons.js'

const MESSAGES: Partial<Record<Reason, string>> = {
  missing_header: 'Missing Authorization header',
  bad_scheme: 'Invalid Authorization header format. Expected: Bearer <token>',
}

/** A 401. The caller gets a fixed message; the reason and the detail go to the operator. */
export class Refusal extends XrpcError {
  declare readonly reason: Reason
  /** Names of claims and addresses of documents. Never a token, a proof or a key. */
  readonly detail: string | undefined

  constructor(reason: Reason, detail?: string) {
    super(401, 'AuthenticationRequired', MESSAGES[reason] ?? 'Invalid or expired token', { reason })
    this.detail = detail
  }
}

export class InsufficientScope extends XrpcError {
  declare readonly reason: Reason
  readonly scope: string

  constructor(scope: string) {
    super(403, 'InsufficientScope', `This method needs the scope ${scope}`, {
      reason: 'insufficient_scope',
    })
    this.scope = scope
  }
}

const LOOKUP_REASONS = {
  did: { unreachable: 'did_unreachable', invalid: 'did_not_found' },
  jwks: { unreachable: 'issuer_unreachable', invalid: 'issuer_invalid' },
  binding: { unreachable: 'pds_unreachable', invalid: 'issuer_not_bound' },
  session: { unreachable: 'pds_unreachable', invalid: 'session_rejected' },
} as const

export function fromLookupError(error: LookupError): XrpcError {
  const { lookup, problem, message } = error
  if (problem === 'busy') return unavailable('overloaded', error)
  const reason = problem === 'forbidden' ? 'address_forbidden' : LOOKUP_REASONS[lookup][problem]
  return new Refusal(reason, message)
}
