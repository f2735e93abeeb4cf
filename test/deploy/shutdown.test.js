import { spawn, spawnSync } from 'node:child_process'
import { once } from 'node:events'
import { readFileSync, writeFileSync } from 'node:fs'
import { get, request as httpRequest } from 'node:http'
import { request } from 'node:https'
import { connect } from 'node:net'
import { join } from 'node:path'
import { buffer } from 'node:stream/consumers'
import { setTimeout as sleep } from 'node:timers/promises'
import { SHUTDOWN_TIMING } from 'coves-appview/dist/plugins/shutdown.js'
import { build, settings } from '../helpers/build.js'
import { certificate } from '../helpers/certificate.js'
import { Client } from '../helpers/client.js'
import { shorten } from '../helpers/clock.js'
import { DIALECTS, needsPostgres } from '../helpers/databases.js'
import { WriteLoad } from '../helpers/load.js'
import { eventually, freePort } from '../helpers/loopback.js'
import { Network } from '../helpers/network.js'
import { launch, spawnServer } from '../helpers/process.js'
import { FaultProxy } from '../helpers/proxy.js'
import { blockOf, readPage } from '../helpers/runbook.js'
import { sized } from '../helpers/size.js'
import { postgresUrl, scratchFolder } from '../helpers/stores.js'
import t from '../helpers/tap.js'

const noError = () => undefined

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

t.test(
  'a request in flight finishes, despite a second signal, and idle connections close',
  async (t) => {
    const { network, run } = await start(t, { METRICS_PORT: String(await freePort()) })
    const unused = connect(new URL(run.server.url).port, '127.0.0.1').on('error', () => {})
    t.teardown(() => unused.destroy())
    await once(unused, 'connect')
    await new Client(t, run.server.url).send('/health')

    const alice = network.user()
    const asked = new Promise((resolve) => {
      network.plc.override = () => new Promise(resolve)
    })
    const call = run.server.call('create', alice, { name: 'gaming' })
    const answerLookup = await asked

    run.child.kill('SIGINT')
    await eventually(() => run.stdout.includes('shutting down'))
    const exit = assertCleanExit(t, run, 'SIGINT')
    const refusal = await eventually(() =>
      run.server.send('/health').then(noError, (error) => error),
    )
    t.match(refusal, { code: 'ECONNREFUSED' }, 'no new connection is taken')
    answerLookup(alice.document)
    t.has(await call, {
      status: 200,
      headers: { connection: 'close' },
      body: { handle: 'c-gaming.coves.test' },
    })
    await exit
  },
)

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

t.test('during SHUTDOWN_DELAY_MS only /health fails', async (t) => {
  const { network, run } = await start(t, { SHUTDOWN_DELAY_MS: '1500' })
  const startedAt = performance.now()
  run.child.kill('SIGTERM')
  await eventually(() => run.stdout.includes('shutting down'))
  run.child.kill('SIGTERM')
  const fresh = new Client(t, run.server.url)
  for (const [path, status] of [
    ['/health', 503],
    ['/xrpc/_health', 503],
    ['/health/live', 200],
  ]) {
    t.has(await fresh.send(path), { status, headers: { connection: 'close' } }, path)
  }
  await fresh.ok('create', network.user(), { name: 'gaming' })
  t.equal(await run.exited, 0)
  t.ok(performance.now() - startedAt >= 1500)
})

for (const SHUTDOWN_DELAY_MS of sized(['0'], ['0', '3000'])) {
  t.test(`with a delay of ${SHUTDOWN_DELAY_MS} ms, no busy client is reset`, async (t) => {
    const { run } = await start(t, { SHUTDOWN_DELAY_MS, RATE_LIMIT_READS: '0' })
    let answers = 0
    async function callUntilError() {
      const client = new Client(t, run.server.url)
      for (let call = 0; call < 10_000; call++) {
        const error = await client.call('list').then(noError, (error) => error)
        if (error) return error.code
        answers++
      }
    }
    const endings = Promise.all(Array.from({ length: 32 }, callUntilError))
    await eventually(() => answers > 100)
    await assertCleanExit(t, run)
    t.strictSame([...new Set(await endings)], ['ECONNREFUSED'])
  })
}

