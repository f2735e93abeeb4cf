// The shape of an outgoing HTTP call, its errors, and the reading of an answer.
import { describeRootCause } from '../errors.js'
import { JsonError, type JsonObject, parseJsonObject } from '../json.js'

/** The waits of an outgoing HTTP call. */
export const FETCH_TIMING = {
  /** The time for a whole call, with its redirects and body, unless the caller gives another. */
  timeoutMs: 5000,
  /** How long an idle connection stays open for reuse. */
  idleConnectionMs: 4000,
  /** The time for each of a host's addresses. Node's 250 ms is too short for a distant host. */
  addressAttemptMs: 2000,
  /** The time for each of the two tries of a DNS query. */
  dnsTimeoutMs: 1000,
}

/** The size limit of an answer's body, unless the caller gives another. */
export const DEFAULT_MAX_BYTES = 128 * 1024

const MAX_MESSAGE_LENGTH = 400
/** A number of seconds above this one, which is 31 years, is an epoch time and not a duration. */
const MIN_EPOCH_SECONDS = 1e9
/** Each of RFC 9110's date formats names a month and a time of day, and so does ISO 8601's. */
const DATE_WITH_TIME = /(?:[a-z]{3}.*|\d{4}-\d\d-\d\dT)\d\d:\d\d:\d\d/i

/** The options of one outgoing HTTP call. */
export interface FetchOptions {
  method?: 'GET' | 'POST'
  headers?: Record<string, string>
  body?: string | Uint8Array
  maxBytes?: number
  timeoutMs?: number
  /** How many redirects a GET may follow. The address of each is checked. The default is none. */
  maxRedirects?: number
  /**
   * The URL of the server that supplied this URL. Unless that server is one that the operator
   * configured, the URL must be public, even if it is on an origin that the operator configured.
   */
  referrer?: string
  /** Treats the URL as untrusted, so that it must be public whatever its origin and referrer are. */
  isStranger?: boolean
}

/** An HTTP answer whose body has been read. */
export interface FetchResponse {
  status: number
  body: Uint8Array
  /** The headers, by lower-case name. An app's own `fetch` option may leave them out. */
  headers?: Record<string, string | string[] | undefined>
}

/** Makes an HTTP call. It resolves for any status, and rejects with a `FetchError` for no answer. */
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
  /** The answer's own error message. Another server wrote it, so it must not be logged. */
  readonly remoteMessage?: string
  /** When to ask again, in epoch milliseconds. */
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

  /** Whether asking again would get the same answer. */
  get isFinal(): boolean {
    return this.problem === 'invalid' || this.problem === 'forbidden'
  }
}

/** Converts an error from an HTTP client to a `FetchError` that calls the server unreachable. */
export function toFetchError(error: unknown, url: string): FetchError {
  if (error instanceof FetchError) return error
  return new FetchError('unreachable', `${url}: ${describeRootCause(error)}`)
}

/** GETs a JSON object. A 404 or a 410 is a final error, and any other failure is an outage. */
export async function fetchDocument(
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
 * Parses a successful answer's body as a JSON object. Any other body counts as an outage, because
 * it is most likely a proxy's maintenance page.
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
 * Creates the error for an answer that is not a success. A status in `finalStatuses` is a refusal
 * that would be repeated, 429 is throttling, and any other status is an outage.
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
  const waitSeconds = readRequestedWait(response)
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
 * Returns the seconds that an error answer asks its caller to wait, if it names a wait. A PDS sends
 * `RateLimit-Reset` with every answer, so that header counts only in a 429.
 */
export function readRequestedWait({ status, headers = {} }: FetchResponse): number | undefined {
  if (status === 429) return readRetryAfterSeconds({ headers })
  return parseWaitSeconds(headers['retry-after'], headers.date)
}

/** Returns the seconds in `Retry-After` (RFC 9110 §10.2.3), or else those in `RateLimit-Reset`. */
export function readRetryAfterSeconds({
  headers = {},
}: Pick<FetchResponse, 'headers'>): number | undefined {
  const { 'retry-after': retryAfter, 'ratelimit-reset': reset, date } = headers
  return parseWaitSeconds(retryAfter, date) ?? parseWaitSeconds(reset, date)
}

/**
 * Converts a header that holds a duration, an epoch time or a date to whole seconds from now, and
 * at least 1. A point in time is measured from the answer's own `Date` header where there is one,
 * because the other server's clock may differ from ours.
 */
function parseWaitSeconds(header: unknown, dateHeader: unknown): number | undefined {
  const text = String(header).trim()
  const value = /^\d+(\.\d+)?$/.test(text) ? Number(text) : parseDateSeconds(text)
  if (value === undefined || !Number.isFinite(value)) return undefined
  const isDuration = value < MIN_EPOCH_SECONDS && !DATE_WITH_TIME.test(text)
  const sentAt = parseDateSeconds(String(dateHeader)) ?? Date.now() / 1000
  return Math.max(1, Math.ceil(isDuration ? value : value - sentAt))
}

/** Parses a date to epoch seconds. `Date.parse` alone would also take "1.5" or "-1" for a date. */
function parseDateSeconds(text: string): number | undefined {
  if (text.length > 64 || !DATE_WITH_TIME.test(text)) return undefined
  // The asctime format names no time zone, and HTTP defines it as GMT.
  const isAsctime = /:\d\d \d{4}$/.test(text)
  const time = Date.parse(isAsctime ? `${text} GMT` : text)
  return Number.isNaN(time) ? undefined : time / 1000
}
