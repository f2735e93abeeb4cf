// The one place that decides what a failed call to the PLC directory, a PDS or a relay means.
import { LookupError } from '../lib/cache/lookup-cache.js'
import { OperatorError, XrpcError } from '../lib/errors.js'
import { getBackOffMs } from '../lib/http/back-off.js'
import { FetchError } from '../lib/http/fetch.js'
import { INDEXER_TIMING } from './timing.js'

/** What a failed call means, and how long to wait before the next one. */
export interface Failure {
  /**
   * - `gone`: the server says that the DID, repository, record or handle does not exist.
   * - `unsupported`: the server lacks the method, its address is one that we refuse to call, or its
   *   response is too large.
   * - `try-again`: any other failure, since it may be temporary.
   */
  kind: 'gone' | 'unsupported' | 'try-again'
  /** How long the server asked us to wait before the next call, or 0 if it did not ask. */
  waitMs: number
  /** Whether the call failed only because of a rate limit, either the other server's or our own. */
  isThrottled: boolean
}

/**
 * The XRPC error names with which a PDS or a handle resolver says that something does not exist.
 */
const GONE_ERRORS: unknown[] = [
  'RepoNotFound',
  'RepoDeactivated',
  'RepoSuspended',
  'RepoTakendown',
  'RecordNotFound',
  'HandleNotFound',
]
const UNSUPPORTED_ERRORS: unknown[] = ['MethodNotImplemented', 'XRPCNotSupported']
const UNSUPPORTED_STATUSES = [404, 405, 410, 501]

/**
 * Says what the error from a call to another server means: the thing asked for does not exist, the
 * call cannot work at that server, or the call is worth trying again.
 */
export function classifyFailure(error: unknown): Failure {
  if (!(error instanceof FetchError || error instanceof LookupError)) {
    return { kind: 'try-again', waitMs: 0, isThrottled: false }
  }
  const isThrottled = error.problem === 'throttled' || error.problem === 'busy'
  if (error instanceof LookupError) {
    // A DID counts as gone if its document is missing, is invalid, or is at an address that we
    // refuse to call. For example, the PLC directory answers 404 for an unknown or deleted DID.
    const isGone = error.problem === 'invalid' || error.problem === 'forbidden'
    const waitMs = isThrottled ? 1000 * (error.retryAfter ?? 0) : 0
    return { kind: isGone ? 'gone' : 'try-again', waitMs, isThrottled }
  }
  const waitMs = error.retryAt ? Math.max(0, error.retryAt - Date.now()) : 0
  return { kind: classifyFetchError(error), waitMs, isThrottled }
}

function classifyFetchError({ status, code, isFinal }: FetchError): Failure['kind'] {
  // There is no HTTP status. In that case `isFinal` means that we gave up on the call ourselves,
  // because the address is forbidden or the response is too large.
  if (status === undefined) return isFinal ? 'unsupported' : 'try-again'
  if (status < 500 && GONE_ERRORS.includes(code)) return 'gone'
  if (UNSUPPORTED_STATUSES.includes(status) || UNSUPPORTED_ERRORS.includes(code)) {
    return 'unsupported'
  }
  // Any other error may be temporary, even a 400, 401 or 403. For example, Rainbow (a proxy in
  // front of Bluesky's relay) answers 400 when its own call to the relay fails. A PDS answers 400
  // for an account that was deactivated while we were reading it.
  return 'try-again'
}

/**
 * Whether the server answered 404 or 501, which is how it says that it lacks an XRPC method. Other
 * refusals do not count, because they may come from a proxy or from our own size limit.
 */
export function isMissingXrpcMethodError(error: unknown): boolean {
  return error instanceof FetchError && (error.status === 404 || error.status === 501)
}

/**
 * Returns the lookup's result, or undefined if the lookup fails permanently, as when the thing does
 * not exist. An error that may be temporary is rethrown.
 */
export async function lookUpIgnoringPermanentFailure<T>(
  lookUp: () => T | Promise<T>,
): Promise<T | undefined> {
  try {
    return await lookUp()
  } catch (error) {
    if (classifyFailure(error).kind === 'try-again') throw error
    return undefined
  }
}

/** Returns the wait after a number of failures in a row. It doubles with each, up to `maxMs`. */
export function getRetryDelay(failures: number, maxMs = INDEXER_TIMING.maxRetryMs): number {
  return getBackOffMs(failures, INDEXER_TIMING.retryMs, maxMs)
}

/**
 * Creates the error for a 200 response whose body cannot be used. The error counts as temporary, so
 * the call will be retried.
 */
export function createInvalidResponseError(message: string): FetchError {
  return new FetchError('unreachable', message, { status: 200 })
}

/** Whether another server, the database or a shutdown caused the error, and not a bug of ours. */
export function isExpectedFailure(error: unknown): boolean {
  const expectedClasses = [FetchError, LookupError, XrpcError, OperatorError]
  const isAbort = error instanceof Error && error.name === 'AbortError'
  return isAbort || expectedClasses.some((errorClass) => error instanceof errorClass)
}
