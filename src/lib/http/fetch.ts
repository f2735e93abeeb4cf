// The shape of an outgoing HTTP call, its errors, and the reading of an answer.
import { describeRootCause } from '../errors.js'
import { JsonError, type JsonObject, parseJsonObject } from '../json.js'

/** The timeouts of an outgoing HTTP call. */
export const FETCH_TIMING = {
  /** The default time limit for a whole call, including its redirects and the response body. */
  timeoutMs: 5000,
  /** How long an idle connection stays open for reuse. */
  idleConnectionMs: 4000,
  /**
   * How long to try connecting to one of a host's IP addresses before trying the next. Node's
   * default of 250 ms is too short for a distant host.
   */
  addressAttemptMs: 2000,
  /** The time limit for one attempt at a DNS query. Each query is attempted up to twice. */
  dnsTimeoutMs: 1000,
}

/** The default size limit for the body of an HTTP response. */
export const DEFAULT_MAX_BYTES = 128 * 1024

const MAX_MESSAGE_LENGTH = 400
/**
 * The smallest number in a header such as `Retry-After` that is read as an epoch time. A smaller
 * number is read as seconds to wait. A billion seconds is 31 years, so no real wait is that long.
 */
const MIN_EPOCH_SECONDS = 1e9
/**
 * A pattern that recognises a date with a time of day. It matches the three HTTP date formats of
 * RFC 9110, and ISO 8601.
 */
const DATE_WITH_TIME = /(?:[a-z]{3}.*|\d{4}-\d\d-\d\dT)\d\d:\d\d:\d\d/i

/** The options of one outgoing HTTP call. */
export interface FetchOptions {
  method?: 'GET' | 'POST'
  headers?: Record<string, string>
  body?: string | Uint8Array
  maxBytes?: number
  timeoutMs?: number
  /**
   * How many redirects a GET may follow. The default is 0. Each redirect's target is checked for a
   * private IP address, as the first URL is.
   */
  maxRedirects?: number
  /**
   * The address of the server that told this service which URL to fetch, for example in a redirect
   * or in its metadata. If that server is not in the operator's configuration, the fetch must use
   * https and a public IP address. This applies even to a URL that would otherwise be trusted.
   */
  referrer?: string
  /**
   * Whether to treat the URL as untrusted, even if its origin is one that the operator's
   * configuration makes trusted. An untrusted URL must use https and resolve to a public IP
   * address.
   */
  isStranger?: boolean
}

/** An HTTP answer whose body has been read. */
export interface FetchResponse {
  status: number
  body: Uint8Array
  /**
   * The response headers, by lower-case name. An HTTP client that the app supplies may omit them.
   */
  headers?: Record<string, string | string[] | undefined>
}

/**
 * A function that makes an HTTP call. It resolves with the response even if the status is an error,
 * and rejects with a `FetchError` if no usable response arrives.
 */
export type Fetch = (url: string, options?: FetchOptions) => Promise<FetchResponse>

/**
 * Why an HTTP call failed.
 *
 * - `forbidden`: the URL is not a public https address, so no connection was made.
 * - `busy`: this process has too many calls in flight.
 * - `unreachable`: there was no usable answer this time, so an earlier answer may still be right.
 * - `throttled`: the server has answered 429, so an earlier answer may still be right.
 * - `invalid`: the server refused the call, or sent a document that cannot be used.
 */
export type FetchProblem = 'forbidden' | 'busy' | 'unreachable' | 'throttled' | 'invalid'

/** A failed HTTP call. */
export class FetchError extends Error {
  readonly problem: FetchProblem
  /** The answer's HTTP status, if there was an answer. */
  readonly status?: number
  /** The answer's XRPC error name, if it had one. */
  readonly code?: string
  /** The error message in the response body. Another server wrote it, so it must not be logged. */
  readonly remoteMessage?: string
  /** When the failed call may be retried, in epoch milliseconds. */
  readonly retryAt?: number

  constructor(
    problem: FetchProblem,
    message: string,
    facts?: Pick<FetchError, 'status' | 'code' | 'remoteMessage' | 'retryAt'>,
  ) {
    super(message)
    this.problem = problem
    Object.assign(this, facts)
  }

  /** Whether the failure is permanent, so that retrying the call would fail in the same way. */
  get isFinal(): boolean {
    return this.problem === 'invalid' || this.problem === 'forbidden'
  }
}

/**
 * Wraps an HTTP client's error in a `FetchError` whose problem is `unreachable`. An error that is
 * already a `FetchError` is returned unchanged.
 */
export function toFetchError(error: unknown, url: string): FetchError {
  if (error instanceof FetchError) return error
  return new FetchError('unreachable', `${url}: ${describeRootCause(error)}`)
}

