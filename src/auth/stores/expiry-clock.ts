/** Two readings of the wall clock and the monotonic clock may disagree by this much without a step. */
const TOLERANCE_MS = 1000
/** No service token or DPoP proof lasts this long. */
const STEP_IGNORED_MS = 65 * 60_000

/**
 * Tells the time by which replay records and revocations are deleted. It is the wall clock, except
 * that a jump forward counts only after it has lasted over an hour. Otherwise a clock that is wrong
 * for a moment would delete the records of tokens that are valid again once it is corrected.
 */
export class ExpiryClock {
  /** The wall clock minus the monotonic clock, when they last agreed. */
  #offset = Date.now() - performance.now()
  #steppedAt: number | undefined

  /** Returns the time in whole epoch seconds. */
  getSeconds(): number {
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
