/**
 * How far the wall clock may get ahead of the monotonic clock between two readings, before it is
 * considered to have jumped forward.
 */
const TOLERANCE_MS = 1000
/**
 * How long a forward jump of the wall clock is ignored when deciding which records have expired. It
 * is longer than the lifetime of any service token or DPoP proof.
 */
const STEP_IGNORED_MS = 65 * 60_000

/**
 * The clock that decides when the records of used and revoked tokens have expired. It follows the
 * wall clock, but ignores a jump forward until the jump has lasted over an hour. Otherwise a
 * briefly wrong clock would delete those records, and the tokens would be accepted again once the
 * clock was corrected.
 */
export class ExpiryClock {
  /**
   * The wall clock minus the monotonic clock, in milliseconds, at the last reading for which the
   * wall clock was trusted.
   */
  #offset = Date.now() - performance.now()
  #steppedAt: number | undefined

  /** Returns the time in whole epoch seconds. */
  getNowSecondsIgnoringRecentJump(): number {
    const uptime = performance.now()
    const wallTime = Date.now()
    const expectedTime = uptime + this.#offset
    if (wallTime > expectedTime + TOLERANCE_MS) {
      this.#steppedAt ??= uptime
      if (uptime - this.#steppedAt < STEP_IGNORED_MS) return Math.floor(expectedTime / 1000)
    }
    this.#offset = wallTime - uptime
    this.#steppedAt = undefined
    return Math.floor(wallTime / 1000)
  }
}
