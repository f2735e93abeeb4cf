import { once } from 'node:events'
import { connect } from 'node:net'
import t from 'tap'
import { build, settings } from '../helpers/build.js'
import { DIALECTS, needsPostgres } from '../helpers/databases.js'
import { WriteLoad } from '../helpers/load.js'
import { eventually, freePort } from '../helpers/loopback.js'
import { Network } from '../helpers/network.js'
import { launch, spawnServer } from '../helpers/process.js'
import { FaultProxy } from '../helpers/proxy.js'
import { postgresUrl } from '../helpers/stores.js'

async function start(t, given) {
  const network = await new Network().start(t)
  const env = await settings(t, network, given)
  return { network, env, run: await spawnServer(t, env) }
}

/** Well before the 8 s at which connections are cut. */
async function assertCleanExit(t, run, signal = 'SIGTERM') {
  const startedAt = performance.now()
  t.equal(await run.stop(signal), 0)
  const ms = Math.round(performance.now() - startedAt)
  t.ok(ms < 6000, `exited in ${ms} ms`)
  t.equal(run.stderr, '')
}

for (const [dialect, options, emptyDatabase] of DIALECTS) {
  t.test(`${dialect}: SIGTERM under write load`, options, async (t) => {
    const { network, env, run } = await start(t, { DATABASE_URL: await emptyDatabase(t) })
    const load = await new WriteLoad().start(t, network, run.server)
    await assertCleanExit(t, run)
    await load.verify(t, (await build(t, env, { network })).server)

    t.strictSame([...load.outcomes].filter(Number), [200])
    const handled = run.stdout.match(/"msg":"request"/g).length
    t.equal(handled, load.acknowledged.length, 'every answer arrived')
  })
}

t.test('a request in flight finishes, through a second signal too', async (t) => {
  const { network, run } = await start(t, { METRICS_PORT: String(await freePort()) })
  const alice = network.user()
  const asked = new Promise((resolve) => {
    network.plc.override = () => new Promise(resolve)
  })
  const call = run.server.call('create', alice, { name: 'gaming' })
  const answerLookup = await asked

  run.child.kill('SIGINT')
  await eventually(() => run.stdout.includes('shutting down'))
  const exit = assertCleanExit(t, run, 'SIGINT')
  await t.rejects(run.server.send('/health'), { code: /^ECONN/ }, 'no new connection is taken')
  answerLookup(alice.document)
  t.has(await call, { status: 200, body: { handle: 'c-gaming.coves.test' } })
  await exit
})

t.test('connections that are idle, or were never used, do not delay the exit', async (t) => {
  const { run } = await start(t)
  const unused = connect(new URL(run.server.url).port, '127.0.0.1').on('error', () => {})
  t.teardown(() => unused.destroy())
  await once(unused, 'connect')
  await run.server.send('/health')
  await assertCleanExit(t, run)
})

t.test('a database that has hung does not delay the exit', needsPostgres, async (t) => {
  const proxy = await new FaultProxy().start(t, await postgresUrl(t))
  const { run } = await start(t, { DATABASE_URL: proxy.url })
  await run.server.send('/health')
  proxy.hang()
  await assertCleanExit(t, run)
})

t.test('SIGTERM during the start is handled, as process 1 must', async (t) => {
  const silent = await new FaultProxy().start(t, `postgres://coves@127.0.0.1:${await freePort()}`)
  silent.hang()
  const run = launch(t, [], { DATABASE_URL: silent.url, PLC_DIRECTORY_URL: 'http://127.0.0.1:1' })
  await eventually(() => silent.connections > 0, 30_000)
  await assertCleanExit(t, run)
})
