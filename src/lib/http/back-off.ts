import { boundedMap } from '../cache/bounded-map.js'
import { type Fetch, FetchError, type FetchProblem, retryAfterSeconds } from './fetch.js'

/** The longest `Retry-After` that is obeyed. It is the window of a PDS's own limit. */
const MAX_TOLD_SECONDS = 300
const MAX_GUESSED_SECONDS = 30
/** Fewer failures in a row than this may be bad luck, or one caller's doing. */
const OUTAGE_FAILURES = 5
const GATEWAY_ERRORS = [502, 503, 504]

/** The wait after so many failures in a row: `firstMs` after one, and then twice as long each time. */
export function backOffMs(failures: number, firstMs: number, maxMs: number): number {
  return Math.min(firstMs * 2 ** Math.max(0, failures - 1), maxMs)
}

interface Pause {
  problem: FetchProblem
  failures: number
  /** The number of pauses in a row. Each is twice as long, unless the server names a time. */
  count: number
  until: number
}

/**
 * Leaves an origin alone while it is down or has asked for a pause. A URL that a stranger chose
 * is counted apart, under its `referrer`, so that its answers pause nobody else's lookups.
 */
export function backingOff(fetch: Fetch): Fetch {
  const pauses = boundedMap<string, Pause>(5000)

  function recordFailure(key: string, problem: FetchProblem, told?: number): number {
    const pause = pauses.get(key) ?? { problem, failures: 0, count: 0, until: 0 }
    pauses.set(key, pause)
    const now = Date.now()
    const isOutage = ++pause.failures >= OUTAGE_FAILURES
    const isPaused = pause.until > now
    // A call that was already on its way neither shortens a pause nor makes a 429 an outage.
    if (!isPaused || problem === 'throttled') pause.problem = problem
    if (told) pause.until = Math.max(pause.until, now + 1000 * Math.min(told, MAX_TOLD_SECONDS))
    else if ((isOutage || problem === 'throttled') && !isPaused) {
      pause.until = now + backOffMs(++pause.count, 2000, 1000 * MAX_GUESSED_SECONDS)
    }
    return pause.until
  }

  return async (url, options) => {
    const { origin } = new URL(url)
    const key = `${origin} ${options?.referrer ?? ''}`
    const pause = pauses.get(key)
    if (pause && pause.until > Date.now()) {
      const state = pause.problem === 'throttled' ? 'has asked for a pause' : 'is down'
      throw new FetchError(pause.problem, `${origin} ${state}`, { retryAt: pause.until })
    }
    const response = await fetch(url, options).catch((error) => {
      if (error.problem === 'unreachable') recordFailure(key, 'unreachable')
      throw error
    })
    const { status } = response
    if (status === 429 || GATEWAY_ERRORS.includes(status)) {
      const problem = status === 429 ? 'throttled' : 'unreachable'
      // RateLimit-Reset comes with every answer of a PDS, and names a wait only in a 429.
      const isTold = status === 429 || response.headers?.['retry-after'] !== undefined
      const retryAt = recordFailure(key, problem, isTold ? retryAfterSeconds(response) : undefined)
      throw new FetchError(problem, `${url} answered ${status}`, { status, retryAt })
    }
    // An answer that was already on its way does not end a pause.
    if ((pauses.get(key)?.until ?? 0) <= Date.now()) pauses.delete(key)
    return response
  }
}
