import { Redis } from 'ioredis'
import { tally } from '../helpers/auth.js'
import { nsidOf } from '../helpers/client.js'
import { needsBoth, rowsOf } from '../helpers/databases.js'
import { race, replicas } from '../helpers/replicas.js'
import { TEST_REDIS_URL } from '../helpers/stores.js'
import t from '../helpers/tap.js'

const withRedis = (t, env) => replicas(t, { REDIS_URL: TEST_REDIS_URL, ...env })

t.test('replay marks live in Redis, until after their token expires', needsBoth, async (t) => {
  const { a, b, alice, env } = await withRedis(t)
  const token = alice.service(nsidOf('create'))
  const outcomes = await race(20, [a, b], (server, n) =>
    server.outcome('create', token, { name: `name-${n}` }),
  )
  t.strictSame(tally(outcomes), { ok: 1, replayed: 19 })
  t.strictSame(await rowsOf(env.DATABASE_URL, 'replay_marks'), [])

  const redis = new Redis(TEST_REDIS_URL)
  t.teardown(() => redis.disconnect())
  const keys = await redis.keys(`coves:${env.INSTANCE_DID}:mark:*`)
  t.equal(keys.length, 1)
  const seconds = await redis.ttl(keys[0])
  t.ok(seconds > 65 && seconds < 180, `kept for ${seconds} s`)
})

const limits = {
  RATE_LIMIT_READS: ['list', 'rate_limit_reads'],
  RATE_LIMIT_WRITES: ['create', 'rate_limit_writes'],
  RATE_LIMIT_CREATES: ['create', 'rate_limit_creates'],
}
for (const [setting, [method, reason]] of Object.entries(limits)) {
  t.test(`${setting} is one allowance for both`, needsBoth, async (t) => {
    const { a, b, alice, bob } = await withRedis(t, { [setting]: '4' })
    const outcomes = await race(10, [a, b], (server, n) =>
      server.outcome(method, alice, { name: `name-${n}` }),
    )
    t.strictSame(tally(outcomes), { ok: 4, [reason]: 6 })
    t.equal(await b.outcome(method, bob, { name: 'other' }), 'ok')
  })
}

t.test('without Redis each replica counts by itself', needsBoth, async (t) => {
  const { a, b, alice } = await replicas(t, { RATE_LIMIT_READS: '4' })
  const outcomes = await race(10, [a, b], (server) => server.outcome('list', alice))
  t.strictSame(tally(outcomes), { ok: 8, rate_limit_reads: 2 })
})
