import http from 'node:http'
import https from 'node:https'
import { promisify } from 'node:util'
import zlib from 'node:zlib'
import {
  createDnsResolver,
  createPublicOnlyDnsLookup,
  mayBePublicHost,
  type ResolveHost,
} from './addresses.js'
import {
  DEFAULT_MAX_BYTES,
  FETCH_TIMING,
  FetchError,
  type FetchOptions,
  type FetchProblem,
  type FetchResponse,
  toFetchError,
} from './fetch.js'
import { sendRequestFollowingRedirects } from './redirects.js'
import { assertMinimumRuntimeVersion } from './runtime.js'

const MAX_IN_FLIGHT = { perTrustedOrigin: 512, perUntrustedOrigin: 128, allUntrusted: 1024 }

interface FetcherOptions {
  /**
   * The URLs that the operator configured. Their origins are trusted, so they may use plain http
   * and may resolve to private IP addresses.
   */
  operatorUrls: string[]
  /** Whether every URL may use plain http and private IP addresses. It is for development only. */
  allowPrivateNetwork: boolean
  userAgent?: string
  resolveHost?: ResolveHost
  /** A callback that is given the outcome of each HTTP call, for metrics. */
  onOutcome?: (outcome: FetchProblem | 'answered') => void
}

/**
 * The HTTP client for all outgoing calls. A URL that the operator has not configured must use https
 * and resolve to a public IP address. The client also limits each call's duration and response
 * size, and the number of calls in flight.
 */
export class GuardedFetcher {
  readonly #options: FetcherOptions
  readonly #trustedOrigins: Set<string>
  readonly #agents: Record<'http' | 'https' | 'publicOnly', http.Agent>
  readonly #inFlightByOrigin = new Map<string, number>()
  #untrustedInFlight = 0

  constructor(options: FetcherOptions) {
    if (!options.allowPrivateNetwork) assertMinimumRuntimeVersion()
    this.#options = options
    this.#trustedOrigins = new Set(options.operatorUrls.map((url) => new URL(url).origin))
    const { addressAttemptMs, idleConnectionMs } = FETCH_TIMING
    const dial = { autoSelectFamilyAttemptTimeout: addressAttemptMs }
    const pool = { ...dial, keepAlive: true, timeout: idleConnectionMs, maxFreeSockets: 16 }
    const lookup = createPublicOnlyDnsLookup(options.resolveHost ?? createDnsResolver())
    this.#agents = {
      http: new http.Agent(pool),
      https: new https.Agent(pool),
      // This agent, which connects to untrusted hosts, does not use keep-alive. With keep-alive,
      // those hosts could hold any number of idle sockets open.
      publicOnly: new https.Agent({ ...dial, lookup }),
    }
  }

  /**
   * Makes one HTTP call. It resolves with the response even if the status is an error, and rejects
   * with a `FetchError` if no usable response arrives.
   */
  readonly fetch = async (target: string, options: FetchOptions = {}): Promise<FetchResponse> => {
    try {
      const response = await sendRequestFollowingRedirects(
        this.#sendRequestIfAllowed,
        target,
        options,
      )
      const decompressed = await decompressResponseBody(target, response, options.maxBytes)
      this.#options.onOutcome?.('answered')
      return decompressed
    } catch (error) {
      // Node's errors for a malformed URL or header have a `code`, and become a `FetchError`. Any
      // other unexpected error is a bug in this program, so it is rethrown unchanged.
      if (!(error instanceof FetchError || (error as NodeJS.ErrnoException).code)) throw error
      const failure = toFetchError(error, target)
      this.#options.onOutcome?.(failure.problem)
      throw failure
    }
  }

  /** Closes every connection. */
  close(): void {
    for (const agent of Object.values(this.#agents)) agent.destroy()
  }

  readonly #sendRequestIfAllowed = async (url: URL, options: FetchOptions, timeLeftMs: number) => {
    const { origin } = url
    const isTrusted =
      !options.isStranger &&
      this.#trustedOrigins.has(origin) &&
      this.#trustedOrigins.has(new URL(options.referrer ?? origin).origin)
    const agent = this.#chooseHttpAgentOrRejectUrl(
      url,
      isTrusted || this.#options.allowPrivateNetwork,
    )
    if (!this.#isBelowConcurrentRequestLimits(origin, isTrusted)) {
      throw new FetchError('busy', `too many fetches in flight to reach ${origin}`)
    }
    this.#adjustInFlightCount(origin, isTrusted, +1)
    try {
      const { userAgent = 'coves-auth' } = this.#options
      const headers = { accept: 'application/json', 'user-agent': userAgent, ...options.headers }
      return await sendRequest(url, agent, { ...options, headers }, timeLeftMs)
    } finally {
      this.#adjustInFlightCount(origin, isTrusted, -1)
    }
  }

  /**
   * Returns the HTTP agent to use for this URL. Throws if the URL contains credentials, or if it is
   * not a public https URL and `mayBePrivate` is false.
   */
  #chooseHttpAgentOrRejectUrl(url: URL, mayBePrivate: boolean): http.Agent {
    if (!url.username && !url.password) {
      if (mayBePrivate && url.protocol === 'http:') return this.#agents.http
      if (mayBePrivate && url.protocol === 'https:') return this.#agents.https
      if (url.protocol === 'https:' && mayBePublicHost(url.hostname)) return this.#agents.publicOnly
    }
    throw new FetchError('forbidden', `${url.protocol}//${url.host} is not a public https address`)
  }

  #isBelowConcurrentRequestLimits(origin: string, isTrusted: boolean): boolean {
    const { perTrustedOrigin, perUntrustedOrigin, allUntrusted } = MAX_IN_FLIGHT
    const inFlight = this.#inFlightByOrigin.get(origin) ?? 0
    if (isTrusted) return inFlight < perTrustedOrigin
    return inFlight < perUntrustedOrigin && this.#untrustedInFlight < allUntrusted
  }

  #adjustInFlightCount(origin: string, isTrusted: boolean, change: 1 | -1): void {
    const count = (this.#inFlightByOrigin.get(origin) ?? 0) + change
    if (count > 0) this.#inFlightByOrigin.set(origin, count)
    else this.#inFlightByOrigin.delete(origin)
    if (!isTrusted) this.#untrustedInFlight += change
  }
}

