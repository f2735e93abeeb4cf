import type { LRUCache } from 'lru-cache'
import { FetchError, type FetchProblem } from '../http/fetch.js'
import { boundedMap, type Cache, dropWhere } from './bounded-map.js'
import { SingleFlight } from './single-flight.js'

/** The waits that all remote lookups share. */
export const LOOKUP_TIMING = {
  /** The time that one request may wait for all of its lookups together. */
  deadlineMs: 9000,
  /** How long a failed lookup is remembered, and so not repeated. */
  failureMemoryMs: 3000,
  /** How long a source counts as down after a refresh got no answer from it. */
  outageMs: 60_000,
}

const MAX_FAILURES = 5000
const MAX_DETAIL_LENGTH = 400

export type LookupName = 'did' | 'jwks' | 'binding' | 'session' | 'status'

/** How old a cached answer may be for one use. */
export interface Ages {
  /** From this age, a use also starts a refresh in the background. */
  refreshAfterMs: number
  /** From this age, a use waits for the refresh. */
  maxAgeMs: number
  /** Until this age, an entry still serves if its source is unreachable. */
  maxAgeInOutageMs: number
}

/** Its ages are the defaults, and no use may allow more than its `maxAgeInOutageMs`. */
export interface LookupPolicy extends Ages {
  maxEntries: number
  /** The least time between two refreshes that callers force. */
  cooldownMs: number
  /** Whether an outage of this key's source is worth waiting out. A 429 always is. */
  isWorthRetrying?: (key: string) => boolean
}

type Failure = Pick<FetchError, 'problem' | 'message' | 'code' | 'retryAt'>

export class LookupError extends Error {
  readonly lookup: LookupName
  readonly problem: FetchProblem
  readonly code: string | undefined
  /** Seconds. Set if the caller should try again, and not take this for a refusal. */
  readonly retryAfter: number | undefined

  constructor(lookup: LookupName, { problem, message, code }: Failure, retryAfter?: number) {
    super(message)
    this.lookup = lookup
    this.problem = problem
    this.code = code
    this.retryAfter = retryAfter
  }
}

export function isOutage(error: unknown): boolean {
  return error instanceof LookupError && error.retryAfter !== undefined
}

/** One request's right to wait for the network, shared by all the lookups that it needs. */
export class LookupDeadline {
  /** Whether a fetch was started for this request. Waiting for another's does not count. */
  hasFetched = false
  readonly #admit: (() => Promise<void>) | undefined
  #deadline: number | undefined
  #received: unknown[] | undefined

  /** `admit` runs before the first fetch, and throws to forbid it. */
  constructor(admit?: () => Promise<void>) {
    this.#admit = admit
  }

  get hasWaited(): boolean {
    return this.#deadline !== undefined
  }

  /** Runs a fetch that the request does not wait for, if the request may cause one. */
  spendLater(fetch: () => Promise<unknown> | undefined): void {
    // A failure is recorded for the next caller; this one has its answer.
    Promise.resolve(this.#admit?.())
      .then(fetch)
      .catch(() => {})
  }

  async spend<T>(fetch: () => Promise<T>): Promise<T> {
    if (this.#deadline === undefined) {
      await this.#admit?.()
      this.#deadline = Date.now() + LOOKUP_TIMING.deadlineMs
    }
    const remaining = this.#deadline - Date.now()
    let timer: NodeJS.Timeout | undefined
    const timeout = new Promise<never>((_, reject) => {
      const giveUp = () =>
        reject(new FetchError('unreachable', `lookups took ${LOOKUP_TIMING.deadlineMs} ms`))
      timer = setTimeout(giveUp, remaining)
    })
    try {
      const result = await Promise.race([fetch(), timeout])
      this.#received ??= []
      this.#received.push(result)
      return result
    } finally {
      clearTimeout(timer)
    }
  }

  /** Whether this came off the network while the request waited, and so cannot be out of date. */
  received(result: unknown): boolean {
    return this.#received?.includes(result) ?? false
  }
}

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
  hits = 0
  misses = 0
  readonly #policy: LookupPolicy
  readonly #entries: LRUCache<string, Entry<Value>>
  /** Apart from the answers, so that a flood of failures evicts no good one. */
  readonly #failures = boundedMap<string, Failure & { at: number }>(MAX_FAILURES)
  readonly #inFlight = new SingleFlight<Entry<Value>>()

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
    budget: LookupDeadline,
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
        this.peek(key) === entry && !this.#inFlight.has(key) && !this.#recentFailure(key)
      if (isDue()) budget.spendLater(() => (isDue() ? this.#fetch(key, load) : undefined))
    }
    return entry.value
  }

