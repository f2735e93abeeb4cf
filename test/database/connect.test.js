import { randomBytes } from 'node:crypto'
import { parseDatabaseUrl } from '#src/config/parsers.js'
import { openDatabase } from '#src/database/open.js'
import { POSTGRES_TIMING } from '#src/database/postgres/open.js'
import { parsePostgresUrl } from '#src/database/postgres/url.js'
import { REDIS_TIMING } from '#src/database/redis.js'
import { OperatorError } from '#src/lib/errors.js'
import { build } from '../helpers/build.js'
import { shorten } from '../helpers/clock.js'
import { needsPostgres, query } from '../helpers/databases.js'
import { WriteLoad } from '../helpers/load.js'
import { freePort } from '../helpers/loopback.js'
import { Network } from '../helpers/network.js'
import { needsPgBouncer, startPgBouncer } from '../helpers/pgbouncer.js'
import { FaultProxy } from '../helpers/proxy.js'
import { blockOf } from '../helpers/runbook.js'
import { newDatabase, postgresUrl, TEST_DATABASE_URL } from '../helpers/stores.js'
import t from '../helpers/tap.js'

t.test('postgresql:// with sslmode=disable', needsPostgres, async (t) => {
  const url = `${(await postgresUrl(t)).replace(/^postgres:/, 'postgresql:')}&sslmode=disable`
  const { server, alice } = await build(t, { DATABASE_URL: url })
  const { did } = await server.ok('create', alice, { name: 'gaming' })
  t.has(await server.ok('get', alice, { community: did }), { name: 'gaming', subscriberCount: 0 })
})

t.test('a schema that is missing is named as the cause', needsPostgres, async (t) => {
  const env = { DATABASE_URL: `${await postgresUrl(t)}_missing` }
  await t.rejects(build(t, env), { message: 'Create the schema that search_path names' })
})

for (const [setting, scheme] of Object.entries({ DATABASE_URL: 'postgres', REDIS_URL: 'redis' })) {
  for (const state of ['absent', 'hung']) {
    t.test(`${setting} is ${state} at start: one line, without the password`, async (t) => {
      shorten(t, POSTGRES_TIMING, { startWaitMs: 200 })
      shorten(t, REDIS_TIMING, { commandTimeoutMs: 200 })
      const absent = `${scheme}://coves:hunter2@127.0.0.1:${await freePort()}`
      const proxy = await new FaultProxy().start(t, absent)
      proxy.hang()
      const error = await t.rejects(build(t, { [setting]: state === 'hung' ? proxy.url : absent }))
      t.type(error, OperatorError, 'which the command prints, and exits with 1')
      t.match(error.message, new RegExp(`^${setting} cannot be opened: .+\\. Check .+$`))
      t.notMatch(error.message, 'hunter2')
    })
  }
}

t.test('a database that is waking is waited for', needsPostgres, async (t) => {
  shorten(t, POSTGRES_TIMING, { connectTimeoutMs: 50 })
  const proxy = await new FaultProxy().start(t, await postgresUrl(t))
  const open = (more = '') => openDatabase({ dialect: 'postgres', url: proxy.url + more })
  proxy.delayMs = 200
  const impatient = await open()
  await t.rejects(impatient.ping(), { status: 503 }, 'only the start waits by default')
  await impatient.close()
  await t.rejects(open('&connect_timeout=0.1'), /timeout expired/)

  proxy.drop()
  setTimeout(() => proxy.restore(), 300)
  const patient = await open('&connect_timeout=30')
  await t.resolves(patient.ping(), 'connect_timeout holds for later connections too')
  await patient.close()
})

t.test("each of libpq's and node-postgres's parameters is obeyed or named", async (t) => {
  const parse = (query) => parsePostgresUrl(`postgres://u:p@127.0.0.1/db?${query}`)
  for (const [query, expected] of Object.entries({
    'host=/run/pg&port=6432&user=a&password=b': { host: '/run/pg', port: 6432, password: 'b' },
    'user=me@corp': { host: '127.0.0.1', user: 'me@corp', password: 'p' },
    'hostaddr=127.0.0.2': { host: '127.0.0.2' },
    'options=-cx%3D1&application_name=a': { options: '-cx=1', application_name: 'a' },
    'fallback_application_name=a': { fallback_application_name: 'a' },
    'keepalives=0': { keepAlive: false },
    'keepalives_idle=30': { keepAlive: true, keepAliveInitialDelayMillis: 30_000 },
    'sslnegotiation=direct': { sslnegotiation: 'direct', ssl: {} },
    'channel_binding=prefer': { enableChannelBinding: true },
    'enableChannelBinding=true': { enableChannelBinding: true },
    'statement_timeout=30s': { statement_timeout: '30000', query_timeout: 30_500 },
    'statement_timeout=0': { statement_timeout: '0', query_timeout: 0 },
    'lock_timeout=500&query_timeout=900': { lock_timeout: '500', query_timeout: 900 },
    'idle_in_transaction_session_timeout=1min': { idle_in_transaction_session_timeout: '60000' },
    'max=3&min=1&maxUses=9&idleTimeoutMillis=5': { max: 3, min: 1, maxUses: 9 },
    'client_encoding=UTF8&target_session_attrs=read-write&gssencmode=disable&sslsni=1': {},
  })) {
    const { config, warnings } = parse(query)
    t.has(config, expected, query)
    t.strictSame(warnings, [], query)
  }
  t.equal(parsePostgresUrl('postgres://127.0.0.1?dbname=coves').config.database, 'coves')
  t.equal(parsePostgresUrl('postgres://127.0.0.1:5432/a@b').config.database, 'a@b')
  t.equal(parsePostgresUrl('postgres://u:p@127.0.0.1/a@b').config.database, 'a@b')

  const notObeyed = `service passfile dbname client_encoding keepalives_interval keepalives_count
    tcp_user_timeout sslcompression sslcertmode sslcrldir sslsni sslkeylogfile requirepeer
    require_auth gssencmode krbsrvname gsslib gssdelegation replication target_session_attrs
    load_balance_hosts scram_client_key scram_server_key binary connectionString schema
    connect_timeout statement_timeout max sslmode ssl ssl_min_protocol_version`
  for (const name of notObeyed.split(/\s+/)) {
    const { warnings } = parse(`${name}=hunter2`)
    t.strictSame(warnings.length, 1, name)
    t.match(warnings[0], `the parameter ${name} `)
    t.notMatch(warnings[0], 'hunter2')
  }
})

