import { inspect } from 'node:util'

/** How many links of an error's `cause` chain are read. The limit stops a circular chain. */
const MAX_CAUSES = 16

interface XrpcErrorOptions extends ErrorOptions {
  /** A stable code for logs and metrics, more precise than the error's name. */
  reason?: string
  headers?: Record<string, string | number>
}

/**
 * An error whose status, name and message are sent to the client. Any other error becomes a 500.
 */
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

/**
 * Creates a 503 that asks the client to try again in a second. The `cause` argument is logged, and
 * is not sent to the client.
 */
export function createUnavailableError(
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

/** Creates the 503 for a store that cannot answer. A custom store may throw it. */
export function storeUnavailable(cause?: unknown): XrpcError {
  return createUnavailableError('store_unavailable', cause)
}

/**
 * A named rate limit: how many uses are allowed in each time window, and how many seconds a window
 * lasts.
 */
export interface RatePolicy {
  name: string
  /** How many uses are allowed in each window. The value 0 means that there is no limit. */
  limit: number
  seconds: number
}

/**
 * The HTTP 429 error for a client that is over a rate limit. The constructor's `resetAt` parameter
 * is the time when the limit resets, in epoch milliseconds.
 */
export class RateLimitExceeded extends XrpcError {
  readonly policy: string

  constructor({ name, limit, seconds }: RatePolicy, resetAt: number) {
    const wait = Math.max(1, Math.ceil((resetAt - Date.now()) / 1000))
    // The wait is stated in the message as well as in the headers, because a PDS that proxies the
    // call drops these headers.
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

/**
 * An error that the server's operator can fix, such as a wrong setting. The command-line program
 * prints the message without a stack trace, and exits.
 */
export class OperatorError extends Error {}

/** Returns the message of an error's innermost cause, for logs and terminals. */
export function describeRootCause(error: unknown, depth = 0): string {
  if (!(error instanceof Error))
    return typeof error === 'string' ? error : inspect(error, { depth: 0 })
  if (error.cause !== undefined && depth < MAX_CAUSES)
    return describeRootCause(error.cause, depth + 1)
  return error.message || ((error as NodeJS.ErrnoException).code ?? error.name)
}
