import { randomBytes } from 'node:crypto'
import t from 'tap'
import { build } from '../helpers/build.js'
import { needsPostgres, query } from '../helpers/databases.js'
import { WriteLoad } from '../helpers/load.js'
import { freePort } from '../helpers/loopback.js'
import { Network } from '../helpers/network.js'
import { needsPgBouncer, startPgBouncer } from '../helpers/pgbouncer.js'
import { cli } from '../helpers/process.js'
import { FaultProxy } from '../helpers/proxy.js'
import { blockOf } from '../helpers/runbook.js'
import { newDatabase, postgresUrl, TEST_DATABASE_URL } from '../helpers/stores.js'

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
      const absent = `${scheme}://coves:hunter2@127.0.0.1:${await freePort()}`
      const proxy = await new FaultProxy().start(t, absent)
      proxy.hang()
      const { code, stdout, stderr } = await cli(t, [], {
        [setting]: state === 'hung' ? proxy.url : absent,
        PORT: '0',
        PLC_DIRECTORY_URL: 'http://127.0.0.1:1',
      })
      t.equal(code, 1)
      t.match(stderr, new RegExp(`^${setting} cannot be opened: .+\n$`))
      t.notMatch(stdout + stderr, 'hunter2')
    })
  }
}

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
