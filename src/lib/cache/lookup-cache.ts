import type { LRUCache } from 'lru-cache'
import { getSteadyTime, toSteadyTime } from '../clock.js'
import { FetchError, type FetchProblem } from '../http/fetch.js'
import { type Cache, createBoundedMap, dropWhere } from './bounded-map.js'
import { LOOKUP_TIMING, type LookupDeadline } from './lookup-deadline.js'
import { SingleFlight } from './single-flight.js'

const MAX_FAILURES = 5000
const MAX_MESSAGE_LENGTH = 400
const NEVER = Number.NEGATIVE_INFINITY

/** The kinds of remote lookup. Each has its own cache, which has this name in metrics. */
export type LookupName = 'did' | 'jwks' | 'binding' | 'session' | 'status'

/** How old a cached value may be for one use. */
export interface Ages {
  /** From this age, a use gets the cached value and starts a refresh in the background. */
  refreshAfterMs: number
  /** From this age, a use waits for the refresh. */
  maxAgeMs: number
  /** Until this age, the cached value is still used while its source is unreachable. */
  maxAgeInOutageMs: number
}

/** A cache's limits and default ages. Entries that are older than `maxAgeInOutageMs` are deleted. */
export interface LookupPolicy extends Ages {
  maxEntries: number
  /** The least time between two fetches of one key that `refresh` causes. */
  cooldownMs: number
  /** Whether a client is told to retry when this key's source is down. After a 429 it always is. */
  isWorthRetrying?: (key: string) => boolean
}

/** A failed fetch. Its times are from `getSteadyTime`. */
interface Failure extends Pick<FetchError, 'problem' | 'message' | 'code'> {
  failedAt: number
  retryAt: number
}

/** A remote lookup that gave no usable value. */
export class LookupError extends Error {
  readonly lookup: LookupName
  readonly problem: FetchProblem
  /** The XRPC error name in the source's answer, if it had one. */
  readonly code: string | undefined
  /** The seconds after which the client should try again. It is undefined for a refusal. */
  readonly retryAfter: number | undefined

  constructor(lookup: LookupName, { problem, message, code }: Failure, retryAfter?: number) {
    super(message)
    this.lookup = lookup
    this.problem = problem
    this.code = code
    this.retryAfter = retryAfter
  }
}

/** Whether an error is a lookup's temporary failure, after which the client should try again. */
export function isOutage(error: unknown): boolean {
  return error instanceof LookupError && error.retryAfter !== undefined
}

/** A cached value. Its times are from `getSteadyTime`. */
export interface Entry<Value> {
  value: Value
  fetchedAt: number
  /** When `refresh` last caused a fetch, which starts the cooldown. */
  forcedAt: number
  /** The failure of the latest refresh, if its source gave no answer. */
  outage: Failure | undefined
}

/** Fetches a key's value. It is passed with each call, so the cache keeps nothing that it captures. */
type Load<Value> = (key: string) => Promise<Value>

/** A bounded cache of remote lookups. It fetches each key once at a time, and remembers failures. */
export class LookupCache<Value> implements Cache {
  readonly name: LookupName
  hits = 0
  misses = 0
  readonly #policy: LookupPolicy
  readonly #entries: LRUCache<string, Entry<Value>>
  /** Failures have a map of their own, so that a flood of them cannot evict good values. */
  readonly #failures = createBoundedMap<string, Failure>(MAX_FAILURES)
  readonly #inFlight = new SingleFlight<Entry<Value>>()

  constructor(name: LookupName, policy: LookupPolicy) {
    this.name = name
    this.#policy = policy
    this.#entries = createBoundedMap(policy.maxEntries)
  }

  get size(): number {
    return this.#entries.size
  }

  /** Returns a key's entry however old it is, and does not count that as a use. */
  peek(key: string): Readonly<Entry<Value>> | undefined {
    return this.#entries.peek(key)
  }

  /** Returns the cached value if it is not yet due for a refresh. It never fetches. */
  getIfFresh(key: string, getAges?: (value: Value) => Ages): Value | undefined {
    const entry = this.#entries.get(key)
    if (!entry) return undefined
    const { refreshAfterMs } = getAges?.(entry.value) ?? this.#policy
    if (getSteadyTime() - entry.fetchedAt >= refreshAfterMs) return undefined
    this.hits++
    return entry.value
  }

