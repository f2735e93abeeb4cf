import { describeRootCause, XrpcError } from '../errors.js'
import { FetchError } from '../http/fetch.js'

/** The time limits for all lookups on other servers, such as fetches of DID documents and keys. */
export const LOOKUP_TIMING = {
  /**
   * The total time for which one incoming request may wait for data from other servers, such as DID
   * documents and keys.
   */
  deadlineMs: 9000,
  /** How long a failed fetch is remembered. The same data is not fetched again during that time. */
  failureMemoryMs: 3000,
  /**
   * How long a server is treated as down after an attempt to refresh a value from it has failed.
   */
  outageMs: 60_000,
}

const MIN_MS_BETWEEN_WARNINGS = 60_000
let lastWarningAt = Number.NEGATIVE_INFINITY

/**
 * A single time limit for all the lookups on other servers that one incoming request needs, such as
 * fetches of DID documents and keys. The time starts to run with the request's first lookup.
 */
export class LookupDeadline {
  /**
   * Whether the incoming request has itself started a fetch from another server. Waiting for a
   * fetch that another request started does not count.
   */
  hasFetched = false
  readonly #checkMayFetch: (() => Promise<void>) | undefined
  #endsAt: number | undefined
  #results: unknown[] | undefined

  /**
   * The `checkMayFetch` callback is called before the incoming request's first fetch from another
   * server. It throws to forbid the fetch, for example when the client is over a rate limit.
   */
  constructor(checkMayFetch?: () => Promise<void>) {
    this.#checkMayFetch = checkMayFetch
  }

  /** Whether the incoming request has had to wait for any lookup on another server. */
  get hasWaited(): boolean {
    return this.#endsAt !== undefined
  }

  /** Runs a lookup and returns its result, or throws a `FetchError` when the deadline passes. */
  async runLookupWithinDeadline<T>(lookUp: () => Promise<T>): Promise<T> {
    const { deadlineMs } = LOOKUP_TIMING
    if (this.#endsAt === undefined) {
      await this.#checkMayFetch?.()
      this.#endsAt = performance.now() + deadlineMs
    }
    const timeLeftMs = Math.max(0, this.#endsAt - performance.now())
    let timer: NodeJS.Timeout | undefined
    const timeout = new Promise<never>((_, reject) => {
      const giveUp = () => reject(new FetchError('unreachable', `lookups took ${deadlineMs} ms`))
      timer = setTimeout(giveUp, timeLeftMs)
    })
    try {
      const result = await Promise.race([lookUp(), timeout])
      this.#results ??= []
      this.#results.push(result)
      return result
    } finally {
      clearTimeout(timer)
    }
  }

  /**
   * Starts a lookup on another server without waiting for its result. The lookup is skipped if the
   * client may not cause fetches now, for example because it is over a rate limit.
   */
  startBackgroundLookupIfAllowed(lookUp: () => Promise<unknown> | undefined): void {
    Promise.resolve(this.#checkMayFetch?.()).then(lookUp).catch(warnOfUnexpectedLookupError)
  }

  /**
   * Whether the given result came from a lookup that the current request has waited for. Such a
   * result is up to date, so the request need not fetch it again.
   */
  hasReceivedLookupResult(result: unknown): boolean {
    return this.#results?.includes(result) ?? false
  }
}

/**
 * Emits a process warning for a background lookup's error, at most once a minute. Two kinds of
 * error are expected, and get no warning. A `FetchError` is already recorded by the cache. An
 * `XrpcError` means that the client is over a rate limit, or that the store is down.
 */
function warnOfUnexpectedLookupError(error: unknown): void {
  if (error instanceof FetchError || error instanceof XrpcError) return
  if (performance.now() - lastWarningAt < MIN_MS_BETWEEN_WARNINGS) return
  lastWarningAt = performance.now()
  process.emitWarning(`coves-auth: a background lookup failed: ${describeRootCause(error)}`)
}
