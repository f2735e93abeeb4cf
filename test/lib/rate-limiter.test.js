import { RateLimiter } from '#src/lib/rate-limiter.js'
import { fakeClock, MINUTE, SECOND } from '../helpers/clock.js'
import t from '../helpers/tap.js'

const policy = { name: 'test', limit: 2, seconds: 60 }

t.test('of the uses that arrive together, those within the limit pass', async (t) => {
  const limiter = new RateLimiter(policy)
  const results = await Promise.allSettled([1, 2, 3].map(() => limiter.countUseOrThrow('key')))
  t.strictSame(
    results.map(({ status }) => status),
    ['fulfilled', 'fulfilled', 'rejected'],
  )
})

t.test('a window keeps its length when the clock is set back', async (t) => {
  const clock = fakeClock(t)
  const limiter = new RateLimiter(policy)
  for (const _use of [1, 2]) await limiter.countUseOrThrow('key')
  clock.setSystemTime(Date.now() - 60 * MINUTE)
  t.ok((await limiter.getResetTimeIfExhausted('key')) <= Date.now() + MINUTE)
  clock.tick(60 * SECOND)
  await t.resolves(limiter.countUseOrThrow('key'))
})
