import FakeTimers from '@sinonjs/fake-timers'

export const SECOND = 1000
export const MINUTE = 60 * SECOND

/** Stops `Date` on a whole second until `tick` moves it. Sockets keep their real timers. */
export function fakeClock(t, toFake = ['Date']) {
  const clock = FakeTimers.install({ now: Math.ceil(Date.now() / SECOND) * SECOND, toFake })
  t.teardown(() => clock.uninstall())
  return clock
}

/** Gives one of the source's `TIMING` objects shorter waits, until the test ends. */
export function shorten(t, timing, waits) {
  const defaults = { ...timing }
  const unknown = Object.keys(waits).filter((name) => !(name in defaults))
  if (unknown.length > 0) throw new Error(`there is no wait named ${unknown}`)
  Object.assign(timing, waits)
  t.teardown(() => Object.assign(timing, defaults))
}
