// Makes the `fetch` that an app supplies behave as the built-in HTTP client does.
import {
  DEFAULT_MAX_BYTES,
  type Fetch,
  FetchError,
  type FetchOptions,
  type FetchResponse,
  toFetchError,
} from './fetch.js'
import { followRedirects, isRedirect } from './redirects.js'

/** The options that an app's `fetch` receives. They are also a valid standard `RequestInit`. */
export interface CustomFetchOptions extends Omit<FetchOptions, 'body'> {
  body?: string
  redirect?: 'manual'
  signal?: AbortSignal
}

/** The parts of a standard `Response` that are read. undici's and node-fetch's have them too. */
export interface StandardResponse {
  status: number
  redirected?: boolean
  headers: { forEach(visit: (value: string, name: string) => void): void }
  body: unknown
  arrayBuffer(): Promise<ArrayBuffer>
}

/** An app's HTTP client: a standard `fetch`, or a function that returns `{ status, body }`. */
export type CustomFetch = (
  url: string,
  options: CustomFetchOptions,
) => Promise<FetchResponse | StandardResponse>

/**
 * Adapts an app's HTTP client, so that each of its failures is a `FetchError`.
 *
 * A standard `fetch` is held to the usual size limit, time limit and redirect rule. A function that
 * returns `{ status, body }` with the body in bytes applies its own limits. The two are told apart
 * by what they return, because a wrapper around `fetch` looks like any other function.
 */
export function adaptFetch(customFetch: CustomFetch): Fetch {
  let appliesOwnLimits = false

  async function call(url: string, options: CustomFetchOptions): Promise<FetchResponse> {
    const response = await customFetch(url, options)
    appliesOwnLimits = !isStandardResponse(response)
    return isStandardResponse(response) ? readResponse(url, response, options) : response
  }

  async function send(url: URL, options: FetchOptions, timeLeftMs: number): Promise<FetchResponse> {
    const given = options as CustomFetchOptions
    if (appliesOwnLimits) return call(url.href, given)
    const headers = { accept: 'application/json', ...options.headers }
    const response = await limitTime(url, timeLeftMs, (signal) =>
      call(url.href, { ...given, headers, redirect: 'manual', signal }),
    )
    // A client with its own limits may have passed `redirect` on to a `fetch` that would otherwise
    // have followed the redirect, so it is asked again without that option.
    return appliesOwnLimits && isRedirect(response) ? call(url.href, given) : response
  }

  return async (url, options = {}) => {
    try {
      return await followRedirects(send, url, options)
    } catch (error) {
      // HTTP clients share no error class, so any error of the app's client counts as an outage.
      throw toFetchError(error, url)
    }
  }
}

function isStandardResponse(response: object): response is StandardResponse {
  return 'arrayBuffer' in response && typeof response.arrayBuffer === 'function'
}

/** Aborts `call` after `limitMs`, and rejects then even if `call` ignores its signal. */
async function limitTime<T>(
  url: URL,
  limitMs: number,
  call: (signal: AbortSignal) => Promise<T>,
): Promise<T> {
  const controller = new AbortController()
  let timer: NodeJS.Timeout | undefined
  const timeout = new Promise<never>((_, reject) => {
    timer = setTimeout(() => {
      const error = new FetchError('unreachable', `${url} did not answer in time`)
      reject(error)
      controller.abort(error)
    }, limitMs)
  })
  try {
    return await Promise.race([call(controller.signal), timeout])
  } finally {
    clearTimeout(timer)
  }
}

/** Reads a standard `Response` up to the size limit. Leaving the loop early cancels the download. */
async function readResponse(
  url: string,
  response: StandardResponse,
  { maxBytes = DEFAULT_MAX_BYTES, signal }: CustomFetchOptions,
): Promise<FetchResponse> {
  const chunks: Uint8Array[] = []
  let size = 0
  for await (const chunk of (response.body ?? []) as AsyncIterable<Uint8Array>) {
    signal?.throwIfAborted()
    size += chunk.length
    if (size > maxBytes) throw new FetchError('invalid', `${url} is larger than ${maxBytes} bytes`)
    chunks.push(chunk)
  }
  // A wrapper that drops its options lets `fetch` follow redirects. Such an answer comes from
  // another URL than the one that was asked for, so it is treated as the redirect itself.
  if (response.redirected) return { status: 302, body: new Uint8Array() }
  const headers: Record<string, string> = {}
  response.headers.forEach((value, name) => {
    headers[name] = value
  })
  return { status: response.status, headers, body: Buffer.concat(chunks) }
}