/**
 * Fetches a JSON object with GET, and throws a `FetchError` if that fails. A status in
 * `finalStatuses` is reported as a permanent failure, and any other error status as a temporary
 * one.
 */
export async function fetchJsonObject(
  fetch: Fetch,
  url: string,
  options?: FetchOptions,
  finalStatuses = [404, 410],
): Promise<JsonObject> {
  const response = await fetch(url, options)
  if (response.status !== 200) throw createResponseError(url, response, finalStatuses)
  return parseJsonResponse(url, response)
}

/**
 * Parses a successful response's body as a JSON object. If the body is anything else, the server is
 * reported as unreachable, because such a body is most likely a proxy's maintenance page.
 */
export function parseJsonResponse(url: string, { status, body }: FetchResponse): JsonObject {
  try {
    return parseJsonObject(body)
  } catch (error) {
    if (!(error instanceof JsonError)) throw error
    throw new FetchError('unreachable', `${url} ${error.message}`, { status })
  }
}

/**
 * Creates the `FetchError` for an unsuccessful HTTP response. The error's problem is `throttled`
 * for a 429, `invalid` (a permanent failure) for a status in `finalStatuses`, and `unreachable` (a
 * temporary failure) for any other status.
 */
export function createResponseError(
  url: string,
  response: FetchResponse,
  finalStatuses: number[],
): FetchError {
  const { status } = response
  let problem: FetchProblem = finalStatuses.includes(status) ? 'invalid' : 'unreachable'
  if (status === 429) problem = 'throttled'
  const { error, message } = parseErrorBody(response.body)
  const waitSeconds = readRetryDelaySecondsFromResponse(response)
  return new FetchError(problem, `${url} answered ${status}`, {
    status,
    code: typeof error === 'string' && /^\w{1,64}$/.test(error) ? error : undefined,
    remoteMessage: typeof message === 'string' ? message.slice(0, MAX_MESSAGE_LENGTH) : undefined,
    retryAt: waitSeconds && Date.now() + 1000 * waitSeconds,
  })
}

/** Returns the members of an XRPC error body, or an empty object if the body is not JSON. */
function parseErrorBody(body: Uint8Array): JsonObject {
  try {
    return parseJsonObject(body)
  } catch (error) {
    if (error instanceof JsonError) return {}
    throw error
  }
}

/**
 * Returns how many seconds an error response asks the client to wait, or undefined if it does not
 * say. `Retry-After` is read for any status. `RateLimit-Reset` is read only for a 429, because a
 * PDS sends that header with every response.
 */
export function readRetryDelaySecondsFromResponse({
  status,
  headers = {},
}: FetchResponse): number | undefined {
  if (status === 429) return readRetryAfterOrResetSeconds({ headers })
  return parseWaitSeconds(headers['retry-after'], headers.date)
}

/**
 * Returns how many seconds a response's `Retry-After` header (RFC 9110 §10.2.3) asks the client to
 * wait. If that header is missing or invalid, the `RateLimit-Reset` header is read instead.
 */
export function readRetryAfterOrResetSeconds({
  headers = {},
}: Pick<FetchResponse, 'headers'>): number | undefined {
  const { 'retry-after': retryAfter, 'ratelimit-reset': reset, date } = headers
  return parseWaitSeconds(retryAfter, date) ?? parseWaitSeconds(reset, date)
}

/**
 * Returns how many whole seconds a header such as `Retry-After` asks the client to wait, and at
 * least 1. The header may hold a duration, an epoch time or a date. The last two are measured from
 * the response's `Date` header if it has one, because the other server's clock may differ from
 * ours.
 */
function parseWaitSeconds(header: unknown, dateHeader: unknown): number | undefined {
  const text = String(header).trim()
  const value = /^\d+(\.\d+)?$/.test(text) ? Number(text) : parseHttpDateToEpochSeconds(text)
  if (value === undefined || !Number.isFinite(value)) return undefined
  const isDuration = value < MIN_EPOCH_SECONDS && !DATE_WITH_TIME.test(text)
  const sentAt = parseHttpDateToEpochSeconds(String(dateHeader)) ?? Date.now() / 1000
  return Math.max(1, Math.ceil(isDuration ? value : value - sentAt))
}

/** Parses a date to epoch seconds. `Date.parse` alone would also take "1.5" or "-1" for a date. */
function parseHttpDateToEpochSeconds(text: string): number | undefined {
  if (text.length > 64 || !DATE_WITH_TIME.test(text)) return undefined
  // The old HTTP date format asctime, as in "Sun Nov 6 08:49:37 1994", has no time zone. HTTP
  // defines it as GMT, so "GMT" is appended to keep `Date.parse` from using local time.
  const isAsctime = /:\d\d \d{4}$/.test(text)
  const time = Date.parse(isAsctime ? `${text} GMT` : text)
  return Number.isNaN(time) ? undefined : time / 1000
}
