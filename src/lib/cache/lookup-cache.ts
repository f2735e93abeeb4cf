import type { LRUCache } from 'lru-cache'
import { convertEpochToForwardOnlyTime, getForwardOnlyTime } from '../clock.js'
import { FetchError, type FetchProblem } from '../http/fetch.js'
import { type Cache, createBoundedMap, deleteMatchingEntries } from './bounded-map.js'
import { LOOKUP_TIMING, type LookupDeadline } from './lookup-deadline.js'
import { SingleFlight } from './single-flight.js'

const MAX_FAILURES = 5000
const MAX_MESSAGE_LENGTH = 400
const NEVER = Number.NEGATIVE_INFINITY

/**
 * The kinds of data that are fetched from other servers to verify a token: a DID document, an
 * issuer's key set, a PDS's list of OAuth issuers (`binding`), a PDS's confirmation of a session
 * token, and an account's status. Each kind has its own cache, which has this name in metrics.
 */
export type LookupName = 'did' | 'jwks' | 'binding' | 'session' | 'status'

/** The age limits that decide whether a cached value is used or is fetched again. */
export interface Ages {
  /** The age from which a read still returns the cached value, but starts a background refresh. */
  refreshAfterMs: number
  /** The age from which a read no longer returns the cached value, but waits for a new one. */
  maxAgeMs: number
  /** The age up to which the cached value is still used if its source server is unreachable. */
  maxAgeInOutageMs: number
}

/**
 * The settings of a cache of values that are fetched from other servers. The age limits inherited
 * from `Ages` apply to every read that does not pass its own limits. An entry is deleted once it is
 * older than the longest of the inherited limits.
 */
export interface LookupPolicy extends Ages {
  maxEntries: number
  /**
   * The shortest time between two forced refreshes of the same cache entry. A refresh is forced
   * when the cached value fails to verify a token, for example because a signing key was rotated.
   */
  cooldownMs: number
  /**
   * A function that says whether the client should be told to retry when the server that supplies
   * this key's value is unreachable. If that server answers 429, the client is always told to
   * retry.
   */
  isWorthRetrying?: (key: string) => boolean
}

/**
 * The record of a failed fetch. Its times are not epoch times, but are read from this process's
 * clock that never goes back (`getForwardOnlyTime`).
 */
interface Failure extends Pick<FetchError, 'problem' | 'message' | 'code'> {
  failedAt: number
  retryAt: number
}

/** The error for a failed attempt to fetch data, such as a DID document, from another server. */
export class LookupError extends Error {
  readonly lookup: LookupName
  readonly problem: FetchProblem
  /** The XRPC error name in the other server's answer, if the answer had one. */
  readonly code: string | undefined
  /**
   * The seconds after which the client should try again. It is undefined if the client should not
   * be told to retry.
   */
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
export function isRetryableLookupError(error: unknown): boolean {
  return error instanceof LookupError && error.retryAfter !== undefined
}

/**
 * A cached value with its fetch history. The times are not epoch times, but are read from this
 * process's clock that never goes back (`getForwardOnlyTime`).
 */
export interface Entry<Value> {
  value: Value
  fetchedAt: number
  /**
   * The time of the last forced refresh of this cached value. A refresh is forced when the value
   * fails to verify a token, for example because a signing key was rotated. Another refresh cannot
   * be forced until a cooldown has passed since this time.
   */
  forcedAt: number
  /** The failure of the latest attempt to refresh the value, if that failure was temporary. */
  outage: Failure | undefined
}

/**
 * A function that fetches the value for a cache key. It is passed to each cache call and is not
 * stored, so the cache does not retain what the function captures, such as a token.
 */
type Load<Value> = (key: string) => Promise<Value>

/**
 * A size-limited cache of values that are fetched from other servers. Concurrent requests for the
 * same key share one fetch. A failed fetch is remembered briefly, so that it is not repeated at
 * once.
 */
export class LookupCache<Value> implements Cache {
  readonly name: LookupName
  hits = 0
  misses = 0
  readonly #policy: LookupPolicy
  readonly #entries: LRUCache<string, Entry<Value>>
  /**
   * The recent failed fetches, by cache key. They are kept apart from the cached values, so that a
   * flood of failures cannot evict those values.
   */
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

  /** Returns a key's cache entry however old it is, without marking it as recently used. */
  peek(key: string): Readonly<Entry<Value>> | undefined {
    return this.#entries.peek(key)
  }

