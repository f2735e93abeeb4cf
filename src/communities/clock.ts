import { TID } from '@atproto/common-web'
import { isValidTid } from '@atproto/syntax'

/**
 * How far the system clock may be behind the last timestamp that we handed out. A larger gap means
 * that the clock was set back, so timestamps then restart from the clock's time.
 */
const MAX_LEAD_MICROS = 1e6

let lastMicros = 0

/**
 * Returns the time in epoch microseconds. Calls within one millisecond get increasing values.
 *
 * Do not rely on this time alone to order two writes, because servers' clocks differ and a clock
 * can be set back. If a write must sort after a stored one, use the later of this time and the
 * stored time.
 */
export function nextMonotonicEpochMicros(): number {
  const now = Date.now() * 1000
  const wasSetBack = lastMicros - now > MAX_LEAD_MICROS
  lastMicros = wasSetBack ? now : Math.max(now, lastMicros + 1)
  return lastMicros
}

/**
 * Tells whether a value is a TID: a timestamp, written so that later ones sort later. Repository
 * revisions and most record keys are TIDs.
 */
export function isTid(value: unknown): value is string {
  return typeof value === 'string' && isValidTid(value)
}

/** Returns a TID's time in epoch microseconds, or 0 for a value that is not a TID. */
export function getTidMicros(tid: string | null | undefined): number {
  return isTid(tid) ? TID.fromStr(tid).timestamp() : 0
}
