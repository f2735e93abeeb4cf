// The one place that decides what a failed call to the directory, a PDS or a relay means.
import { LookupError } from '../lib/cache/lookup-cache.js'
import { OperatorError, XrpcError } from '../lib/errors.js'
import { getBackOffMs } from '../lib/http/back-off.js'
import { FetchError } from '../lib/http/fetch.js'
import { INDEXER_TIMING } from './timing.js'

/** What a failed call means, and how long to wait before the next one. */
export interface Failure {
  /**
   * - `gone`: the server says that the DID, repository, record or handle does not exist.
   * - `unsupported`: the server lacks the method, or we refuse its address or its answer's size.
   * - `try-again`: anything else, because it may pass.
   */
  kind: 'gone' | 'unsupported' | 'try-again'
  /** The wait that the server asked for, or 0. */
  waitMs: number
  /** Whether a rate limit, the server's or our own, is all that stopped the call. */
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

/** Sorts the error of a call to another server into gone, unsupported, or worth trying again. */
export function classifyFailure(error: unknown): Failure {
  if (!(error instanceof FetchError || error instanceof LookupError)) {
    return { kind: 'try-again', waitMs: 0, isThrottled: false }
  }
  const isThrottled = error.problem === 'throttled' || error.problem === 'busy'
  if (error instanceof LookupError) {
    // The directory answers 404 for an unknown or tombstoned DID, and a did:web's host does too.
    const isGone = error.problem === 'invalid' || error.problem === 'forbidden'
    const waitMs = isThrottled ? 1000 * (error.retryAfter ?? 0) : 0
    return { kind: isGone ? 'gone' : 'try-again', waitMs, isThrottled }
  }
  const waitMs = error.retryAt ? Math.max(0, error.retryAt - Date.now()) : 0
  return { kind: classifyAnswer(error), waitMs, isThrottled }
}

function classifyAnswer({ status, code, isFinal }: FetchError): Failure['kind'] {
  // With no status, a final error is our own refusal of the address or of the answer's size.
  if (status === undefined) return isFinal ? 'unsupported' : 'try-again'
  if (status < 500 && GONE_ERRORS.includes(code)) return 'gone'
  if (UNSUPPORTED_STATUSES.includes(status) || UNSUPPORTED_ERRORS.includes(code)) {
    return 'unsupported'
  }
  // A plain 400, 401 or 403 proves nothing. Rainbow, which fans out a relay, answers 400 when its
  // own call upstream fails, and a PDS does for an account that was deactivated during the read.
  return 'try-again'
}

/**
 * Whether the server itself says that it lacks the method. This is narrower than `unsupported`,
 * which also covers a proxy's refusal and an answer that is too large.
 */
export function saysMethodIsMissing(error: unknown): boolean {
  return error instanceof FetchError && (error.status === 404 || error.status === 501)
}

/** Returns the lookup's result, or undefined if the server's answer is a definite no. */
export async function findUnlessRefused<T>(lookUp: () => T | Promise<T>): Promise<T | undefined> {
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
 * Creates the error for an answer of 200 whose content cannot be used. It is worth trying again.
 */
export function createBadAnswerError(message: string): FetchError {
  return new FetchError('unreachable', message, { status: 200 })
}

/** Whether another server, the database or a shutdown caused the error, and not a bug of ours. */
export function isOutsideFailure(error: unknown): boolean {
  const expectedClasses = [FetchError, LookupError, XrpcError, OperatorError]
  const isAbort = error instanceof Error && error.name === 'AbortError'
  return isAbort || expectedClasses.some((errorClass) => error instanceof errorClass)
}
