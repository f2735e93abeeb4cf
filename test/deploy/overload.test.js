import { SWEEP_TIMING } from 'coves-appview/dist/plugins/housekeeping.js'
import { tally } from '../helpers/auth.js'
import { build } from '../helpers/build.js'
import { nsidOf } from '../helpers/client.js'
import { shorten } from '../helpers/clock.js'
import { needsPostgres } from '../helpers/databases.js'
import { eventually } from '../helpers/loopback.js'
import { assertUnavailable } from '../helpers/outage.js'
import { race } from '../helpers/replicas.js'
import { postgresUrl } from '../helpers/stores.js'
import t from '../helpers/tap.js'

/** Each request that is not shed holds the event loop for 20 ms. */
function slowDown(app) {
  const cell = new Int32Array(new SharedArrayBuffer(4))
  app.addHook('preHandler', async (request) => {
    if (request.url.includes('.list')) Atomics.wait(cell, 0, 0, 20)
  })
}

t.test('a lagging server sheds methods, answers health checks and recovers', async (t) => {
  const { server, alice } = await build(t, { OVERLOAD_DELAY_MS: '100' }, { extend: slowDown })
  // Opens the connections, since a lagging server accepts only one in each turn.
  await race(20, [server], () => server.send('/health'))
  const shed = await eventually(async () => {
    const answers = await race(20, [server], () => server.call('list'))
    return answers.find(({ status }) => status !== 200)
  }, 30_000)

  const token = alice.service(nsidOf('create'))
  const write = server.call('create', token, { name: 'gaming' })
  const checks = ['/health', '/xrpc/_health'].map((path) => server.send(path))
  await assertUnavailable(t, { 'a read': shed, 'a write': write })
  t.equal(server.reasonOf(shed), 'overloaded')
  t.has(await Promise.all(checks), [{ status: 200 }, { status: 200 }])

  await eventually(async () => (await server.outcome('getSession', alice)) === 'ok')
  t.equal(await server.outcome('create', token, { name: 'gaming' }), 'ok', 'its token is unspent')
})

t.test('a full connection pool sheds too, and health checks answer', needsPostgres, async (t) => {
  // The server's own periodic queries would take places in the queue.
  shorten(t, SWEEP_TIMING, { deletedCommunitiesMs: 60_000 })
  const { server, app } = await build(t, { DATABASE_URL: await postgresUrl(t) })
  let release
  const held = new Promise((resolve) => {
    release = resolve
  })
  t.teardown(release)
  await race(10, [app.database], (database) => {
    return new Promise((taken) => database.write(() => taken() ?? held).catch(taken))
  })
  await assertUnavailable(t, { 'a read that waited its time': server.call('list') })
  t.has(await server.send('/health'), { status: 200 })

  const read = () => app.database.read.selectFrom('communities').select('id').execute()
  const reads = race(1005, [read], () =>
    read().then(
      () => 'ok',
      ({ reason }) => reason,
    ),
  )
  setImmediate(release)
  t.equal(tally(await reads).overloaded, 5, 'at most 1,000 wait')
  t.equal(await server.outcome('list'), 'ok')
})
