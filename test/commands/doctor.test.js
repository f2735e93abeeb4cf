import { once } from 'node:events'
import { openSync, readFileSync, writeSync } from 'node:fs'
import { createServer, request } from 'node:http'
import { buildApp, loadConfig } from 'coves-appview'
import { PUBLIC_DID } from '#src/commands/checks/sign-in.js'
import { runDoctorCommand } from '#src/commands/doctor.js'
import { SETTINGS } from '#src/config/settings.js'
import { build, settings } from '../helpers/build.js'
import { Client } from '../helpers/client.js'
import { DIALECTS, frozenDatabase, pathOf, query, rowsOf } from '../helpers/databases.js'
import { WriteLoad } from '../helpers/load.js'
import { freePort, Site, status } from '../helpers/loopback.js'
import { Network, randomDid } from '../helpers/network.js'
import { cli } from '../helpers/process.js'
import { readPage } from '../helpers/runbook.js'
import { sqliteUrl } from '../helpers/stores.js'
import t from '../helpers/tap.js'

const KEY = Buffer.alloc(32).toString('base64')

/** Resolves to the exit code, and by verdict to each check's lines. */
async function examine(env, options) {
  const report = { ok: {}, warn: {}, skip: {}, FAIL: {} }
  function print(line) {
    const [, verdict, name, text] = /^(\w+) +(\w+) +(.+)$/.exec(line)
    report[verdict][name] = [report[verdict][name] ?? [], text].flat().join('\n')
  }
  const hasPassed = await runDoctorCommand(loadConfig(env), { ...options, print })
  return { code: hasPassed ? 0 : 1, ...report }
}

function assertFails(t, { code, FAIL }, expected, name) {
  t.strictSame([code, Object.keys(FAIL)], [1, Object.keys(expected)], name)
  t.match(FAIL, expected, name)
}

