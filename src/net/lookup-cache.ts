import type { LRUCache } from 'lru-cache'
import { boundedMap, type Cache, dropWhere } from './bounded-map.js'
import { FetchError, type FetchProblem } from './fetch.js'
import type { FetchBudget } from './fetch-budget.js'

const FAILURE_MEMORY_MS = 3000
/** How long after a failed refresh the source still counts as down. */
const OUTAGE_MS = 60_000
const MAX_FAILURES = 5000
const MAX_DETAIL_LENGTH = 400

export type LookupName = 'did' | 'jwks' | 'binding' | 'session'

export class LookupError extends Error {
  readonly lookup: LookupName
  readonly problem: FetchProblem

  constructor(lookup: LookupName, { problem, message }: Pick<FetchError, 'problem' | 'message'>) {
    super(message)
    this.lookup = lookup
    this.problem = problem
  }
}

export interface LookupPolicy {
  maxEntries: number
  /** From this age, a use also starts a refresh in the background. */
  refreshAfterMs: number
  /** From this age, a use waits for the refresh. */
  maxAgeMs: number
  /** Until this age, an entry still serves if its source is unreachable. */
  maxAgeInOutageMs: number
  /** The least time between two refreshes that callers force. */
  cooldownMs: number
}

interface Entry<Value> {
  value: Value
  fetchedAt: number
  forcedAt: number
  unreachableAt: number
}

interface Failure {
  problem: FetchProblem
  message: string
  at: number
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
  readonly #inFlight = new Map<string, Promise<Entry<Value>>>()
  // Apart from the entries, so that a flood of bad keys evicts no good one.
  readonly #failures = boundedMap<string, Failure>(MAX_FAILURES)

  constructor(name: LookupName, policy: LookupPolicy) {
    this.name = name
    this.#policy = policy
    this.#entries = boundedMap(policy.maxEntries)
  }

  get size(): number {
    return this.#entries.size
  }

  has(key: string): boolean {
    return this.#entries.has(key)
  }

  get(key: string, budget: FetchBudget, load: Load<Value>): Value | Promise<Value> {
    const entry = this.#entries.get(key)
    const now = Date.now()
    if (!entry || !this.#isUsable(entry, now)) {
      this.misses++
      return this.#wait(key, entry, budget, () => this.#fetch(key, load))
    }
    this.hits++
    if (now - entry.fetchedAt >= this.#policy.refreshAfterMs && !this.#recentFailure(key)) {
      // A failure is recorded for the next caller; this one has its answer.
      this.#fetch(key, load).catch(() => {})
    }
    return entry.value
  }

  /** For when the cached value did not fit a token: fetches again, if the cooldown allows. */
  refresh(key: string, budget: FetchBudget, load: Load<Value>): Value | Promise<Value> {
    const entry = this.#entries.get(key)
    if (!entry) return this.get(key, budget, load)
    const isCoolingDown = Date.now() - entry.forcedAt < this.#policy.cooldownMs
    if (budget.received(entry) || (isCoolingDown && !this.#inFlight.has(key))) return entry.value
    return this.#wait(key, entry, budget, () => {
      entry.forcedAt = Date.now()
      return this.#fetch(key, load)
    })
  }

  forget(key: string): void {
    this.#entries.delete(key)
    this.#failures.delete(key)
  }

  dropExpired(): void {
    const now = Date.now()
    dropWhere(this.#entries, (entry) => now - entry.fetchedAt >= this.#policy.maxAgeInOutageMs)
    dropWhere(this.#failures, (failure) => now - failure.at >= FAILURE_MEMORY_MS)
  }

  #isUsable({ fetchedAt, unreachableAt }: Entry<Value>, now: number): boolean {
    const { maxAgeMs, maxAgeInOutageMs } = this.#policy
    return now - fetchedAt < (now - unreachableAt < OUTAGE_MS ? maxAgeInOutageMs : maxAgeMs)
  }

  #recentFailure(key: string): Failure | undefined {
    const failure = this.#failures.get(key)
    return failure && Date.now() - failure.at < FAILURE_MEMORY_MS ? failure : undefined
  }

  #throwRecentFailure(key: string): void {
    const failure = this.#recentFailure(key)
    if (failure) throw new FetchError(failure.problem, failure.message)
  }

  /** Waits for something newer than `seen`. */
  async #wait(
    key: string,
    seen: Entry<Value> | undefined,
    budget: FetchBudget,
    fetch: () => Promise<Entry<Value>>,
  ): Promise<Value> {
    try {
      this.#throwRecentFailure(key)
      const entry = await budget.spend(async () => {
        // Another request's fetch may have ended while this one was being admitted.
        this.#throwRecentFailure(key)
        const latest = this.#entries.get(key)
        return latest && latest !== seen ? latest : fetch()
      })
      return entry.value
    } catch (error) {
      if (!(error instanceof FetchError)) throw error
      const entry = this.#entries.get(key)
      if (entry?.unreachableAt && this.#isUsable(entry, Date.now())) return entry.value
      throw new LookupError(this.name, error)
    }
  }

  #fetch(key: string, load: Load<Value>): Promise<Entry<Value>> {
    let fetching = this.#inFlight.get(key)
    if (!fetching) {
      fetching = this.#load(key, load).finally(() => this.#inFlight.delete(key))
      this.#inFlight.set(key, fetching)
    }
    return fetching
  }

  async #load(key: string, load: Load<Value>): Promise<Entry<Value>> {
    const fetchedAt = Date.now()
    try {
      const value = await load(key)
      const forcedAt = this.#entries.peek(key)?.forcedAt ?? 0
      const entry = { value, fetchedAt, forcedAt, unreachableAt: 0 }
      this.#entries.set(key, entry)
      return entry
    } catch (error) {
      if (error instanceof FetchError) this.#recordFailure(key, error)
      throw error
    }
  }

  #recordFailure(key: string, { problem, message }: FetchError): void {
    if (problem !== 'busy') {
      this.#failures.set(key, {
        problem,
        message: message.slice(0, MAX_DETAIL_LENGTH),
        at: Date.now(),
      })
    }
    const entry = this.#entries.peek(key)
    if (entry && (problem === 'unreachable' || problem === 'busy')) entry.unreachableAt = Date.now()
    else this.#entries.delete(key)
  }
}
