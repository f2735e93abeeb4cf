import { fakeClock, MINUTE } from '../../helpers/clock.js'

/**
 * Fakes the wall clock and the monotonic clock, so that `tick` is time passing and `setSystemTime`
 * is a step. It starts an hour ago, because PostgreSQL's real clock must agree that a row expired.
 */
export function fakeBothClocks(t) {
  const clock = fakeClock(t, ['Date', 'performance'])
  clock.setSystemTime(Date.now() - 60 * MINUTE)
  return clock
}