/** Sends one request and reads its whole answer, within the time and size limits. */
async function sendRequest(
  url: URL,
  agent: http.Agent,
  options: FetchOptions,
  timeLeftMs: number,
): Promise<FetchResponse> {
  const { method = 'GET', headers, maxBytes = DEFAULT_MAX_BYTES } = options
  const startedAt = performance.now()
  const client = url.protocol === 'https:' ? https : http
  const request = client.request(url, { agent, method, headers })
  let timer: NodeJS.Timeout | undefined
  try {
    return await new Promise<FetchResponse>((resolve, reject) => {
      const fail = (problem: FetchProblem, what: string) =>
        reject(new FetchError(problem, `${url} ${what}`))
      timer = setTimeout(fail, timeLeftMs, 'unreachable', 'did not answer in time')
      request.on('error', (error) => {
        // When a server answers without TLS, OpenSSL reports one of these two messages, depending
        // on its version.
        const isPlainText = /wrong version number|packet length too long/.test(error.message)
        if (isPlainText) fail('unreachable', 'leads to a port that speaks plain HTTP, not HTTPS')
        else reject(error)
      })
      request.end(options.body)
      request.on('response', (response) => {
        const status = response.statusCode ?? 0
        const chunks: Buffer[] = []
        let size = 0
        response.on('data', (chunk: Buffer) => {
          size += chunk.length
          if (size > maxBytes) fail('invalid', `is larger than ${maxBytes} bytes`)
          else chunks.push(chunk)
        })
        response.on('error', reject)
        response.on('end', () =>
          resolve({ status, headers: response.headers, body: Buffer.concat(chunks) }),
        )
      })
    })
  } catch (error) {
    request.destroy()
    // A server may close an idle keep-alive connection just as this request reuses it. If that has
    // happened to a GET, which is safe to repeat, the request is sent again.
    const wasStale = request.reusedSocket && (error as NodeJS.ErrnoException).code === 'ECONNRESET'
    if (!wasStale || method !== 'GET') throw toFetchError(error, url.href)
    const elapsedMs = performance.now() - startedAt
    return sendRequest(url, agent, options, Math.max(0, timeLeftMs - elapsedMs))
  } finally {
    clearTimeout(timer)
  }
}

type Decompress = (body: Uint8Array, options: zlib.ZlibOptions) => Promise<Buffer>

const DECOMPRESSORS = new Map<unknown, Decompress>([
  ['gzip', promisify(zlib.gunzip)],
  ['x-gzip', promisify(zlib.gunzip)],
  ['deflate', promisify(zlib.inflate)],
  ['br', promisify(zlib.brotliDecompress)],
])

/**
 * Decompresses a response's body, since RFC 9110 §12.5.3 lets a server compress the body without
 * being asked. Throws if the decompressed body is larger than `maxBytes`.
 */
async function decompressResponseBody(
  url: string,
  response: FetchResponse,
  maxBytes = DEFAULT_MAX_BYTES,
): Promise<FetchResponse> {
  const encoding = response.headers?.['content-encoding']?.toString().toLowerCase()
  const decompressBody = DECOMPRESSORS.get(encoding)
  if (!decompressBody || response.body.length === 0) return response
  try {
    return { ...response, body: await decompressBody(response.body, { maxOutputLength: maxBytes }) }
  } catch (error) {
    if (!(error instanceof RangeError)) throw error
    throw new FetchError('invalid', `${url} is larger than ${maxBytes} bytes`)
  }
}