  /** Returns the cached value if it is not yet due for a refresh. It never fetches. */
  getIfFresh(key: string, getAges?: (value: Value) => Ages): Value | undefined {
    const entry = this.#entries.get(key)
    if (!entry) return undefined
    const { refreshAfterMs } = getAges?.(entry.value) ?? this.#policy
    if (getForwardOnlyTime() - entry.fetchedAt >= refreshAfterMs) return undefined
    this.hits++
    return entry.value
  }

  /**
   * Returns the cached value if it is within the given age limits. Otherwise calls the `load`
   * function to fetch the value, and throws a `LookupError` if the fetch fails.
   */
  getCachedOrLoad(
    key: string,
    deadline: LookupDeadline,
    load: Load<Value>,
    ages: Ages = this.#policy,
  ): Value | Promise<Value> {
    const entry = this.#entries.get(key)
    if (!entry || !isWithinMaxAge(entry, ages)) {
      this.misses++
      const fetch = () => this.#loadIntoCache(key, load)
      return this.#getOrFetchNewerValueWithTimeout(key, entry, deadline, fetch).catch((error) => {
        // A longer age limit applies while the value's source server is down. If the failed fetch
        // has just recorded such an outage, the cached value may be usable after all.
        const latest = this.#entries.get(key)
        if (error instanceof LookupError && latest?.outage && isWithinMaxAge(latest, ages)) {
          return latest.value
        }
        throw error
      })
    }
    this.hits++
    if (getForwardOnlyTime() - entry.fetchedAt >= ages.refreshAfterMs) {
      const isDue = () =>
        this.peek(key) === entry &&
        !this.#inFlight.isLoadInProgress(key) &&
        !this.#findRecentFailure(key)
      if (isDue())
        deadline.startBackgroundLookupIfAllowed(() =>
          isDue() ? this.#loadIntoCache(key, load) : undefined,
        )
    }
    return entry.value
  }

  /**
   * Fetches a cached value again because it failed to verify a token, as happens after a signing
   * key is rotated. If the same entry was refreshed this way within the last `cooldownMs`, the
   * cached value is returned instead, so that bad tokens cannot cause many fetches.
   */
  async reloadValueUnlessCoolingDown(
    key: string,
    deadline: LookupDeadline,
    load: Load<Value>,
  ): Promise<Value> {
    const entry = this.#entries.get(key)
    if (!entry) return this.getCachedOrLoad(key, deadline, load)
    if (deadline.hasReceivedLookupResult(entry)) return entry.value
    let didFetch = false
    try {
      const isCoolingDown = getForwardOnlyTime() - entry.forcedAt < this.#policy.cooldownMs
      if (isCoolingDown && !this.#inFlight.isLoadInProgress(key)) {
        if (entry.outage) throw this.#toLookupError(key, entry.outage)
        return entry.value
      }
      return await this.#getOrFetchNewerValueWithTimeout(key, entry, deadline, () => {
        didFetch = true
        entry.forcedAt = getForwardOnlyTime()
        return this.#loadIntoCache(key, load)
      })
    } catch (error) {
      if (!(error instanceof LookupError)) {
        // The error came from this process or its store, and not from the remote server. The
        // cooldown is therefore cancelled, so that the next request can fetch at once.
        if (didFetch) entry.forcedAt = NEVER
        throw error
      }
      // The fetch failed. If the error tells the client to retry, it is thrown. Otherwise, if the
      // failure is only an outage of the remote server, the old value is returned. That value has
      // already failed to verify the client's token, so the caller will refuse the token.
      if (!isRetryableLookupError(error) && this.#entries.peek(key)?.outage) return entry.value
      throw error
    }
  }

  /**
   * Caches a value. The `fetchedAt` parameter is the time when the value was fetched, and must come
   * from `getForwardOnlyTime`, this process's clock that never goes back.
   */
  set(key: string, value: Value, fetchedAt = getForwardOnlyTime()): Entry<Value> {
    const forcedAt = this.#entries.peek(key)?.forcedAt ?? NEVER
    const entry = { value, fetchedAt, forcedAt, outage: undefined }
    this.#entries.set(key, entry)
    return entry
  }

  /**
   * Deletes the cached value and any recorded failure for one key, or for all keys if none is
   * given. If a fetch of such a key is under way, its result will not be cached.
   */
  forget(key?: string): void {
    this.#inFlight.stopSharingPendingLoad(key)
    for (const map of [this.#entries, this.#failures]) {
      if (key === undefined) map.clear()
      else map.delete(key)
    }
  }

  /**
   * Deletes the recorded fetch failures of the keys that match. The next read of such a key then
   * fetches at once, and does not throw the recorded error.
   */
  forgetFailures(matches: (key: string) => boolean): void {
    deleteMatchingEntries(this.#failures, (_failure, key) => matches(key))
  }

  dropExpired(): void {
    const now = getForwardOnlyTime()
    deleteMatchingEntries(
      this.#entries,
      (entry) => now - entry.fetchedAt >= this.#policy.maxAgeInOutageMs,
    )
    this.forgetFailures((key) => !this.#findRecentFailure(key))
  }

  #findRecentFailure(key: string): Failure | undefined {
    const failure = this.#failures.get(key)
    if (!failure) return undefined
    return getForwardOnlyTime() - failure.failedAt < LOOKUP_TIMING.failureMemoryMs
      ? failure
      : undefined
  }

  /**
   * Returns a value to replace the key's outdated cache entry. If the cache already has a newer
   * entry, its value is returned. Otherwise the value is fetched. Throws if the fetch fails or
   * outlasts the request's deadline, or if a fetch of the same key failed a moment ago.
   */
  async #getOrFetchNewerValueWithTimeout(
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
      const entry = await deadline.runLookupWithinDeadline(async () => {
        // This callback may have had to wait for a rate-limit check, and another request may have
        // fetched the same key meanwhile. If so, that fetch's error or value is used, and the key
        // is not fetched again.
        throwRecentFailure()
        const latest = this.#entries.get(key)
        if (latest && latest !== outdated) return latest
        deadline.hasFetched ||= !this.#inFlight.isLoadInProgress(key)
        return fetch()
      })
      return entry.value
    } catch (error) {
      throw error instanceof FetchError
        ? this.#toLookupError(key, toCachedFetchFailure(error))
        : error
    }
  }

  #toLookupError(key: string, failure: Failure): LookupError {
    const { problem, retryAt } = failure
    const isTemporary =
      problem === 'throttled' || (problem === 'unreachable' && this.#policy.isWorthRetrying?.(key))
    if (!isTemporary) return new LookupError(this.name, failure)
    const waitMs = Math.max(retryAt - getForwardOnlyTime(), LOOKUP_TIMING.failureMemoryMs)
    return new LookupError(this.name, failure, Math.ceil(waitMs / 1000))
  }

  #loadIntoCache(key: string, load: Load<Value>): Promise<Entry<Value>> {
    return this.#inFlight.startOrJoinLoad(key, async (isCurrent) => {
      const fetchedAt = getForwardOnlyTime()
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

  /**
   * Records a failed fetch. If the failure is permanent, such as a 404, the cached value is
   * deleted. If it is temporary, the value is kept so that it can be used during the outage.
   */
  #recordFailure(key: string, error: FetchError): void {
    const failure = toCachedFetchFailure(error)
    if (error.problem !== 'busy') this.#failures.set(key, failure)
    const entry = this.#entries.peek(key)
    if (!entry || error.isFinal) this.#entries.delete(key)
    else entry.outage = failure
  }
}

/**
 * Copies a `FetchError`'s details into a plain object for caching. The error itself is not cached,
 * because its stack trace would take kilobytes.
 */
function toCachedFetchFailure({ problem, message, code, retryAt = 0 }: FetchError): Failure {
  return {
    problem,
    message: message.slice(0, MAX_MESSAGE_LENGTH),
    code,
    failedAt: getForwardOnlyTime(),
    retryAt: convertEpochToForwardOnlyTime(retryAt),
  }
}

/**
 * Whether a cache entry is recent enough to use without waiting for a new fetch. A longer age limit
 * applies while the server that the entry came from is down.
 */
function isWithinMaxAge({ fetchedAt, outage }: Entry<unknown>, ages: Ages): boolean {
  const now = getForwardOnlyTime()
  const isSourceDown = outage !== undefined && now - outage.failedAt < LOOKUP_TIMING.outageMs
  return now - fetchedAt < (isSourceDown ? ages.maxAgeInOutageMs : ages.maxAgeMs)
}