/** A reverse proxy on loopback. A test may replace `rewrite`, which gives the headers to pass on. */
async function startProxy(t, port) {
  const proxy = {
    rewrite: (headers) => ({
      ...headers,
      'x-forwarded-for': [headers['x-forwarded-for'] ?? [], '127.0.0.9'].flat().join(),
    }),
  }
  const server = createServer((incoming, outgoing) => {
    const { method, url: path } = incoming
    const headers = proxy.rewrite(incoming.headers)
    const upstream = request({ host: '127.0.0.1', port, method, path, headers, agent: false })
    upstream.on('response', (answer) => answer.pipe(outgoing.writeHead(answer.statusCode)))
    incoming.pipe(upstream.on('error', () => outgoing.writeHead(502).end()))
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  t.teardown(() => void server.close().closeAllConnections())
  return Object.assign(proxy, { url: `http://localhost:${server.address().port}` })
}

/** Settings that are right, with a proxy and a directory. Every name that doctor looks up is localhost. */
async function prepare(t, changes) {
  const [network, port] = [await new Network().start(t), await freePort()]
  network.user({ did: PUBLIC_DID })
  const proxy = await startProxy(t, port)
  const env = await settings(t, network, {
    PORT: String(port),
    APPVIEW_PUBLIC_URL: proxy.url,
    INSTANCE_DID: '',
    TRUST_PROXY: 'true',
    LOG_LEVEL: 'silent',
    ...changes,
  })
  network.audience = loadConfig(env).instanceDid
  return { network, proxy, env }
}

async function deploy(t, changes) {
  const prepared = await prepare(t, changes)
  const app = await buildApp(loadConfig(prepared.env))
  t.teardown(() => app.close())
  const url = await app.listen({ host: '127.0.0.1', port: Number(prepared.env.PORT) })
  return { ...prepared, app, server: new Client(t, url) }
}

for (const [dialect, options, emptyDatabase] of DIALECTS) {
  t.test(`${dialect}: beside a busy server, every check in the docs passes`, options, async (t) => {
    const { server, network, env } = await deploy(t, { DATABASE_URL: await emptyDatabase(t) })
    const load = await new WriteLoad().start(t, network, server)
    const documented = readPage('operations').split('| check ')[1].split('\n\n')[0]
    for (const fix of [false, true]) {
      const report = await examine(env, { fix })
      t.strictSame([report.code, report.FAIL, report.skip], [0, {}, {}])
      t.strictSame(Object.keys(report.ok), documented.match(/(?<=^\| `)[a-z]+(?=`)/gm))
      t.match(report.warn.settings, 'AUTH_ALLOW_PRIVATE_NETWORK')
      t.match(report.warn.url, /^Only a PDS on this machine[^\n]+$/)
      t.notMatch(Object.values(report.ok).join(), 'mended')
    }
    await load.stop()
    t.strictSame([...load.outcomes], [200])
    // Only a server from `build` can say why it refuses a used token.
    await load.verify(t, (await build(t, { ...env, LOG_LEVEL: 'info' }, { network })).server)
  })
}

t.test('wrong counts and search words are found, and only --fix mends them', async (t) => {
  const { server, network, env } = await deploy(t)
  const alice = network.user()
  await server.ok('create', alice, { name: 'gaming', description: 'Chess' })
  await server.ok('subscribe', alice, { community: 'gaming' })
  await query(
    env.DATABASE_URL,
    "update communities set subscriber_count = -1, search_text = replace(search_text, 'chess', 'darts')",
  )
  const before = await rowsOf(env.DATABASE_URL, 'communities')
  assertFails(t, await examine(env), { counts: /1 community.+--fix/, search: /1 community.+--fix/ })
  t.match(await cli(t, ['doctor'], env), { code: 1, stdout: /^FAIL {2}counts/m }, 'the command')
  t.strictSame(await rowsOf(env.DATABASE_URL, 'communities'), before)

  t.match(await cli(t, ['doctor', '--fix'], env), {
    code: 0,
    stdout: /^ok +counts +mended.+\nok +search +mended/m,
  })
  t.match((await server.ok('search', alice, { q: 'chess' })).communities, [{ subscriberCount: 1 }])
  t.has(await examine(env), { code: 0 })
})

for (const format of [1, 2]) {
  t.test(`format ${format} is left as it is, until --fix`, async (t) => {
    const DATABASE_URL = frozenDatabase(t, format)
    await query(DATABASE_URL, 'update communities set on_pds = 0')
    const { env } = await prepare(t, { DATABASE_URL })
    const bytes = readFileSync(pathOf(DATABASE_URL))
    const report = await examine(env)
    assertFails(t, report, { format: format === 1 ? /Stop every 0\.1\.0/ : /doctor --fix/ })
    t.equal(report.skip.counts, 'needs format')
    t.ok(readFileSync(pathOf(DATABASE_URL)).equals(bytes))
    t.has(await examine(env, { fix: true }), { code: 0 })
    const upgraded = readFileSync(pathOf(DATABASE_URL))
    t.has(await examine(env), { code: 0 })
    t.ok(readFileSync(pathOf(DATABASE_URL)).equals(upgraded), 'the trial write leaves nothing')
  })
}

t.test('a server that is not running is a warning, and all else is still checked', async (t) => {
  const { env, app } = await deploy(t)
  await app.close()
  const notTried = { url: /No server answers/, did: /cannot be read/ }
  t.match(await examine(env), { code: 0, ok: { port: /could listen/ }, warn: notTried })
  const direct = { ...env, APPVIEW_PUBLIC_URL: '' }
  t.match(await examine(direct), { code: 0, warn: notTried }, 'with no proxy')

  const report = await examine({ ...env, DATABASE_URL: sqliteUrl(t) })
  assertFails(t, report, { database: /no database at.+server's folder/ })
  t.strictSame(Object.keys(report.skip), ['format', 'key', 'communities', 'counts', 'search'])
})

t.test('a wrong but plausible value of each setting', async (t) => {
  const METRICS_PORT = String(await freePort())
  const { env, network, proxy, server } = await deploy(t, { METRICS_PORT })
  await server.ok('getSession', network.user())
  const other = await deploy(t)
  const stopped = await deploy(t)
  await stopped.app.close()
  const nowhere = `127.0.0.1:${await freePort()}`
  const startSite = async (override) => Object.assign(await new Site().start(t), { override })
  const website = await startSite(status(404, { message: `No route /${PUBLIC_DID}` }))
  const pds = await startSite(() => ({ version: '0.4.0' }))
  const unregistered = status(404, { message: `DID not registered: ${PUBLIC_DID}` })
  const directory = async (override) => ({ PLC_DIRECTORY_URL: (await startSite(override)).url })
  const dated = (seconds, age = 0) =>
    directory((request, response) => {
      response.setHeader('date', new Date(Date.now() + 1000 * seconds).toUTCString())
      return unregistered(request, response.setHeader('age', age))
    })
  const damaged = frozenDatabase(t, 2)
  const [{ rootpage }] = await query(
    damaged,
    "select rootpage from sqlite_schema where name = 'callers'",
  )
  writeSync(openSync(pathOf(damaged), 'r+'), 'x'.repeat(100), (rootpage - 1) * 4096)
  const sameDid = { INSTANCE_DID: network.audience }
  const notRunning = (changes) => ({ ...changes, ...stopped.env, METRICS_PORT: '', ...changes })
  const noArrival = /no call through a PDS arrives/

  // The first name in each row is the setting that is wrong.
  const failures = [
    [{ DATABASE_URL: sqliteUrl(t) }, { database: /no database at.+server's folder/ }],
    [notRunning({ DATABASE_URL: damaged }), { database: /damaged.+Restore/ }],
    [{ DATABASE_URL: `postgres://a:hunter2@${nowhere}` }, { database: /ECONNREFUSED.+Check/ }],
    [
      { DATABASE_URL: other.env.DATABASE_URL },
      { port: /another database/, url: /another database/ },
    ],
    [{ REDIS_URL: `redis://:hunter2@${nowhere}` }, { redis: /ECONNREFUSED.+Check/ }],
    [notRunning({ PORT: String(website.port) }), { port: /EADDRINUSE.+Check HOST and PORT/ }],
    [notRunning({ APPVIEW_PORT: other.env.PORT, PORT: '' }), { port: /another database/ }],
    [notRunning({ METRICS_PORT }), { port: /EADDRINUSE.+METRICS_PORT/ }],
    [notRunning({ HOST: '192.0.2.1', PORT: '0' }), { port: /EADDRNOTAVAIL.+Check HOST/ }],
    [
      { APPVIEW_PUBLIC_URL: other.proxy.url },
      { url: /another database\. Check APPVIEW_PUBLIC_URL/ },
    ],
    [
      { APPVIEW_PUBLIC_URL: website.url, ...sameDid },
      { url: /answered 404\. Check/, did: noArrival },
    ],
    [
      { APPVIEW_PUBLIC_URL: pds.url, ...sameDid },
      { url: /no Coves server/, did: noArrival },
    ],
    [
      { APPVIEW_PUBLIC_URL: `http://${nowhere}`, ...sameDid },
      { url: /ECONNREFUSED/, did: noArrival },
    ],
    [
      { APPVIEW_PUBLIC_URL: server.url, ...sameDid },
      { url: /Restart it/, did: noArrival },
    ],
    [
      { APPVIEW_PUBLIC_URL: proxy.url.replace('http', 'https'), ...sameDid },
      { url: /_health leads to a port that speaks plain HTTP.+Check/, did: noArrival },
    ],
    [notRunning({ INSTANCE_DID: other.network.audience }), { did: noArrival }],
    [notRunning({ INSTANCE_DID: `did:web:localhost%3A${website.port}` }), { did: /answered 404/ }],
    [notRunning({ INSTANCE_DID: `did:web:localhost%3A${pds.port}` }), { did: /not the document/ }],
    [notRunning({ INSTANCE_DID: stopped.network.user().did }), { did: noArrival }],
    [notRunning({ INSTANCE_DID: 'did:web:127.0.0.1%3A1' }), { did: /PDSes refuse/ }],
    [{ ENV: 'production' }, { url: /Only a PDS on this machine/ }],
    [{ NODE_ENV: 'production' }, { url: /Only a PDS on this machine/ }],
    [{ PLC_DIRECTORY_URL: `http://${nowhere}` }, { directory: /Check PLC_DIRECTORY_URL/ }],
    [{ PLC_DIRECTORY_URL: website.url }, { directory: /not a PLC directory/ }],
    [{ PLC_DIRECTORY_URL: pds.url }, { directory: /not a PLC directory/ }],
    [await directory(status(503)), { directory: /answered 503\. Check/ }],
    [await dated(600), { clock: /\d{3} s behind .+NTP/ }],
    [await dated(-600), { clock: /\d{3} s ahead of .+NTP/ }],
    [{ AUTH_CREDENTIALS: 'oauth' }, { credentials: /Add service/ }],
    [{ AUTH_TRUSTED_ISSUERS: website.url }, { issuers: /answered 404.+AUTH_TRUSTED_ISSUERS/ }],
    [{ AUTH_TRUSTED_ISSUERS: pds.url }, { issuers: /no key/ }],
    [{ COMMUNITY_CREATORS: randomDid() }, { creators: /No creator can sign in/ }],
    [{ FIREHOSE_URL: `ws://${nowhere}` }, { stream: /ECONNREFUSED.+Check FIREHOSE_URL/ }],
    [{ JETSTREAM_URL: website.url }, { stream: /Check JETSTREAM_URL/ }],
    [{ HANDLE_RESOLVER_URL: website.url }, { resolver: /HANDLE_RESOLVER_URL/ }],
    [{ PDS_URL: `http://${nowhere}`, ENCRYPTION_KEY: KEY }, { pds: /Check PDS_URL/ }],
  ]
  for (const [changes, expected] of failures) {
    const report = await examine({ ...env, ...changes })
    assertFails(t, report, expected, Object.keys(changes)[0])
    t.notMatch(JSON.stringify(report), 'hunter2')
  }

  const warnings = [
    [{ METRICS_PORT: String(website.port) }, { port: /METRICS_PORT serves no metrics/ }],
    [{ INSTANCE_DOMAIN: '127.0.0.1' }, { settings: /handles such as/ }],
    [{ SHUTDOWN_DELAY_MS: '3' }, { settings: /SHUTDOWN_DELAY_MS.+not seconds/ }],
    [{ OVERLOAD_DELAY_MS: '1' }, { settings: /OVERLOAD_DELAY_MS.+not seconds/ }],
    [{ AUTH_SKIP_VERIFY: 'true' }, { settings: /AUTH_SKIP_VERIFY is on/ }],
    [{ AUTH_ALLOW_PRIVATE_NETWORK: 'true' }, { settings: /AUTH_ALLOW_PRIVATE_NETWORK is on/ }],
    [
      { AUTH_STRICT: 'true', AUTH_TRUSTED_ISSUERS: network.pds.url },
      { credentials: /AUTH_STRICT/ },
    ],
    [{ COMMUNITY_CREATORS: `${PUBLIC_DID},${randomDid()}` }, { creators: /does not resolve/ }],
    // The old date of a cached answer is no wrong clock.
    [await dated(-600, 600), { directory: /only its own accounts/ }],
  ]
  for (const [changes, warn] of warnings) {
    t.match(await examine({ ...env, ...changes }), { code: 0, warn }, Object.keys(changes)[0])
  }

  const refusals = {
    KEEP_ALIVE_TIMEOUT_MS: '75',
    RATE_LIMIT_READS: '3,000',
    RATE_LIMIT_WRITES: '120/min',
    RATE_LIMIT_CREATES: 'off',
    RATE_LIMIT_UPLOADS: '-1',
    RATE_LIMIT_AUTH_FAILURES: 'false',
    ENCRYPTION_KEY: 'ab'.repeat(32),
    ENCRYPTION_KEY_PREVIOUS: `${KEY} ${KEY}`,
    LOG_LEVEL: 'warning',
  }
  for (const [name, value] of Object.entries(refusals)) {
    await t.rejects(examine({ ...env, [name]: value }), { message: `${name} must be` })
  }

  const tried = [...failures, ...warnings].map(([changes]) => Object.keys(changes)[0])
  t.strictSame(
    SETTINGS.filter((name) => !tried.includes(name) && !(name in refusals)),
    ['TRUST_PROXY', 'PDS_ADMIN_PASSWORD'],
    'the next test has the first of those that are left, and the interop tests have the other',
  )

  proxy.rewrite = ({ authorization, ...others }) => others
  assertFails(t, await examine(env), { url: /Authorization header/ })
})

t.test('TRUST_PROXY is tried through the proxy', async (t) => {
  for (const [TRUST_PROXY, warning] of [
    ['false', /not trusted/],
    ['10.0.0.0/8', /not trusted/],
    ['2', /can choose its own address/],
    ['127.0.0.1', /^Only a PDS[^\n]+$/],
  ]) {
    const { env } = await deploy(t, { TRUST_PROXY })
    t.match(await examine(env), { code: 0, warn: { url: warning } }, TRUST_PROXY)
  }
})

t.test('a probe without the key learns nothing', async (t) => {
  const { server } = await deploy(t)
  for (const query of ['probe=', 'probe=none', 'probe=a&probe=b']) {
    const { body } = await server.send(`/xrpc/_health?${query}`)
    t.strictSame([Object.keys(body), body.probe], [['version', 'probe'], false])
  }
})
