import type { LRUCache } from 'lru-cache'
import { boundedMap, type Cache, dropWhere } from './bounded-map.js'
import { FetchError } from './fetch.js'
import type { FetchBudget } from './fetch-budget.js'
import { FAILURE_MEMORY_MS, LookupFailures } from './lookup-failures.js'
import {
  type Ages,
  type Failure,
  LookupError,
  type LookupName,
  type LookupPolicy,
} from './lookup-policy.js'

export { LookupError }

/** How long after a failed refresh the source still counts as down. */
const OUTAGE_MS = 60_000

export interface Entry<Value> {
  value: Value
  fetchedAt: number
  forcedAt: number
  /** The latest refresh, if it got no answer. */
  outage: (Failure & { at: number }) | undefined
}

/** Given with each call, so that the cache never holds what a loader closes over. */
type Load<Value> = (key: string) => Promise<Value>

/** The cache behind every remote lookup: bounded, one fetch per key, failures remembered. */
export class LookupCache<Value> implements Cache {
  readonly name: LookupName
  readonly failures = new LookupFailures()
  hits = 0
  misses = 0
  readonly #policy: LookupPolicy
  readonly #entries: LRUCache<string, Entry<Value>>
  readonly #inFlight = new Map<string, Promise<Entry<Value>>>()

  constructor(name: LookupName, policy: LookupPolicy) {
    this.name = name
    this.#policy = policy
    this.#entries = boundedMap(policy.maxEntries)
  }

  get size(): number {
    return this.#entries.size
  }

  /** Whatever its age. */
  peek(key: string): Readonly<Entry<Value>> | undefined {
    return this.#entries.peek(key)
  }

  /** The value, if it is too young even to be refreshed. */
  recent(key: string, agesOf?: (entry: Entry<Value>) => Ages): Value | undefined {
    const entry = this.#entries.get(key)
    if (!entry) return undefined
    if (Date.now() - entry.fetchedAt >= (agesOf?.(entry) ?? this.#policy).refreshAfterMs)
      return undefined
    this.hits++
    return entry.value
  }

  get(
    key: string,
    budget: FetchBudget,
    load: Load<Value>,
    ages: Ages = this.#policy,
  ): Value | Promise<Value> {
    const entry = this.#entries.get(key)
    const now = Date.now()
    if (!entry || !isUsable(entry, ages, now)) {
      this.misses++
      return this.#wait(key, entry, budget, () => this.#fetch(key, load)).catch((error) => {
        const latest = this.#entries.get(key)
        if (latest?.outage && isUsable(latest, ages, Date.now())) return latest.value
        throw error
      })
    }
    this.hits++
    if (now - entry.fetchedAt >= ages.refreshAfterMs) {
      const isDue = () =>
        this.peek(key) === entry && !this.#inFlight.has(key) && !this.failures.recent(key)
      if (isDue()) budget.spendLater(() => (isDue() ? this.#fetch(key, load) : undefined))
    }
    return entry.value
  }

  /** For when the cached value did not fit a token: fetches again, if the cooldown allows. */
  async refresh(key: string, budget: FetchBudget, load: Load<Value>): Promise<Value> {
    const entry = this.#entries.get(key)
    if (!entry) return this.get(key, budget, load)
    if (budget.received(entry)) return entry.value
    let didFetch = false
    try {
      if (Date.now() - entry.forcedAt < this.#policy.cooldownMs && !this.#inFlight.has(key)) {
        if (entry.outage) throw this.#errorFor(key, entry.outage)
        return entry.value
      }
      return await this.#wait(key, entry, budget, () => {
        didFetch = true
        entry.forcedAt = Date.now()
        return this.#fetch(key, load)
      })
    } catch (error) {
      // A fault of our own must not make the caller's next try wait out the cooldown.
      if (didFetch && !(error instanceof LookupError)) entry.forcedAt = 0
      // The old value is known not to fit, so it is the answer only where waiting would not help.
      const isFinal = error instanceof LookupError && error.retryAfter === undefined
      if (isFinal && this.#entries.peek(key)?.outage) return entry.value
      throw error
    }
  }

  set(key: string, value: Value, fetchedAt = Date.now()): Entry<Value> {
    const forcedAt = this.#entries.peek(key)?.forcedAt ?? 0
    const entry = { value, fetchedAt, forcedAt, outage: undefined }
    this.#entries.set(key, entry)
    return entry
  }

  /** Forgets one key, or all. What a fetch in flight brings back is not kept either. */
  forget(key?: string): void {
    if (key === undefined) {
      this.#entries.clear()
      this.#inFlight.clear()
      this.failures.forgetWhere(() => true)
    } else {
      this.#entries.delete(key)
      this.#inFlight.delete(key)
      this.failures.forget(key)
    }
  }

  dropExpired(): void {
    const now = Date.now()
    dropWhere(this.#entries, (entry) => now - entry.fetchedAt >= this.#policy.maxAgeInOutageMs)
    this.failures.forgetWhere((key) => !this.failures.recent(key))
  }

  /** Waits for something newer than `seen`. */
  async #wait(
    key: string,
    seen: Entry<Value> | undefined,
    budget: FetchBudget,
    fetch: () => Promise<Entry<Value>>,
  ): Promise<Value> {
    const throwRecentFailure = () => {
      const failure = this.failures.recent(key)
      if (failure) throw this.#errorFor(key, failure)
    }
    try {
      throwRecentFailure()
      const entry = await budget.spend(async () => {
        // Another request's fetch may have ended while this one was being admitted.
        throwRecentFailure()
        const latest = this.#entries.get(key)
        return latest && latest !== seen ? latest : fetch()
      })
      return entry.value
    } catch (error) {
      throw error instanceof FetchError ? this.#errorFor(key, error) : error
    }
  }

  #errorFor(key: string, failure: Failure): LookupError {
    const { problem, retryAt = 0 } = failure
    const isTemporary =
      problem === 'throttled' || (problem === 'unreachable' && this.#policy.isWorthRetrying?.(key))
    const wait = Math.ceil(Math.max(retryAt - Date.now(), FAILURE_MEMORY_MS) / 1000)
    return new LookupError(this.name, failure, isTemporary ? wait : undefined)
  }

  #fetch(key: string, load: Load<Value>): Promise<Entry<Value>> {
    const underWay = this.#inFlight.get(key)
    if (underWay) return underWay
    const fetchedAt = Date.now()
    const isStillWanted = () => this.#inFlight.get(key) === fetching && this.#inFlight.delete(key)
    const fetching: Promise<Entry<Value>> = load(key).then(
      (value) =>
        isStillWanted()
          ? this.set(key, value, fetchedAt)
          : { value, fetchedAt, forcedAt: 0, outage: undefined },
      (error) => {
        if (isStillWanted() && error instanceof FetchError) this.#recordFailure(key, error)
        throw error
      },
    )
    this.#inFlight.set(key, fetching)
    return fetching
  }

  #recordFailure(key: string, error: FetchError): void {
    this.failures.record(key, error)
    const { problem, message, code, retryAt } = error
    const entry = this.#entries.peek(key)
    if (!entry || error.isFinal) this.#entries.delete(key)
    else entry.outage = { problem, message, code, retryAt, at: Date.now() }
  }
}

function isUsable({ fetchedAt, outage }: Entry<unknown>, ages: Ages, now: number): boolean {
  const isSourceDown = outage !== undefined && now - outage.at < OUTAGE_MS
  return now - fetchedAt < (isSourceDown ? ages.maxAgeInOutageMs : ages.maxAgeMs)
}
