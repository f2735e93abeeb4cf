import { POSTGRES_TIMING } from '#src/database/postgres/open.js'
import { build } from '../helpers/build.js'
import { shorten } from '../helpers/clock.js'
import { needsPostgres, query } from '../helpers/databases.js'
import { WriteLoad } from '../helpers/load.js'
import { eventually } from '../helpers/loopback.js'
import { assertUnavailable } from '../helpers/outage.js'
import { FaultProxy } from '../helpers/proxy.js'
import { postgresUrl } from '../helpers/stores.js'
import t from '../helpers/tap.js'

for (const fault of ['drop', 'hang']) {
  t.test(`PostgreSQL's connections ${fault} under load, then work`, needsPostgres, async (t) => {
    shorten(t, POSTGRES_TIMING, { connectTimeoutMs: 1000, queryTimeoutMs: 1000 })
    const proxy = await new FaultProxy().start(t, await postgresUrl(t))
    const { server, network, alice, bob } = await build(t, {
      DATABASE_URL: proxy.url,
      REDIS_URL: '',
    })
    const load = await new WriteLoad().start(t, network, server)
    t.has(await server.send('/health'), { status: 200 })

    proxy[fault]()
    await assertUnavailable(t, {
      'a write': server.call('create', alice, { name: 'gaming' }),
      'a read': server.call('list'),
      'a check for revocations': server.call('getSession', bob.oauth()),
      'the health check': server.send('/health'),
    })
    t.has(await server.send('/health/live'), { status: 200 })

    proxy.restore()
    await eventually(async () => (await server.send('/health')).status === 200)
    await load.progress(120)
    await load.verify(t, server)
    t.strictSame([...load.outcomes], [200, 503])
    t.equal(await server.outcome('getSession', bob.oauth()), 'ok')
  })
}

t.test('PostgreSQL ends the sessions, as it does when it restarts', needsPostgres, async (t) => {
  const url = await postgresUrl(t)
  const [{ name }] = await query(url, 'select current_schema() as name')
  const { server, network } = await build(t, { DATABASE_URL: `${url}&application_name=${name}` })
  const load = await new WriteLoad().start(t, network, server)

  const ours = `pg_stat_activity where application_name = '${name}'`
  t.not((await query(url, `select pg_terminate_backend(pid) from ${ours}`)).length, 0)
  await load.progress()
  await load.verify(t, server)
  t.strictSame(
    [...load.outcomes].filter((outcome) => outcome !== 503),
    [200],
  )
})
