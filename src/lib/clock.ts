/**
 * How far the system clock may fall behind the monotonic clock between two readings. A larger
 * difference is taken to mean that someone has set the system clock back.
 */
const STEP_TOLERANCE_MS = 1000

let lastWallTime = Date.now()
let lastUptime = performance.now()
let forwardOnlyTime = lastWallTime

/**
 * Returns the time in milliseconds on a clock that never goes back, for measuring ages and pauses
 * within this process. Do not store the result, or compare it with `Date.now()`.
 *
 * This clock normally advances with the system clock. If the system clock was set back since the
 * last call, it advances with the monotonic clock instead. The monotonic clock alone would not do,
 * because it stops while the machine is suspended, and cached keys must age during that time too.
 */
export function getForwardOnlyTime(): number {
  const wallTime = Date.now()
  if (wallTime === lastWallTime) return forwardOnlyTime
  const uptime = performance.now()
  const wallElapsed = wallTime - lastWallTime
  const monotonicElapsed = Math.round(uptime - lastUptime)
  const wasSetBack = wallElapsed < 0 || monotonicElapsed - wallElapsed > STEP_TOLERANCE_MS
  forwardOnlyTime += wasSetBack ? monotonicElapsed : wallElapsed
  lastWallTime = wallTime
  lastUptime = uptime
  return forwardOnlyTime
}

/**
 * Converts a time from `getForwardOnlyTime`, this process's clock that never goes back, to epoch
 * milliseconds. It uses the current difference between that clock and the system clock.
 */
export function convertForwardOnlyToEpochTime(time: number): number {
  return time - getForwardOnlyTime() + lastWallTime
}

/**
 * Converts epoch milliseconds to a time on this process's clock that never goes back, so that the
 * result can be compared with `getForwardOnlyTime()`.
 */
export function convertEpochToForwardOnlyTime(epochTime: number): number {
  return getForwardOnlyTime() + epochTime - lastWallTime
}
