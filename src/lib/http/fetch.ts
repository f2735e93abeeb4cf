import { rootCause } from '../errors.js'
import { type JsonObject, parseJsonObject } from '../json.js'

export interface FetchOptions {
  method?: 'GET' | 'POST'
  headers?: Record<string, string>
  body?: string | Uint8Array
  maxBytes?: number
  timeoutMs?: number
  /** How many redirects a GET may follow, each through the address guard. The default is none. */
  maxRedirects?: number
  /** Who supplied the URL. A stranger may not point at a path on the operator's own origins. */
  referrer?: string
  /** Treats the URL as a stranger's, whatever its origin and its referrer. */
  isStranger?: boolean
}

export interface FetchResponse {
  status: number
  body: Uint8Array
  /** By lower-case name. A replacement for the guarded fetch may leave them out. */
  headers?: Record<string, string | string[] | undefined>
}

export type Fetch = (url: string, options?: FetchOptions) => Promise<FetchResponse>

/**
 * - `forbidden`: the guard would not connect.
 * - `busy`: too many fetches are in flight.
 * - `unreachable`: no usable answer this time, so an earlier one may still be right.
 * - `throttled`: as `unreachable`, because the server has answered 429.
 * - `invalid`: the server answered, and the answer is no.
 */
export type FetchProblem = 'forbidden' | 'busy' | 'unreachable' | 'throttled' | 'invalid'

export class FetchError extends Error {
  readonly problem: FetchProblem
  /** The answer's status, and its XRPC error name. */
  readonly status?: number
  readonly code?: string
  /** The answer's own message. It is a stranger's text, and is not logged. */
  readonly said?: string
  /** When to ask again, in epoch milliseconds. */
  readonly retryAt?: number

  constructor(
    problem: FetchProblem,
    message: string,
    facts?: Pick<FetchError, 'status' | 'code' | 'said' | 'retryAt'>,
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

export function asFetchError(error: unknown, url: string): FetchError {
  if (error instanceof FetchError) return error
  return new FetchError('unreachable', `${url}: ${rootCause(error)}`)
}

/** GETs a JSON object. `refusals` are the statuses that mean "no" rather than "not now". */
export async function fetchDocument(
  fetch: Fetch,
  url: string,
  options?: FetchOptions,
  refusals = [404, 410],
): Promise<JsonObject> {
  const response = await fetch(url, options)
  const { status, body } = response
  if (status !== 200) throw answerError(url, response, refusals)
  try {
    return parseJsonObject(body)
  } catch (error) {
    // A maintenance page, most likely.
    throw new FetchError('unreachable', `${url} ${(error as Error).message}`, { status })
  }
}

/** The error for an answer that is not a success. */
export function answerError(url: string, response: FetchResponse, refusals: number[]): FetchError {
  const { status } = response
  const problem =
    status === 429 ? 'throttled' : refusals.includes(status) ? 'invalid' : 'unreachable'
  const { error, message } = errorIn(response.body)
  const wait = retryAfterSeconds(response)
  // RateLimit-Reset comes with every answer of a PDS, and names a wait only in a 429.
  const isTold = status === 429 || response.headers?.['retry-after'] !== undefined
  return new FetchError(problem, `${url} answered ${status}`, {
    status,
    code: typeof error === 'string' && /^\w{1,64}$/.test(error) ? error : undefined,
    said: typeof message === 'string' ? message.slice(0, 400) : undefined,
    retryAt: isTold && wait ? Date.now() + 1000 * wait : undefined,
  })
}

function errorIn(body: Uint8Array): JsonObject {
  try {
    return parseJsonObject(body)
  } catch {
    return {}
  }
}

/** The wait that an answer asks for, by `Retry-After` (RFC 9110 §10.2.3) or `RateLimit-Reset`. */
export function retryAfterSeconds({
  headers = {},
}: Pick<FetchResponse, 'headers'>): number | undefined {
  const { 'retry-after': after, 'ratelimit-reset': reset } = headers
  const now = Date.now() / 1000
  const text = String(after ?? reset)
  const value = /^\d+$/.test(text) ? Number(text) : Date.parse(text) / 1000
  // A PDS gives its reset as an epoch time, and other servers as a duration.
  const seconds = value > 1e9 ? value - now : value
  return Number.isFinite(seconds) ? Math.max(1, Math.ceil(seconds)) : undefined
}
