// The result types of authenticating a request, and the functions that build a result from a failed
// check.
import { describeRootCause, type XrpcError } from '../lib/errors.js'
import type { Reason } from './reasons.js'
import {
  AuthError,
  buildRefusalHeaders,
  buildRefusalReasonHeader,
  escapeToPrintableAscii,
  explainRefusal,
  type RefusalPolicy,
} from './refusal.js'
import type { Auth } from './types.js'

/**
 * The codes that say why a request was not authenticated: its credential was refused, a rate limit
 * was reached, or something failed on the server.
 */
export type ResultReason =
  | Reason
  | 'rate_limit_auth_failures'
  | 'rate_limit_sessions'
  | 'rate_limit_single_use'
  | 'store_unavailable'
  | 'overloaded'
  | 'callback_failed'
  | 'internal_error'

/** The result for a request that may go on to its handler. */
export interface Accepted<Caller = Auth | undefined> {
  ok: true
  /** The caller. It is undefined if the route allows a request to have none. */
  auth: Caller
  /** Headers to send with your response. They may include a DPoP nonce. */
  headers: Record<string, string>
  /**
   * Why the request's credential was refused. It is set only on a route with `auth: 'try'`, which
   * lets a request with a bad credential in as anonymous.
   */
  reason?: ResultReason
  /**
   * What the failed check expected and found, for your log. It is set only if a request with a bad
   * credential was let in as anonymous.
   */
  detail?: string
}

/**
 * The result for a refused request. It holds the status, headers and body of the error response to
 * send.
 */
export interface Refused {
  ok: false
  status: number
  body: { error: string; message: string }
  headers: Record<string, string>
  /** A stable code that says why the request was refused. Log it, but do not send it. */
  reason: ResultReason
  /** What the failed check expected and what it found. Log it, but do not send it. */
  detail: string
  /** The error behind a 500 or a 503. */
  cause?: unknown
}

/**
 * The result of verifying a request. Send the result's headers in your response, whether the
 * request was accepted or refused. A refusal from coves-auth always has the `detail` field, but a
 * refusal that you build yourself may omit that field.
 */
export type VerifyResult = Accepted | (Omit<Refused, 'detail'> & { detail?: string })

/**
 * Builds the result for a refused request, with the HTTP response that the given error describes.
 */
export function toRefusedResult(
  failure: XrpcError,
  authorization: string | undefined,
  policy: RefusalPolicy,
): Refused {
  const { status, error, message, cause } = failure
  const headers: Record<string, string> = { 'content-type': 'application/json; charset=utf-8' }
  const added = { ...failure.headers, ...buildRefusalHeaders(failure, authorization, policy) }
  for (const [name, value] of Object.entries(added)) headers[name] ??= String(value)

  const body = { error, message }
  const result: Refused = {
    ok: false,
    status,
    body,
    headers,
    ...getFailureReasonAndDetail(failure, policy),
  }
  if (cause !== undefined) result.cause = cause
  return result
}

/**
 * Builds the result that lets a request in as anonymous although its credential was refused, as a
 * route with `auth: 'try'` does.
 */
export function toAnonymousResult(failure: XrpcError, policy: RefusalPolicy): Accepted<undefined> {
  const headers = buildRefusalReasonHeader(failure, policy)
  return { ok: true, auth: undefined, headers, ...getFailureReasonAndDetail(failure, policy) }
}

/** Returns a failure's reason code, and one line about it that is safe to log. */
function getFailureReasonAndDetail(failure: XrpcError, { cures }: RefusalPolicy) {
  const reason = (failure.reason ?? 'not_allowed') as ResultReason
  if (failure instanceof AuthError) {
    const { detail, fix } = explainRefusal(failure, cures)
    return { reason, detail: detail || fix }
  }
  return { reason, detail: escapeToPrintableAscii(describeRootCause(failure)) }
}
