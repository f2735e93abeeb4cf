import { createBoundedMap } from '../cache/bounded-map.js'
import { getSteadyTime, toEpochTime } from '../clock.js'
import { type Fetch, FetchError, type FetchProblem, readRequestedWait } from './fetch.js'

/** How long calls to a server are paused after it fails or answers 429. */
export const BACK_OFF_TIMING = {
  /** The first pause when the server names no wait. Each further pause in a row is doubled. */
  firstPauseMs: 2000,
  /** The longest pause when the server names no wait. */
  maxPauseMs: 30_000,
  /** The longest `Retry-After` that is obeyed. It is the window of a PDS's own rate limit. */
  maxRetryAfterMs: 300_000,
}

/** A server counts as down after this many failures in a row. Fewer may be one caller's doing. */
const OUTAGE_FAILURES = 5
const GATEWAY_ERRORS = [502, 503, 504]
const MAX_SERVERS = 5000

/** Returns the wait after a run of failures: `firstMs` after one, doubled for each further one. */
export function getBackOffMs(failures: number, firstMs: number, maxMs: number): number {
  return Math.min(firstMs * 2 ** Math.max(0, failures - 1), maxMs)
}

/** One server's current run of failures. */
interface Outage {
  problem: FetchProblem
  failures: number
  pauses: number
  /** When the current pause ends, by `getSteadyTime`. */
  pausedUntil: number
}

/**
 * Wraps `fetch` so that calls to an origin fail at once while it is down or has asked for a pause.
 * Calls with different referrers are counted apart, so that a server that points at a failing URL
 * on someone else's origin cannot pause other callers' lookups there.
 */
export function addBackOff(fetch: Fetch): Fetch {
  const outages = createBoundedMap<string, Outage>(MAX_SERVERS)

  /** Counts a failure, and starts a pause if one is due. Returns the epoch time when it ends. */
  function recordFailure(key: string, problem: FetchProblem, requestedSeconds?: number): number {
    const { firstPauseMs, maxPauseMs, maxRetryAfterMs } = BACK_OFF_TIMING
    const outage = outages.get(key) ?? { problem, failures: 0, pauses: 0, pausedUntil: 0 }
    outages.set(key, outage)
    outage.failures++
    const now = getSteadyTime()
    // A failure that arrives during a pause is from a call that was sent before it. Such a failure
    // must not shorten the pause, or turn a pause for a 429 into one for an outage.
    const isPaused = outage.pausedUntil > now
    if (!isPaused || problem === 'throttled') outage.problem = problem
    if (requestedSeconds) {
      const requestedEnd = now + Math.min(1000 * requestedSeconds, maxRetryAfterMs)
      outage.pausedUntil = Math.max(outage.pausedUntil, requestedEnd)
    } else if (!isPaused && (problem === 'throttled' || outage.failures >= OUTAGE_FAILURES)) {
      outage.pauses++
      outage.pausedUntil = now + getBackOffMs(outage.pauses, firstPauseMs, maxPauseMs)
    }
    return outage.pausedUntil && toEpochTime(outage.pausedUntil)
  }

  /** Returns the server's outage if calls to the server are paused just now. */
  function findPause(key: string): Outage | undefined {
    const outage = outages.get(key)
    return outage && outage.pausedUntil > getSteadyTime() ? outage : undefined
  }

  return async (url, options) => {
    const { origin } = new URL(url)
    const key = `${origin} ${options?.referrer ?? ''}`
    const pause = findPause(key)
    if (pause) {
      const state = pause.problem === 'throttled' ? 'has asked for a pause' : 'is down'
      const retryAt = toEpochTime(pause.pausedUntil)
      throw new FetchError(pause.problem, `${origin} ${state}`, { retryAt })
    }
    const response = await fetch(url, options).catch((error) => {
      const isUnreachable = error instanceof FetchError && error.problem === 'unreachable'
      if (isUnreachable) recordFailure(key, 'unreachable')
      throw error
    })
    const { status } = response
    if (status === 429 || GATEWAY_ERRORS.includes(status)) {
      const problem = status === 429 ? 'throttled' : 'unreachable'
      const retryAt = recordFailure(key, problem, readRequestedWait(response))
      throw new FetchError(problem, `${url} answered ${status}`, { status, retryAt })
    }
    // A success that arrives during a pause was sent before the pause began, and does not end it.
    if (!findPause(key)) outages.delete(key)
    return response
  }
}
