// Logs refused credentials and unexpected errors, and warns of mistakes in the configuration.
import { describeRootCause, type XrpcError } from '../lib/errors.js'
import { AuthError, explainRefusal, type RefusalPolicy } from './refusal.js'

type Logger = Record<'info' | 'warn' | 'error', (fields: object, message: string) => void>

/** Returns the logger that Fastify or pino-http has put on the request, if there is one. */
function getRequestLogger({ log }: { log?: Partial<Logger> }): Logger | undefined {
  return log?.info && log.warn && log.error ? (log as Logger) : undefined
}

/** Logs an unexpected error to the request's logger, or to the console if there is no logger. */
export function logUnexpectedError(message: string, error: unknown, request: object = {}): void {
  const logger = getRequestLogger(request)
  if (logger) logger.error({ err: error }, message)
  else console.error(`coves-auth: ${message}`, error)
}

/** Logs why a credential was refused. Does nothing if the request has no logger. */
export function logRefusalIfRequestHasLogger(
  request: object,
  failure: XrpcError,
  cures: RefusalPolicy['cures'],
): void {
  const logger = getRequestLogger(request)
  if (!logger) return
  const { status, reason, cause } = failure
  const explanation =
    failure instanceof AuthError
      ? { detail: failure.detail, found: failure.found, cure: explainRefusal(failure, cures).fix }
      : { detail: cause && describeRootCause(cause) }
  logger[status >= 500 ? 'warn' : 'info']({ reason, ...explanation }, 'credential refused')
}

/**
 * The warnings that this process has already emitted. The set needs no size limit, because there is
 * only a fixed number of warning texts.
 */
const emittedWarnings = new Set<string>()

/** Emits a process warning, unless the same text has been emitted before. */
export function warnOnce(message: string): void {
  if (emittedWarnings.has(message)) return
  emittedWarnings.add(message)
  process.emitWarning(`coves-auth: ${message}`)
}
