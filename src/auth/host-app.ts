// Calls the callbacks that an app has passed to coves-auth as options, and handles their errors.
import { STATUS_CODES } from 'node:http'
import { createUnavailableError, describeRootCause, XrpcError } from '../lib/errors.js'
import { isObject, type JsonObject } from '../lib/json.js'
import { logUnexpectedError } from './log.js'
import { AuthError } from './refusal.js'

/**
 * The error name that XRPC uses for each of these HTTP statuses, in place of HTTP's status text.
 */
const XRPC_ERROR_NAMES: Record<number, string> = {
  400: 'InvalidRequest',
  401: 'AuthenticationRequired',
  429: 'RateLimitExceeded',
}

/**
 * The pattern of header names that describe a response's body or connection. These are not copied
 * from an error that the app throws, because coves-auth builds the response body itself.
 */
const FRAMING_HEADER = /^(content-(length|type|encoding)|transfer-encoding|connection)$/i

/**
 * Runs a callback that the app has passed as an option, such as its check of whether a caller is
 * allowed. If the callback throws an `XrpcError` or an error with a 4xx status, that error becomes
 * the response. Any other error becomes a 503, so that a broken callback lets nobody in.
 */
export async function runCallbackAndMapErrors<T>(
  name: string,
  call: () => T | Promise<T>,
): Promise<T> {
  try {
    return await call()
  } catch (thrown) {
    if (thrown instanceof XrpcError) throw thrown
    const refusal = isObject(thrown) ? convert4xxToAuthError(name, thrown) : undefined
    throw (
      refusal ??
      createUnavailableError('callback_failed', new Error(`${name}: ${describeRootCause(thrown)}`))
    )
  }
}

/**
 * Converts an HTTP error that the app's callback threw, in any web framework's form, into an
 * `AuthError`. Returns undefined unless the error has a 4xx status.
 */
function convert4xxToAuthError(checkName: string, thrown: JsonObject): AuthError | undefined {
  const status = getHttpStatusFromError(thrown)
  if (!/^4\d\d$/.test(String(status))) return undefined

  const statusText = STATUS_CODES[status] ?? 'Bad Request'
  const defaultName = XRPC_ERROR_NAMES[status] ?? statusText.replace(/\W/g, '')
  const name = typeof thrown.error === 'string' ? thrown.error : defaultName
  const message = (typeof thrown.message === 'string' && thrown.message) || statusText
  const challenge = status === 401 ? { 'www-authenticate': 'Bearer' } : undefined
  const headers = { ...challenge, ...extractSafeHeadersFromError(thrown) }

  const refusal = new AuthError(status, name, message, { reason: 'not_allowed', headers })
  refusal.detail = `${checkName} threw a ${status}: ${message}`
  return refusal
}

/** Reads an error's HTTP status from wherever its framework keeps it. */
function getHttpStatusFromError(error: JsonObject): number {
  // Nest has `getStatus()`, Fastify and xrpc-server have `statusCode`, and Hono has `status`.
  if (typeof error.getStatus === 'function') return Number(error.getStatus())
  return Number(error.statusCode ?? error.status)
}

/** Returns those of an HTTP error's headers that are safe to send, with lower-case names. */
function extractSafeHeadersFromError(error: JsonObject): Record<string, string> {
  // Hono's HTTPException keeps its headers in a Response.
  const given = error.res instanceof Response ? error.res.headers : error.headers
  if (!isObject(given)) return {}
  const entries = given instanceof Headers ? [...given] : Object.entries(given)

  const headers: Record<string, string> = {}
  for (const [name, value] of entries) {
    const text = String(value ?? '')
    const isWellFormed = /^[\w-]+$/.test(name) && /^[ -~]+$/.test(text)
    if (isWellFormed && !FRAMING_HEADER.test(name)) headers[name.toLowerCase()] = text
  }
  return headers
}

/**
 * Runs the app's `onVerdict` callback without waiting for it. That callback is only for logs and
 * metrics, so an error from it is logged and does not affect the response.
 */
export function runOnVerdictHookAndLogErrors(request: object, call: () => unknown): void {
  const logFailure = (error: unknown) => logUnexpectedError('onVerdict failed', error, request)
  try {
    const result = call()
    if (result) Promise.resolve(result).catch(logFailure)
  } catch (error) {
    logFailure(error)
  }
}
