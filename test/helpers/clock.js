import FakeTimers from '@sinonjs/fake-timers'

export const SECOND = 1000
export const MINUTE = 60 * SECOND

/** Stops `Date` on a whole second until `tick` moves it. Sockets keep their real timers. */
export function fakeClock(t, toFake = ['Date']) {
  const clock = FakeTimers.install({ now: Math.ceil(Date.now() / SECOND) * SECOND, toFake })
  t.teardown(() => clock.uninstall())
  return clock
}