/** Starts the download of more than the kernel's buffers hold, and reads none of it yet. */
async function startSlowDownload(t) {
  const bytes = Buffer.alloc(32 * 2 ** 20)
  const extend = (app) => app.get('/large', { config: { auth: 'none' } }, async () => bytes)
  const { server, app } = await build(t, {}, { extend })
  const [download] = await once(get(`${server.url}/large`), 'response')
  return { app, download, size: bytes.length }
}

t.test('an answer that is being sent is finished', async (t) => {
  const { app, download, size } = await startSlowDownload(t)
  const closed = app.close()
  await sleep(4 * SHUTDOWN_TIMING.pollMs)
  t.equal((await buffer(download)).length, size)
  await closed
})

t.test('one that is not finished by the deadline is cut', async (t) => {
  shorten(t, SHUTDOWN_TIMING, { deadlineMs: 100 })
  const { app, download } = await startSlowDownload(t)
  await app.close()
  await t.rejects(buffer(download), { code: 'ECONNRESET' })
})

t.test('a client that is still uploading gets its refusal', async (t) => {
  const { server, app } = await build(t)
  app.isDraining = true
  const upload = httpRequest(`${server.url}/xrpc/social.coves.community.create`, { method: 'POST' })
  const answered = once(upload, 'response')
  for (let part = 0; part < 5; part++) {
    upload.write(Buffer.alloc(100_000))
    await sleep(20)
  }
  await once(upload.end(), 'finish')
  const [answer] = await answered
  t.has(answer.resume(), { statusCode: 401, headers: { connection: 'close' } })
})

// Debian puts it in /usr/sbin, which only root has on the path.
const sbin = { env: { PATH: `${process.env.PATH}:/usr/sbin` } }
const needsHaproxy = {
  skip: needsPostgres.skip || (spawnSync('haproxy', ['-v'], sbin).error && 'install haproxy'),
}

t.test("a rolling restart behind the docs' proxy drops nothing", needsHaproxy, async (t) => {
  const [front, plain, ...ports] = await Promise.all([1, 2, 3, 4].map(() => freePort()))
  const { network, env, run } = await start(t, {
    DATABASE_URL: await postgresUrl(t),
    PORT: String(ports[0]),
    TRUST_PROXY: 'true',
    SHUTDOWN_DELAY_MS: /SHUTDOWN_DELAY_MS=(\d+)/.exec(readPage('deployment'))[1],
  })
  const replica = (port) => spawnServer(t, { ...env, PORT: String(port) })
  const runs = [run, await replica(ports[1])]

  const folder = scratchFolder(t)
  const { cert, key } = certificate(folder)
  writeFileSync(join(folder, 'coves.pem'), readFileSync(cert) + readFileSync(key))
  // The load's client speaks no TLS, so it gets a second port.
  const configuration = blockOf('deployment', 'haproxy')
    .replace('bind :443', `bind 127.0.0.1:${plain}\n  bind 127.0.0.1:${front}`)
    .replace('/etc/haproxy', folder)
    .replace(/:808([12])$/gm, (_, n) => `:${ports[n - 1]}`)
  writeFileSync(join(folder, 'haproxy.cfg'), configuration)
  const proxy = spawn('haproxy', ['-f', join(folder, 'haproxy.cfg')], { ...sbin, stdio: 'ignore' })
  t.teardown(() => void proxy.kill('SIGKILL'))
  const client = new Client(t, `http://127.0.0.1:${plain}`)
  await eventually(() => client.send('/health').catch(() => {}))

  const options = {
    ca: readFileSync(cert),
    headers: { 'x-forwarded-for': '192.0.2.1' },
    agent: false,
  }
  const [answer] = await once(
    request(`https://127.0.0.1:${front}/over-tls`, options).end(),
    'response',
  )
  t.equal(answer.resume().statusCode, 404)
  const [line] = await eventually(() => /.*over-tls.*/.exec(runs[0].stdout + runs[1].stdout))
  t.has(JSON.parse(line), { ip: '127.0.0.1' }, 'a client cannot choose its address')

  const load = await new WriteLoad().start(t, network, client)
  for (const [index, old] of runs.entries()) {
    t.equal(await old.stop('SIGTERM'), 0)
    const fresh = await replica(ports[index])
    await eventually(() => fresh.stdout.includes('/xrpc/'), 30_000)
  }
  await load.stop()
  t.strictSame([...load.outcomes], [200], `all of ${load.acknowledged.length} writes`)
})