  /** For when the cached value did not fit a token: fetches again, if the cooldown allows. */
  async refresh(key: string, budget: LookupDeadline, load: Load<Value>): Promise<Value> {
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
    this.#inFlight.forget(key)
    for (const map of [this.#entries, this.#failures]) {
      if (key === undefined) map.clear()
      else map.delete(key)
    }
  }

  forgetFailures(isOutdated: (key: string) => boolean): void {
    dropWhere(this.#failures, (_failure, key) => isOutdated(key))
  }

  dropExpired(): void {
    const now = Date.now()
    dropWhere(this.#entries, (entry) => now - entry.fetchedAt >= this.#policy.maxAgeInOutageMs)
    this.forgetFailures((key) => !this.#recentFailure(key))
  }

  #recentFailure(key: string): Failure | undefined {
    const failure = this.#failures.get(key)
    return failure && Date.now() - failure.at < LOOKUP_TIMING.failureMemoryMs ? failure : undefined
  }

  /** Waits for something newer than `seen`. */
  async #wait(
    key: string,
    seen: Entry<Value> | undefined,
    budget: LookupDeadline,
    fetch: () => Promise<Entry<Value>>,
  ): Promise<Value> {
    const throwRecentFailure = () => {
      const failure = this.#recentFailure(key)
      if (failure) throw this.#errorFor(key, failure)
    }
    try {
      throwRecentFailure()
      const entry = await budget.spend(async () => {
        // Another request's fetch may have ended while this one was being admitted.
        throwRecentFailure()
        const latest = this.#entries.get(key)
        if (latest && latest !== seen) return latest
        budget.hasFetched ||= !this.#inFlight.has(key)
        return fetch()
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
    const wait = Math.ceil(Math.max(retryAt - Date.now(), LOOKUP_TIMING.failureMemoryMs) / 1000)
    return new LookupError(this.name, failure, isTemporary ? wait : undefined)
  }

  #fetch(key: string, load: Load<Value>): Promise<Entry<Value>> {
    return this.#inFlight.run(key, async (isCurrent) => {
      const fetchedAt = Date.now()
      try {
        const value = await load(key)
        if (isCurrent()) return this.set(key, value, fetchedAt)
        return { value, fetchedAt, forcedAt: 0, outage: undefined }
      } catch (error) {
        if (isCurrent() && error instanceof FetchError) this.#recordFailure(key, error)
        throw error
      }
    })
  }

  #recordFailure(key: string, { problem, message, code, retryAt, isFinal }: FetchError): void {
    const failure = {
      problem,
      message: message.slice(0, MAX_DETAIL_LENGTH),
      code,
      retryAt,
      at: Date.now(),
    }
    if (problem !== 'busy') this.#failures.set(key, failure)
    const entry = this.#entries.peek(key)
    if (!entry || isFinal) this.#entries.delete(key)
    else entry.outage = failure
  }
}

function isUsable({ fetchedAt, outage }: Entry<unknown>, ages: Ages, now: number): boolean {
  const isSourceDown = outage !== undefined && now - outage.at < LOOKUP_TIMING.outageMs
  return now - fetchedAt < (isSourceDown ? ages.maxAgeInOutageMs : ages.maxAgeMs)
}
