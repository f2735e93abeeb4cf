/** A wall clock that loses more than this against the monotonic clock has been set back. */
const STEP_TOLERANCE_MS = 1000

let lastWallTime = Date.now()
let lastUptime = performance.now()
let steadyTime = lastWallTime

/**
 * Returns the time in milliseconds on a clock that never goes back, for measuring ages and pauses
 * within this process. Do not store it, or compare it with `Date.now()`.
 *
 * While the wall clock is set back, the monotonic clock counts instead. The monotonic clock is not
 * used alone because it stops while the machine is suspended, and cached keys must age then too.
 */
export function getSteadyTime(): number {
  const wallTime = Date.now()
  if (wallTime === lastWallTime) return steadyTime
  const uptime = performance.now()
  const wallElapsed = wallTime - lastWallTime
  const monotonicElapsed = Math.round(uptime - lastUptime)
  const wasSetBack = wallElapsed < 0 || monotonicElapsed - wallElapsed > STEP_TOLERANCE_MS
  steadyTime += wasSetBack ? monotonicElapsed : wallElapsed
  lastWallTime = wallTime
  lastUptime = uptime
  return steadyTime
}

/** Converts a time from `getSteadyTime` to epoch milliseconds, as the wall clock now stands. */
export function toEpochTime(time: number): number {
  return time - getSteadyTime() + lastWallTime
}

/** Converts epoch milliseconds, as the wall clock now stands, to a time for `getSteadyTime`. */
export function toSteadyTime(epochTime: number): number {
  return getSteadyTime() + epochTime - lastWallTime
}
