import { isObject, type JsonObject } from '../encoding/json.js'
import { boundedMap } from '../net/bounded-map.js'
import { type Fetch, type FetchOptions, retryAfterSeconds } from '../net/fetch.js'
import { type Line, line } from './lookups.js'

const CALLS_AT_ONCE = 4
/** The share of a host's rate limit that is left for auth, whose calls count against it too. */
const RESERVE = 0.2
const PAUSE_SECONDS = { unstated: 5, longest: 3600 }
/** After so many calls in a row with no answer, the rest fail at once for a while. */
const OUTAGE = { calls: 8, ms: 30_000 }

export interface Answer {
  status: number
  /** Empty if it is not a JSON object. */
  body: JsonObject
}

/** The host's rate limit is spent. `wasRefused` is false if the call was held back in time. */
export class HostBusy extends Error {
  readonly until: number
  readonly wasRefused: boolean

  constructor(origin: string, until: number, wasRefused: boolean) {
    super(`${origin} has no room in its rate limit`)
    this.until = until
    this.wasRefused = wasRefused
  }
}

interface Host {
  line: Line
  pausedUntil: number
  failures: number
  failedAt: number
}

/** Makes XRPC queries in bulk, within the rate limit that each host's answers state. */
export class Hosts {
  readonly #fetch: Fetch
  readonly #hosts = boundedMap<string, Host>(10_000)

  constructor(fetch: Fetch) {
    this.#fetch = fetch
  }

  query(origin: string, method: string, params: Record<string, string>, options?: FetchOptions) {
    const fresh = () => ({ line: line(CALLS_AT_ONCE), pausedUntil: 0, failures: 0, failedAt: 0 })
    const host = this.#hosts.get(origin) ?? fresh()
    this.#hosts.set(origin, host)
    return host.line(async (): Promise<Answer> => {
      if (Date.now() < host.pausedUntil) throw new HostBusy(origin, host.pausedUntil, false)
      if (host.failures >= OUTAGE.calls && Date.now() < host.failedAt + OUTAGE.ms) {
        throw new Error(`${origin} does not answer`)
      }
      const response = await this.#fetch(xrpcUrl(origin, method, params), options).catch(
        (error) => {
          host.failures++
          host.failedAt = Date.now()
          throw error
        },
      )
      host.failures = 0
      const { status, headers = {} } = response
      const room = Number(headers['ratelimit-remaining']) / Number(headers['ratelimit-limit'])
      if (status === 429 || room <= RESERVE) {
        const seconds = retryAfterSeconds(response) ?? PAUSE_SECONDS.unstated
        host.pausedUntil = Date.now() + 1000 * Math.min(seconds, PAUSE_SECONDS.longest)
      }
      if (status === 429) throw new HostBusy(origin, host.pausedUntil, true)
      return { status, body: bodyOf(response) }
    })
  }
}

/** `method` is the part of its name after `com.atproto.`. */
export function xrpcUrl(origin: string, method: string, params: Record<string, string> = {}) {
  return `${origin}/xrpc/com.atproto.${method}?${new URLSearchParams(params)}`.replace(/\?$/, '')
}

/** With no limit on depth: that is checked for each record, so that one cannot spoil its page. */
export function bodyOf({ body }: { body: Uint8Array }): JsonObject {
  try {
    const value = JSON.parse(Buffer.from(body).toString())
    return isObject(value) ? value : {}
  } catch {
    return {}
  }
}

/** The body of an answer that must be a success. */
export function success(method: string, { status, body }: Answer): JsonObject {
  if (status !== 200) throw new Error(`${method} answered ${status}`)
  return body
}
