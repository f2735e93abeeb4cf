import { describeRootCause, XrpcError } from '../errors.js'
import { FetchError } from '../http/fetch.js'

/** The waits that all remote lookups share. */
export const LOOKUP_TIMING = {
  /** The time that one request may wait for all of its lookups together. */
  deadlineMs: 9000,
  /** How long a failed lookup is remembered, and so not repeated. */
  failureMemoryMs: 3000,
  /** How long a source counts as down after a refresh got no answer from it. */
  outageMs: 60_000,
}

const MIN_MS_BETWEEN_WARNINGS = 60_000
let lastWarningAt = Number.NEGATIVE_INFINITY

/** One deadline for all of a request's remote lookups. It starts when the first one does. */
export class LookupDeadline {
  /** Whether this request has started a fetch. Waiting for another request's does not count. */
  hasFetched = false
  readonly #checkMayFetch: (() => Promise<void>) | undefined
  #endsAt: number | undefined
  #results: unknown[] | undefined

  /** `checkMayFetch` runs before the request's first fetch, and throws to forbid it. */
  constructor(checkMayFetch?: () => Promise<void>) {
    this.#checkMayFetch = checkMayFetch
  }

  /** Whether this request has waited for any lookup. */
  get hasWaited(): boolean {
    return this.#endsAt !== undefined
  }

  /** Runs a lookup and returns its result, or throws a `FetchError` when the deadline passes. */
  async run<T>(lookUp: () => Promise<T>): Promise<T> {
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

  /** Starts a lookup that the request does not wait for, unless the request may not cause one. */
  runInBackground(lookUp: () => Promise<unknown> | undefined): void {
    Promise.resolve(this.#checkMayFetch?.()).then(lookUp).catch(warnIfUnexpected)
  }

  /** Whether a lookup gave this result while the request waited, so that it is up to date. */
  hasReceived(result: unknown): boolean {
    return this.#results?.includes(result) ?? false
  }
}

/**
 * Warns of a background lookup's error, at most once a minute. A `FetchError` needs no warning
 * because the cache records it, and an `XrpcError` is a rate limit or a store's outage.
 */
function warnIfUnexpected(error: unknown): void {
  if (error instanceof FetchError || error instanceof XrpcError) return
  if (performance.now() - lastWarningAt < MIN_MS_BETWEEN_WARNINGS) return
  lastWarningAt = performance.now()
  process.emitWarning(`coves-auth: a background lookup failed: ${describeRootCause(error)}`)
}
