// What `verify` resolves to, and how a failed check is turned into it.
import { describeRootCause, type XrpcError } from '../lib/errors.js'
import type { Reason } from './reasons.js'
import {
  AuthError,
  explain,
  getReasonHeader,
  getRefusalHeaders,
  type RefusalPolicy,
  toPrintableAscii,
} from './refusal.js'
import type { Auth } from './types.js'

/** Every code that a result can have as its `reason`: a refused credential, a limit or a fault. */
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
  /** Headers to send with your answer. They may hold a DPoP nonce. */
  headers: Record<string, string>
  /** On a `try` route, why the request's credential was refused. */
  reason?: ResultReason
  /** What was expected and what was found, if there is a `reason`. It is for your log. */
  detail?: string
}

/** The result for a request that must be answered with `status`, `headers` and `body`. */
export interface Refused {
  ok: false
  status: number
  body: { error: string; message: string }
  headers: Record<string, string>
  /** A stable code that says why. It is for your log, and not for the caller. */
  reason: ResultReason
  /** What was expected and what was found. It is for your log, and not for the caller. */
  detail: string
  /** The error behind a 500 or a 503. */
  cause?: unknown
}

/**
 * The guard's decision about a request. Send its `headers` whether or not it is `ok`. The guard
 * always gives a refusal its `detail`, but a result that you build yourself may leave that out.
 */
export type VerifyResult = Accepted | (Omit<Refused, 'detail'> & { detail?: string })

/** Builds the result that refuses a request because of `failure`. */
export function toRefused(
  failure: XrpcError,
  authorization: string | undefined,
  policy: RefusalPolicy,
): Refused {
  const { status, error, message, cause } = failure
  const headers: Record<string, string> = { 'content-type': 'application/json; charset=utf-8' }
  const added = { ...failure.headers, ...getRefusalHeaders(failure, authorization, policy) }
  for (const [name, value] of Object.entries(added)) headers[name] ??= String(value)

  const body = { error, message }
  const result: Refused = { ok: false, status, body, headers, ...describe(failure, policy) }
  if (cause !== undefined) result.cause = cause
  return result
}

/** Builds the result for a `try` route, where a refused credential counts as no credential. */
export function toAnonymous(failure: XrpcError, policy: RefusalPolicy): Accepted<undefined> {
  const headers = getReasonHeader(failure, policy)
  return { ok: true, auth: undefined, headers, ...describe(failure, policy) }
}

/** Returns a failure's reason code, and one line about it that is safe to log. */
function describe(failure: XrpcError, { cures }: RefusalPolicy) {
  const reason = (failure.reason ?? 'not_allowed') as ResultReason
  if (failure instanceof AuthError) {
    const { detail, fix } = explain(failure, cures)
    return { reason, detail: detail || fix }
  }
  return { reason, detail: toPrintableAscii(describeRootCause(failure)) }
}
