import { inspect } from 'node:util'

/** A chain of causes may be a circle. */
const MAX_CAUSES = 16

interface XrpcErrorOptions extends ErrorOptions {
  /** A stable code for logs and metrics, more precise than the error's name. */
  reason?: string
  headers?: Record<string, string | number>
}

/** An answer meant for the caller. Any other error that reaches a route becomes a blank 500. */
export class XrpcError extends Error {
  readonly status: number
  readonly error: string
  readonly reason: string | undefined
  readonly headers: XrpcErrorOptions['headers']

  constructor(status: number, error: string, message: string, options: XrpcErrorOptions = {}) {
    super(message, options)
    this.status = status
    this.error = error
    this.reason = options.reason
    this.headers = options.headers
  }
}

export function invalidRequest(message: string): XrpcError {
  return new XrpcError(400, 'InvalidRequest', message)
}

export function unsupportedMediaType(): XrpcError {
  const message = 'The body must be application/json, in UTF-8 and not compressed'
  return new XrpcError(415, 'UnsupportedMediaType', message)
}

export function unavailable(
  reason: 'store_unavailable' | 'overloaded' | 'callback_failed',
  cause?: unknown,
): XrpcError {
  const state = reason === 'overloaded' ? 'overloaded' : 'unavailable'
  return new XrpcError(503, 'ServiceUnavailable', `The service is ${state}; try again shortly`, {
    reason,
    cause,
    headers: { 'retry-after': 1 },
  })
}

/** The 503 for a store that cannot answer. */
export function storeUnavailable(cause?: unknown): XrpcError {
  return unavailable('store_unavailable', cause)
}

export interface RatePolicy {
  name: string
  /** 0 is off. */
  limit: number
  seconds: number
}

export class RateLimitExceeded extends XrpcError {
  readonly policy: string

  constructor({ name, limit, seconds }: RatePolicy, resetAt: number) {
    const wait = Math.max(1, Math.ceil((resetAt - Date.now()) / 1000))
    // The message has the wait too, since a PDS's proxy drops these headers.
    super(429, 'RateLimitExceeded', `Rate limit exceeded; try again in ${wait} s`, {
      reason: `rate_limit_${name}`,
      headers: {
        'retry-after': wait,
        'ratelimit-limit': limit,
        'ratelimit-remaining': 0,
        'ratelimit-reset': Math.ceil(resetAt / 1000),
        'ratelimit-policy': `${limit};w=${seconds}`,
      },
    })
    this.policy = name
  }
}

/** A fault that the operator can mend. The command prints its message as one line and exits. */
export class OperatorError extends Error {}

/** An error's innermost cause in one line, for logs and terminals. */
export function rootCause(error: unknown, depth = 0): string {
  if (!(error instanceof Error))
    return typeof error === 'string' ? error : inspect(error, { depth: 0 })
  if (error.cause !== undefined && depth < MAX_CAUSES) return rootCause(error.cause, depth + 1)
  return error.message || ((error as NodeJS.ErrnoException).code ?? error.name)
}
