// Makes the `fetch` that an app supplies behave as the built-in HTTP client does.
import {
  DEFAULT_MAX_BYTES,
  type Fetch,
  FetchError,
  type FetchOptions,
  type FetchResponse,
  toFetchError,
} from './fetch.js'
import { isRedirect, sendRequestFollowingRedirects } from './redirects.js'

/**
 * The options that are passed to a custom `fetch` function, if the app supplies one. They are also
 * a valid standard `RequestInit`.
 */
export interface CustomFetchOptions extends Omit<FetchOptions, 'body'> {
  body?: string
  redirect?: 'manual'
  signal?: AbortSignal
}

/**
 * The members of a standard `Response` that this library reads. The responses of undici and
 * node-fetch have these members too.
 */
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
 * Wraps an HTTP client that the app supplies, so that each of its failures is a `FetchError`.
 *
 * The client may be of two kinds. If it returns a standard `Response`, this wrapper enforces the
 * size limit, the time limit and the redirect limit. If it returns `{ status, body }` with the body
 * in bytes, it is expected to enforce its own limits. The kind is detected from the return value,
 * because the function itself does not reveal whether it calls the standard `fetch`.
 */
export function wrapCustomFetchWithLimits(customFetch: CustomFetch): Fetch {
  let appliesOwnLimits = false

  async function callCustomFetchAndReadBody(
    url: string,
    options: CustomFetchOptions,
  ): Promise<FetchResponse> {
    const response = await customFetch(url, options)
    appliesOwnLimits = !isStandardResponse(response)
    return isStandardResponse(response)
      ? readResponseWithSizeLimit(url, response, options)
      : response
  }

  async function sendRequestViaCustomFetch(
    url: URL,
    options: FetchOptions,
    timeLeftMs: number,
  ): Promise<FetchResponse> {
    const given = options as CustomFetchOptions
    if (appliesOwnLimits) return callCustomFetchAndReadBody(url.href, given)
    const headers = { accept: 'application/json', ...options.headers }
    const response = await runRequestWithTimeout(url, timeLeftMs, (signal) =>
      callCustomFetchAndReadBody(url.href, { ...given, headers, redirect: 'manual', signal }),
    )
    // The app's HTTP client may have just turned out to be the kind that enforces its own limits
    // and follows redirects itself. The option `redirect: 'manual'` may have stopped that client
    // from following a redirect, so the request is repeated without that option.
    return appliesOwnLimits && isRedirect(response)
      ? callCustomFetchAndReadBody(url.href, given)
      : response
  }

  return async (url, options = {}) => {
    try {
      return await sendRequestFollowingRedirects(sendRequestViaCustomFetch, url, options)
    } catch (error) {
      // Each HTTP library has its own error classes, so the errors of the app's client cannot be
      // told apart. They are all reported as an unreachable server.
      throw toFetchError(error, url)
    }
  }
}

function isStandardResponse(response: object): response is StandardResponse {
  return 'arrayBuffer' in response && typeof response.arrayBuffer === 'function'
}

/**
 * Runs an HTTP request with a time limit. When the time is up, the request's `AbortSignal` is
 * aborted and this function rejects, even if the request ignores the signal.
 */
async function runRequestWithTimeout<T>(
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

/**
 * Reads a standard `Response` into memory. If the body exceeds `maxBytes`, this function throws,
 * which also cancels the download.
 */
async function readResponseWithSizeLimit(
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
  // If the app's `fetch` ignored the option `redirect: 'manual'`, it may have followed a redirect.
  // The body then comes from another URL than the requested one, so it is discarded and a bare 302
  // is returned.
  if (response.redirected) return { status: 302, body: new Uint8Array() }
  const headers: Record<string, string> = {}
  response.headers.forEach((value, name) => {
    headers[name] = value
  })
  return { status: response.status, headers, body: Buffer.concat(chunks) }
}