t.test('a parameter that is ignored is logged, and stops nothing', needsPostgres, async (t) => {
  const url = `${await postgresUrl(t)}&pgbouncer=true&connection_limit=5&sslmode=disable`
  const { server } = await build(t, { DATABASE_URL: url })
  t.match(
    server.logs.filter(({ msg }) => msg.startsWith('DATABASE_URL')),
    [{ level: 40, msg: /connection_limit is not supported.+Use max/ }],
  )
})

t.test('a URL that cannot be read is refused without showing it', async (t) => {
  for (const rest of ['a:hunter2@127.0.0.1:port/db', 'a:hunter2@127.0.0.1/db?port=hunter2']) {
    const { message } = await t.rejects(openDatabase(parseDatabaseUrl(`postgres://${rest}`)))
    t.match(message, /^DATABASE_URL cannot be opened: .*port/)
    t.notMatch(message, 'hunter2')
  }
})

t.test('a URL with several hosts is refused, and a comma elsewhere is not', async (t) => {
  for (const [rest, message] of [
    ['a:hunter2@127.0.0.1:1,127.0.0.1:2/coves', /several hosts. Give one/],
    ['127.0.0.1,127.0.0.1/coves?target_session_attrs=read-write', /several hosts/],
    ['/coves?host=127.0.0.1,127.0.0.1', /several hosts/],
    ['a:hunter2,x@127.0.0.1:1/coves?options=-csearch_path%3Da,b', /ECONNREFUSED/],
  ]) {
    await t.rejects(build(t, { DATABASE_URL: `postgres://${rest}` }), { message })
  }
})

t.test('a database must be able to hold any text', needsPostgres, async (t) => {
  const inEncoding = async (name) =>
    build(t, {
      DATABASE_URL: await newDatabase(t, `encoding ${name} locale 'C' template template0`),
    })
  await t.rejects(inEncoding('LATIN1'), { message: /in LATIN1.+createdb --encoding=UTF8/ })
  const { server, alice } = await inEncoding('SQL_ASCII')
  await server.ok('create', alice, { name: 'tokyo', displayName: '東京 🎲' })
  t.match((await server.ok('search', alice, { q: '東京' })).communities, [
    { displayName: '東京 🎲' },
  ])
})

for (const [route, options, start] of [
  ['direct', needsPostgres, async () => (url) => url],
  ['PgBouncer', needsPgBouncer, startPgBouncer],
]) {
  t.test(`${route}: a stricter default isolation fails no write`, options, async (t) => {
    const url = await newDatabase(t)
    const name = new URL(url).pathname.slice(1)
    await query(url, `alter database ${name} set default_transaction_isolation = 'repeatable read'`)
    const env = { DATABASE_URL: (await start(t))(url), REDIS_URL: '' }
    const network = await new Network().start(t)
    const pair = await Promise.all([1, 2].map(() => build(t, env, { network })))
    const load = await new WriteLoad().start(t, network, ...pair.map(({ server }) => server))
    await load.verify(t, pair[0].server)
    t.strictSame([...load.outcomes], [200])
  })
}

t.test("the docs' rights are enough, and fewer stop the start", needsPostgres, async (t) => {
  const name = `coves_test_${randomBytes(6).toString('hex')}`
  t.teardown(async () => {
    await query(TEST_DATABASE_URL, `drop database ${name} with (force)`)
    await query(TEST_DATABASE_URL, `drop role ${name}`)
  })
  for (const line of blockOf('deployment', 'sql').trim().split('\n')) {
    await query(TEST_DATABASE_URL, line.replaceAll('coves', name))
  }
  const admin = Object.assign(new URL(TEST_DATABASE_URL), { pathname: name }).href
  const url = Object.assign(new URL(admin), { username: name, password: 'choose one' }).href
  const start = () => build(t, { DATABASE_URL: url })
  async function assertStops(change, undo, message) {
    await query(admin, change)
    await t.rejects(start(), { message }, change)
    await query(admin, undo)
  }

  const rights = /The role needs CONNECT/
  for (const right of [
    `connect on database ${name}`,
    'usage on schema public',
    'create on schema public',
  ]) {
    const holders = `${name}, pg_database_owner`
    await assertStops(
      `revoke ${right} from public, ${holders}`,
      `grant ${right} to ${name}`,
      rights,
    )
  }
  const { server, alice, app } = await start()
  await server.ok('create', alice, { name: 'gaming' })
  await app.close()
  await assertStops(
    `revoke insert on subscriptions from ${name}`,
    `grant insert on subscriptions to ${name}`,
    /may not read and write subscriptions\. The role needs/,
  )
  await assertStops(
    `alter role ${name} set default_transaction_read_only = on`,
    `alter role ${name} reset all`,
    /Name the primary/,
  )
})