  /** Returns the cached value if `ages` allows it, and else fetches one or throws a `LookupError`. */
  get(
    key: string,
    deadline: LookupDeadline,
    load: Load<Value>,
    ages: Ages = this.#policy,
  ): Value | Promise<Value> {
    const entry = this.#entries.get(key)
    if (!entry || !isUsable(entry, ages)) {
      this.misses++
      const fetch = () => this.#fetch(key, load)
      return this.#waitForNewer(key, entry, deadline, fetch).catch((error) => {
        // If the fetch has just shown that the source is down, an older value may now be used.
        const latest = this.#entries.get(key)
        if (error instanceof LookupError && latest?.outage && isUsable(latest, ages)) {
          return latest.value
        }
        throw error
      })
    }
    this.hits++
    if (getSteadyTime() - entry.fetchedAt >= ages.refreshAfterMs) {
      const isDue = () =>
        this.peek(key) === entry && !this.#inFlight.has(key) && !this.#findRecentFailure(key)
      if (isDue()) deadline.runInBackground(() => (isDue() ? this.#fetch(key, load) : undefined))
    }
    return entry.value
  }

  /**
   * Fetches a key again because its cached value did not fit a token, as after a key rotation.
   * Within the cooldown it returns the cached value, so that bad tokens cannot cause many fetches.
   */
  async refresh(key: string, deadline: LookupDeadline, load: Load<Value>): Promise<Value> {
    const entry = this.#entries.get(key)
    if (!entry) return this.get(key, deadline, load)
    if (deadline.hasReceived(entry)) return entry.value
    let didFetch = false
    try {
      const isCoolingDown = getSteadyTime() - entry.forcedAt < this.#policy.cooldownMs
      if (isCoolingDown && !this.#inFlight.has(key)) {
        if (entry.outage) throw this.#toLookupError(key, entry.outage)
        return entry.value
      }
      return await this.#waitForNewer(key, entry, deadline, () => {
        didFetch = true
        entry.forcedAt = getSteadyTime()
        return this.#fetch(key, load)
      })
    } catch (error) {
      if (!(error instanceof LookupError)) {
        // The fault is in this process or its store, so the next try need not wait for the cooldown.
        if (didFetch) entry.forcedAt = NEVER
        throw error
      }
      // The cached value will get the token refused. That is right only if a retry would not help.
      if (!isOutage(error) && this.#entries.peek(key)?.outage) return entry.value
      throw error
    }
  }

  /** Caches a value that was obtained elsewhere. `fetchedAt` is a time from `getSteadyTime`. */
  set(key: string, value: Value, fetchedAt = getSteadyTime()): Entry<Value> {
    const forcedAt = this.#entries.peek(key)?.forcedAt ?? NEVER
    const entry = { value, fetchedAt, forcedAt, outage: undefined }
    this.#entries.set(key, entry)
    return entry
  }

  /** Forgets one key, or all keys. The result of a fetch that is under way is not cached either. */
  forget(key?: string): void {
    this.#inFlight.forget(key)
    for (const map of [this.#entries, this.#failures]) {
      if (key === undefined) map.clear()
      else map.delete(key)
    }
  }

  /** Forgets the failures of the keys that match, so that their next use fetches at once. */
  forgetFailures(matches: (key: string) => boolean): void {
    dropWhere(this.#failures, (_failure, key) => matches(key))
  }

  dropExpired(): void {
    const now = getSteadyTime()
    dropWhere(this.#entries, (entry) => now - entry.fetchedAt >= this.#policy.maxAgeInOutageMs)
    this.forgetFailures((key) => !this.#findRecentFailure(key))
  }

  #findRecentFailure(key: string): Failure | undefined {
    const failure = this.#failures.get(key)
    if (!failure) return undefined
    return getSteadyTime() - failure.failedAt < LOOKUP_TIMING.failureMemoryMs ? failure : undefined
  }

  /** Waits, within the request's deadline, for a value that is newer than the entry `outdated`. */
  async #waitForNewer(
    key: string,
    outdated: Entry<Value> | undefined,
    deadline: LookupDeadline,
    fetch: () => Promise<Entry<Value>>,
  ): Promise<Value> {
    const throwRecentFailure = () => {
      const failure = this.#findRecentFailure(key)
      if (failure) throw this.#toLookupError(key, failure)
    }
    try {
      throwRecentFailure()
      const entry = await deadline.run(async () => {
        // Another request's fetch may have ended while this request's rate limit was being checked.
        throwRecentFailure()
        const latest = this.#entries.get(key)
        if (latest && latest !== outdated) return latest
        deadline.hasFetched ||= !this.#inFlight.has(key)
        return fetch()
      })
      return entry.value
    } catch (error) {
      throw error instanceof FetchError ? this.#toLookupError(key, toFailure(error)) : error
    }
  }

  #toLookupError(key: string, failure: Failure): LookupError {
    const { problem, retryAt } = failure
    const isTemporary =
      problem === 'throttled' || (problem === 'unreachable' && this.#policy.isWorthRetrying?.(key))
    if (!isTemporary) return new LookupError(this.name, failure)
    const waitMs = Math.max(retryAt - getSteadyTime(), LOOKUP_TIMING.failureMemoryMs)
    return new LookupError(this.name, failure, Math.ceil(waitMs / 1000))
  }

  #fetch(key: string, load: Load<Value>): Promise<Entry<Value>> {
    return this.#inFlight.run(key, async (isCurrent) => {
      const fetchedAt = getSteadyTime()
      try {
        const value = await load(key)
        if (isCurrent()) return this.set(key, value, fetchedAt)
        return { value, fetchedAt, forcedAt: NEVER, outage: undefined }
      } catch (error) {
        if (isCurrent() && error instanceof FetchError) this.#recordFailure(key, error)
        throw error
      }
    })
  }

  /** Remembers a failed fetch. A final refusal deletes the cached value, and an outage keeps it. */
  #recordFailure(key: string, error: FetchError): void {
    const failure = toFailure(error)
    if (error.problem !== 'busy') this.#failures.set(key, failure)
    const entry = this.#entries.peek(key)
    if (!entry || error.isFinal) this.#entries.delete(key)
    else entry.outage = failure
  }
}

/** Keeps the facts of a `FetchError` without its stack, which would take kilobytes in the cache. */
function toFailure({ problem, message, code, retryAt = 0 }: FetchError): Failure {
  return {
    problem,
    message: message.slice(0, MAX_MESSAGE_LENGTH),
    code,
    failedAt: getSteadyTime(),
    retryAt: toSteadyTime(retryAt),
  }
}

/** Whether an entry is young enough to use without waiting. It may be older during an outage. */
function isUsable({ fetchedAt, outage }: Entry<unknown>, ages: Ages): boolean {
  const now = getSteadyTime()
  const isSourceDown = outage !== undefined && now - outage.failedAt < LOOKUP_TIMING.outageMs
  return now - fetchedAt < (isSourceDown ? ages.maxAgeInOutageMs : ages.maxAgeMs)
}
