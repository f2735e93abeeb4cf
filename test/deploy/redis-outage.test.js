import { STORE_CHECK_TIMING } from 'coves-appview/dist/plugins/stores.js'
import { tally } from '../helpers/auth.js'
import { build } from '../helpers/build.js'
import { shorten } from '../helpers/clock.js'
import { needsRedis } from '../helpers/databases.js'
import { WriteLoad } from '../helpers/load.js'
import { eventually, freePort } from '../helpers/loopback.js'
import { assertUnavailable } from '../helpers/outage.js'
import { FaultProxy } from '../helpers/proxy.js'
import { race } from '../helpers/replicas.js'
import { TEST_REDIS_URL } from '../helpers/stores.js'
import t from '../helpers/tap.js'

async function behindProxy(t, env) {
  const proxy = await new FaultProxy().start(t, TEST_REDIS_URL)
  return { proxy, ...(await build(t, { REDIS_URL: proxy.url, ...env })) }
}

for (const fault of ['drop', 'hang']) {
  t.test(`Redis's connection ${fault}s under load, then works`, needsRedis, async (t) => {
    const { proxy, server, network, alice } = await behindProxy(t)
    const load = await new WriteLoad().start(t, network, server)
    const [used] = load.acknowledged

    proxy[fault]()
    await assertUnavailable(t, {
      'a new token': server.call('create', alice, { name: 'gaming' }),
      'a used token': server.call(used.method, used.token, used.input),
    })

    proxy.restore()
    await load.progress()
    await load.verify(t, server)
    t.strictSame([...load.outcomes], [200, 503])
  })

  t.test(`while it ${fault}s, what needs no mark is served, and limited`, needsRedis, async (t) => {
    const { proxy, server, alice } = await behindProxy(t, { RATE_LIMIT_READS: '3' })
    proxy[fault]()
    t.equal(await server.outcome('create', alice.oauth(), { name: 'gaming' }), 'ok')
    t.equal(await server.outcome('create', alice.oauth(), { name: 'gaming' }), 'NameTaken')
    t.has(await server.call('list', 'not-a-token'), { status: 401 })
    t.has(await server.send('/health'), { status: 200 })
    const outcomes = await race(5, [server], () => server.outcome('list', alice))
    t.strictSame(tally(outcomes), { ok: 3, rate_limit_reads: 2 })
  })
}

t.test('an outage shows in the log and the metrics, with no request', needsRedis, async (t) => {
  shorten(t, STORE_CHECK_TIMING, { everyMs: 20 })
  const port = await freePort()
  const { proxy, server } = await behindProxy(t, { METRICS_PORT: String(port) })
  const gauges = async () =>
    (await (await fetch(`http://127.0.0.1:${port}/metrics`)).text()).match(
      /(?<=^coves_store_up).+/gm,
    )
  const lines = () => server.logs.filter(({ store }) => store === 'redis')
  t.strictSame(await gauges(), ['{store="database"} 1', '{store="redis"} 1'])

  proxy.drop()
  await eventually(() => lines().length === 1)
  t.strictSame(await gauges(), ['{store="database"} 1', '{store="redis"} 0'])
  proxy.restore()
  await eventually(() => lines().length === 2)
  t.has(lines(), [
    { level: 50, msg: 'Redis is unavailable' },
    { level: 30, msg: 'Redis is available again' },
  ])
  t.strictSame(await gauges(), ['{store="database"} 1', '{store="redis"} 1'])
})
