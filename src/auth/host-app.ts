// Calls into the host app: its functions, which may fail in any way, and its log.
import { STATUS_CODES } from 'node:http'
import { rootCause, unavailable, XrpcError } from '../lib/errors.js'
import { asFetchError, type Fetch } from '../lib/http/fetch.js'
import { isObject, type JsonObject } from '../lib/json.js'
import { AuthError, explain, type RefusalPolicy } from './refusal.js'

/** XRPC's names, where they are not HTTP's. */
const ERROR_NAMES: Record<number, string> = {
  400: 'InvalidRequest',
  401: 'AuthenticationRequired',
  429: 'RateLimitExceeded',
}

/** Runs a function that may refuse. A 4xx that it throws is the answer, and any other error is a 503. */
export async function callHost<T>(name: string, call: () => T | Promise<T>): Promise<T> {
  try {
    return await call()
  } catch (thrown) {
    if (thrown instanceof XrpcError) throw thrown
    if (isObject(thrown) && /^4\d\d$/.test(String(thrown.statusCode))) throw answerIn(thrown)
    throw unavailable('callback_failed', new Error(`${name}: ${rootCause(thrown)}`))
  }
}

/** Reads an error of the kind that http-errors and @atproto/xrpc-server make. */
function answerIn({ statusCode, error, message, headers: given }: JsonObject): XrpcError {
  const status = Number(statusCode)
  const text = STATUS_CODES[status] ?? 'Bad Request'
  const name = typeof error === 'string' ? error : (ERROR_NAMES[status] ?? text.replace(/\W/g, ''))
  const headers: Record<string, string> = status === 401 ? { 'www-authenticate': 'Bearer' } : {}
  for (const [header, value] of Object.entries(isObject(given) ? given : {})) {
    const isValid = /^[\w-]+$/.test(header) && /^[ -~]+$/.test(String(value ?? ''))
    if (isValid) headers[header.toLowerCase()] = String(value)
  }
  const options = { reason: 'not_allowed', headers }
  return new XrpcError(status, name, (typeof message === 'string' && message) || text, options)
}

/** Runs `onVerdict`. It only observes, so its failure changes nothing. */
export function observe(request: object, call: () => unknown): void {
  try {
    const result = call()
    if (result) Promise.resolve(result).catch((error) => logError(request, error))
  } catch (error) {
    logError(request, error)
  }
}

/** A replacement's failure is then cached and backed off from, as any other server's is. */
export function withFetchErrors(fetch: Fetch): Fetch {
  return async (url, options) => {
    try {
      return await fetch(url, options)
    } catch (error) {
      throw asFetchError(error, url)
    }
  }
}

type Log = Record<'info' | 'warn' | 'error', (fields: object, message: string) => void>

/** Fastify and pino-http give each request a logger. */
function logOf({ log }: { log?: Partial<Log> }): Log | undefined {
  return log?.info && log.warn && log.error ? (log as Log) : undefined
}

function logError(request: object, err: unknown): void {
  const log = logOf(request) ?? console
  log.error({ err }, 'onVerdict failed')
}

export function logRefusal(
  request: object,
  failure: XrpcError,
  cures: RefusalPolicy['cures'],
): void {
  const { status, reason, cause } = failure
  const why =
    failure instanceof AuthError
      ? { detail: failure.detail, found: failure.found, cure: explain(failure, cures).cure }
      : { detail: cause && rootCause(cause) }
  logOf(request)?.[status >= 500 ? 'warn' : 'info']({ reason, ...why }, 'credential refused')
}

const warned = new Set<string>()

export function warnOnce(message: string): void {
  if (!warned.has(message)) process.emitWarning(`coves-auth: ${message}`)
  warned.add(message)
}
