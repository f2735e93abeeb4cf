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
  reason: 'store_unavailable' | 'overloaded',
  cause?: unknown,
): XrpcError {
  const state = reason === 'overloaded' ? 'overloaded' : 'unavailable'
  return new XrpcError(503, 'ServiceUnavailable', `The service is ${state}; try again shortly`, {
    reason,
    cause,
    headers: { 'retry-after': 1 },
  })
}

/** A fault that the operator can mend. The command prints its message as one line and exits. */
export class OperatorError extends Error {}

/** An error's innermost cause in one line, for logs and terminals. */
export function rootCause(error: unknown): string {
  if (!(error instanceof Error)) return String(error)
  if (error.cause !== undefined) return rootCause(error.cause)
  return error.message || ((error as NodeJS.ErrnoException).code ?? error.name)
}
