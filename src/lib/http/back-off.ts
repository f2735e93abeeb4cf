import { createBoundedMap } from '../cache/bounded-map.js'
import { convertForwardOnlyToEpochTime, getForwardOnlyTime } from '../clock.js'
import {
  type Fetch,
  FetchError,
  type FetchProblem,
  readRetryDelaySecondsFromResponse,
} from './fetch.js'

/** How long calls to a server are paused after it fails or answers 429. */
export const BACK_OFF_TIMING = {
  /**
   * How long calls to a failing server are paused the first time, if the server has not said how
   * long to wait. Each further pause in a row is twice as long as the one before.
   */
  firstPauseMs: 2000,
  /**
   * The longest time for which calls to a failing server are paused, if the server has not said how
   * long to wait.
   */
  maxPauseMs: 30_000,
  /**
   * The longest pause that a server can ask for with `Retry-After`. Five minutes is the length of a
   * PDS's own rate-limit window.
   */
  maxRetryAfterMs: 300_000,
}

/**
 * How many calls to a server must fail in a row before the server is treated as down. A smaller
 * number of failures could be caused by one user's requests while the server is healthy.
 */
const OUTAGE_FAILURES = 5
const GATEWAY_ERRORS = [502, 503, 504]
const MAX_SERVERS = 5000

/**
 * Returns how long to wait after some failures in a row. The wait is `firstMs` after one failure,
 * and doubles with each further failure, up to `maxMs`.
 */
export function getBackOffMs(failures: number, firstMs: number, maxMs: number): number {
  return Math.min(firstMs * 2 ** Math.max(0, failures - 1), maxMs)
}

/** The record of one server's consecutive failures, and of the resulting pause in calls to it. */
interface Outage {
  problem: FetchProblem
  failures: number
  pauses: number
  /**
   * The time when calls to the server may resume. It is not an epoch time, but is on this process's
   * clock that never goes back (`getForwardOnlyTime`).
   */
  pausedUntil: number
}

/**
 * Wraps `fetch` so that calls to an origin fail at once while that origin is down or has asked for
 * a pause.
 *
 * Failures are counted separately for each `referrer`, which is the server that supplied the URL.
 * Otherwise, a hostile server could supply a failing URL on someone else's origin, and so pause
 * every call to that origin.
 */
export function wrapFetchWithBackOff(fetch: Fetch): Fetch {
  const outages = createBoundedMap<string, Outage>(MAX_SERVERS)

  /**
   * Counts a failed call to a server. Further calls are paused if the server has asked for a pause
   * or has failed too often. Returns the epoch time when the latest pause ends, or 0 if calls have
   * not been paused.
   */
  function recordFailureAndMaybeBackOff(
    key: string,
    problem: FetchProblem,
    requestedSeconds?: number,
  ): number {
    const { firstPauseMs, maxPauseMs, maxRetryAfterMs } = BACK_OFF_TIMING
    const outage = outages.get(key) ?? { problem, failures: 0, pauses: 0, pausedUntil: 0 }
    outages.set(key, outage)
    outage.failures++
    const now = getForwardOnlyTime()
    // No calls are sent during a pause, so a failure that arrives then is from an earlier call.
    // That failure must not shorten the pause, or change the pause's reason from `throttled` to
    // `unreachable`.
    const isPaused = outage.pausedUntil > now
    if (!isPaused || problem === 'throttled') outage.problem = problem
    if (requestedSeconds) {
      const requestedEnd = now + Math.min(1000 * requestedSeconds, maxRetryAfterMs)
      outage.pausedUntil = Math.max(outage.pausedUntil, requestedEnd)
    } else if (!isPaused && (problem === 'throttled' || outage.failures >= OUTAGE_FAILURES)) {
      outage.pauses++
      outage.pausedUntil = now + getBackOffMs(outage.pauses, firstPauseMs, maxPauseMs)
    }
    return outage.pausedUntil && convertForwardOnlyToEpochTime(outage.pausedUntil)
  }

  /** Returns the record of a server's failures, but only while calls to that server are paused. */
  function findOutageIfPaused(key: string): Outage | undefined {
    const outage = outages.get(key)
    return outage && outage.pausedUntil > getForwardOnlyTime() ? outage : undefined
  }

  return async (url, options) => {
    const { origin } = new URL(url)
    const key = `${origin} ${options?.referrer ?? ''}`
    const pause = findOutageIfPaused(key)
    if (pause) {
      const state = pause.problem === 'throttled' ? 'has asked for a pause' : 'is down'
      const retryAt = convertForwardOnlyToEpochTime(pause.pausedUntil)
      throw new FetchError(pause.problem, `${origin} ${state}`, { retryAt })
    }
    const response = await fetch(url, options).catch((error) => {
      const isUnreachable = error instanceof FetchError && error.problem === 'unreachable'
      if (isUnreachable) recordFailureAndMaybeBackOff(key, 'unreachable')
      throw error
    })
    const { status } = response
    if (status === 429 || GATEWAY_ERRORS.includes(status)) {
      const problem = status === 429 ? 'throttled' : 'unreachable'
      const retryAt = recordFailureAndMaybeBackOff(
        key,
        problem,
        readRetryDelaySecondsFromResponse(response),
      )
      throw new FetchError(problem, `${url} answered ${status}`, { status, retryAt })
    }
    // A successful call clears the server's failures, except during a pause. An answer that arrives
    // then belongs to a call from before the pause, so it does not show that the server has
    // recovered.
    if (!findOutageIfPaused(key)) outages.delete(key)
    return response
  }
}
