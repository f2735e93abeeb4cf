import { FETCH_TIMING, FetchError, type FetchOptions, type FetchResponse } from './fetch.js'

/**
 * A function that sends one HTTP request without following redirects. It rejects if the answer
 * takes longer than `timeLeftMs`.
 */
type Send = (url: URL, options: FetchOptions, timeLeftMs: number) => Promise<FetchResponse>

/** Whether an answer has a 3xx status. */
export function isRedirect({ status }: FetchResponse): boolean {
  return status >= 300 && status < 400
}

/**
 * Sends a request and, if it is a GET, follows up to `maxRedirects` redirects. One time limit
 * covers the request and all of its redirects.
 */
export async function sendRequestFollowingRedirects(
  send: Send,
  target: string,
  firstOptions: FetchOptions,
): Promise<FetchResponse> {
  const { method = 'GET', maxRedirects = 0, timeoutMs = FETCH_TIMING.timeoutMs } = firstOptions
  const deadline = performance.now() + timeoutMs
  let url = new URL(target)
  let options = firstOptions
  for (let redirects = 0; ; redirects++) {
    const response = await send(url, options, Math.max(0, deadline - performance.now()))
    if (!isRedirect(response)) return response
    const { status, headers } = response
    if (redirects >= maxRedirects || method !== 'GET' || typeof headers?.location !== 'string') {
      throw new FetchError('unreachable', `${url} redirects, which is not followed`, { status })
    }
    // The server that answered chose the next URL, so the Authorization header is not sent there.
    const { authorization: _, ...otherHeaders } = options.headers ?? {}
    options = { ...options, headers: otherHeaders, referrer: url.origin }
    url = new URL(headers.location, url)
  }
}
