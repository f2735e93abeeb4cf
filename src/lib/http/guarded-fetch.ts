import http from 'node:http'
import https from 'node:https'
import { promisify } from 'node:util'
import zlib from 'node:zlib'
import { dnsResolver, mayBePublicHost, publicLookup, type ResolveHost } from './addresses.js'
import {
  asFetchError,
  FETCH_TIMING,
  FetchError,
  type FetchOptions,
  type FetchProblem,
  type FetchResponse,
} from './fetch.js'

const MAX_BYTES = 128 * 1024
const MAX_IN_FLIGHT = { perOperatorOrigin: 512, perOtherOrigin: 128, allOtherOrigins: 1024 }

interface FetcherOptions {
  /** URLs that the operator configured. Their origins may be http and private. */
  operatorUrls: string[]
  allowPrivateNetwork: boolean
  userAgent?: string
  resolveHost?: ResolveHost
  onOutcome?: (outcome: FetchProblem | 'answered') => void
}

/** The only way out of this process by HTTP: to public addresses, and capped in time and size. */
export class GuardedFetcher {
  readonly #options: FetcherOptions
  readonly #operatorOrigins: Set<string>
  readonly #agents: Record<'http' | 'https' | 'guarded', http.Agent>
  readonly #inFlight = new Map<string, number>()
  #othersInFlight = 0

  constructor(options: FetcherOptions) {
    this.#options = options
    this.#operatorOrigins = new Set(options.operatorUrls.map((url) => new URL(url).origin))
    // Node's 250 ms for each address would fail a distant host whose last address has no route.
    const dial = { autoSelectFamilyAttemptTimeout: 2000 }
    const pool = { ...dial, keepAlive: true, timeout: 4000, maxFreeSockets: 16 }
    const lookup = publicLookup(options.resolveHost ?? dnsResolver())
    this.#agents = {
      http: new http.Agent(pool),
      https: new https.Agent(pool),
      // No keep-alive: strangers could hold idle sockets open, outside the caps on fetches.
      guarded: new https.Agent({ ...dial, lookup }),
    }
  }

  readonly fetch = async (target: string, options: FetchOptions = {}): Promise<FetchResponse> => {
    try {
      const response = await this.#follow(target, options)
      this.#options.onOutcome?.('answered')
      return response
    } catch (error) {
      const failure = asFetchError(error, target)
      this.#options.onOutcome?.(failure.problem)
      throw failure
    }
  }

  close(): void {
    for (const agent of Object.values(this.#agents)) agent.destroy()
  }

  async #follow(target: string, options: FetchOptions): Promise<FetchResponse> {
    const { method = 'GET', maxRedirects = 0, timeoutMs = FETCH_TIMING.timeoutMs } = options
    const deadline = Date.now() + timeoutMs
    let url = new URL(target)
    for (let hop = 0, hopOptions = options; ; hop++) {
      const response = await this.#send(url, hopOptions, deadline)
      const { status, headers } = response
      if (status < 300 || status >= 400) return decoded(url, response, options.maxBytes)
      if (hop >= maxRedirects || method !== 'GET' || typeof headers?.location !== 'string') {
        throw new FetchError('unreachable', `${url} redirects, which is not followed`, { status })
      }
      // The server that answered chose the next URL, and no credential goes there.
      const { authorization: _, ...others } = options.headers ?? {}
      hopOptions = { ...options, headers: others, referrer: url.origin }
      url = new URL(headers.location, url)
    }
  }

  async #send(url: URL, options: FetchOptions, deadline: number): Promise<FetchResponse> {
    const { origin } = url
    const isOperators =
      !options.isStranger &&
      this.#operatorOrigins.has(origin) &&
      this.#operatorOrigins.has(new URL(options.referrer ?? origin).origin)
    const agent = this.#agentFor(url, isOperators || this.#options.allowPrivateNetwork)

    const toOrigin = this.#inFlight.get(origin) ?? 0
    const isFull = isOperators
      ? toOrigin >= MAX_IN_FLIGHT.perOperatorOrigin
      : toOrigin >= MAX_IN_FLIGHT.perOtherOrigin ||
        this.#othersInFlight >= MAX_IN_FLIGHT.allOtherOrigins
    if (isFull) throw new FetchError('busy', `too many fetches in flight to reach ${origin}`)

    this.#count(origin, isOperators, +1)
    try {
      const { userAgent = 'coves-auth' } = this.#options
      const headers = { accept: 'application/json', 'user-agent': userAgent, ...options.headers }
      return await exchange(url, agent, { ...options, headers }, deadline)
    } finally {
      this.#count(origin, isOperators, -1)
    }
  }

  #agentFor(url: URL, mayBePrivate: boolean): http.Agent {
    if (!url.username && !url.password) {
      if (mayBePrivate && url.protocol === 'http:') return this.#agents.http
      if (mayBePrivate && url.protocol === 'https:') return this.#agents.https
      if (url.protocol === 'https:' && mayBePublicHost(url.hostname)) return this.#agents.guarded
    }
    throw new FetchError('forbidden', `${url.protocol}//${url.host} is not a public https address`)
  }

  #count(origin: string, isOperators: boolean, change: 1 | -1): void {
    const count = (this.#inFlight.get(origin) ?? 0) + change
    if (count > 0) this.#inFlight.set(origin, count)
    else this.#inFlight.delete(origin)
    if (!isOperators) this.#othersInFlight += change
  }
}

async function exchange(
  url: URL,
  agent: http.Agent,
  options: FetchOptions,
  deadline: number,
): Promise<FetchResponse> {
  const { method = 'GET', headers, maxBytes = MAX_BYTES } = options
  const client = url.protocol === 'https:' ? https : http
  const request = client.request(url, { agent, method, headers })
  let timer: NodeJS.Timeout | undefined
  try {
    return await new Promise<FetchResponse>((resolve, reject) => {
      const fail = (problem: FetchProblem, what: string) =>
        reject(new FetchError(problem, `${url} ${what}`))
      timer = setTimeout(fail, deadline - Date.now(), 'unreachable', 'did not answer in time')
      request.on('error', reject).end(options.body)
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
    // The server may close an idle connection just as it is reused.
    const wasStale = request.reusedSocket && (error as NodeJS.ErrnoException).code === 'ECONNRESET'
    if (wasStale && method === 'GET') return exchange(url, agent, options, deadline)
    throw error
  } finally {
    clearTimeout(timer)
  }
}

const DECODERS = new Map<unknown, (body: Uint8Array, options: zlib.ZlibOptions) => Promise<Buffer>>(
  [
    ['gzip', promisify(zlib.gunzip)],
    ['x-gzip', promisify(zlib.gunzip)],
    ['deflate', promisify(zlib.inflate)],
    ['br', promisify(zlib.brotliDecompress)],
  ],
)

/** RFC 9110 §12.5.3: a server may compress unasked. The size limit holds for the result. */
async function decoded(url: URL, response: FetchResponse, maxBytes = MAX_BYTES) {
  const decode = DECODERS.get(response.headers?.['content-encoding']?.toString().toLowerCase())
  if (!decode || response.body.length === 0) return response
  try {
    return { ...response, body: await decode(response.body, { maxOutputLength: maxBytes }) }
  } catch (error) {
    if (!(error instanceof RangeError)) throw error
    throw new FetchError('invalid', `${url} is larger than ${maxBytes} bytes`)
  }
}
