import { setTimeout as sleep } from 'node:timers/promises'
import { sql } from 'kysely'
import pg from 'pg'
import { parseDatabaseUrl } from '#src/config/parsers.js'
import { openDatabase } from '#src/database/open.js'
import { POSTGRES_TIMING } from '#src/database/postgres/open.js'
import { describeRootCause } from '#src/lib/errors.js'
import { build } from '../helpers/build.js'
import { shorten } from '../helpers/clock.js'
import { frozenDatabase, needsPostgres, query, rowsOf } from '../helpers/databases.js'
import { WriteLoad } from '../helpers/load.js'
import { needsPgBouncer, startPgBouncer } from '../helpers/pgbouncer.js'
import { cli } from '../helpers/process.js'
import { FaultProxy } from '../helpers/proxy.js'
import { newDatabase, postgresUrl, TEST_DATABASE_URL } from '../helpers/stores.js'
import t from '../helpers/tap.js'

const SETTINGS = `select current_setting('statement_timeout') as statement,
  current_setting('idle_in_transaction_session_timeout') as idle, current_schema() as schema`
const settingsOf = async (db) => (await sql.raw(SETTINGS).execute(db)).rows[0]
const IGNORED = 'options,statement_timeout,idle_in_transaction_session_timeout'

async function open(t, url, options) {
  const database = await openDatabase(parseDatabaseUrl(url), options)
  t.teardown(() => database.close())
  return database
}

for (const [route, options, start] of [
  ['direct', needsPostgres, async () => (url) => url],
  ['PgBouncer', needsPgBouncer, startPgBouncer],
  [
    'a PgBouncer that drops startup parameters',
    needsPgBouncer,
    (t) => startPgBouncer(t, { ignore_startup_parameters: IGNORED }),
  ],
]) {
  t.test(`${route}: the limits and the schema hold, at no extra round trip`, options, async (t) => {
    const url = await postgresUrl(t)
    const [{ schema }] = await query(url, SETTINGS)
    const proxy = await new FaultProxy().start(t, (await start(t))(url))
    const database = await open(t, proxy.url)
    t.equal(database.isPooled, route !== 'direct')
    const expected = { statement: '2s', idle: '5s', schema }
    t.strictSame(await settingsOf(database.read), expected)
    t.strictSame(await database.write(settingsOf), expected)

    const write = sql`insert into server_settings values (${'name'}, ${"it's"})`
    const read = (db) => db.selectFrom('server_settings').select('value').execute()
    for (const [trips, job, result] of [
      [1, () => database.writeOne(write.compile(database.read)), { numAffectedRows: 1n }],
      [1, () => read(database.read), [{ value: "it's" }]],
      [3, () => database.write(read), [{ value: "it's" }]],
    ]) {
      const before = proxy.roundTrips
      t.has(await job(), result)
      t.equal(proxy.roundTrips - before, trips)
    }
    const patient = await open(t, proxy.url, { patient: true })
    t.has(await settingsOf(patient.read), { statement: '0', schema })
  })

  if (route.includes('drops')) continue
  t.test(
    `${route}: a statement that times out is undone, and frees its lock`,
    options,
    async (t) => {
      const url = await postgresUrl(t)
      const database = await open(t, `${(await start(t))(url)}&statement_timeout=300`)
      const slow = sql`with gone as (delete from change_counter returning id)
      select pg_sleep(${60}) from gone`
      for (const run of [
        () => database.writeOne(slow.compile(database.read)),
        () => database.write((db) => slow.execute(db)),
      ]) {
        t.match(await run().catch(describeRootCause), 'statement timeout')
        const locking = `${url}&lock_timeout=1000`
        t.strictSame(await query(locking, 'select id from change_counter for update'), [{ id: 1 }])
      }
    },
  )

  t.test(`${route}: a migration has no time limit`, options, async (t) => {
    const url = await postgresUrl(t)
    await open(t, url)
    const holder = new pg.Client(url)
    await holder.connect()
    await holder.query('begin; lock table coves_migrations')
    shorten(t, POSTGRES_TIMING, { statementTimeoutMs: 200, queryTimeoutMs: 300 })
    const opening = open(t, `${(await start(t))(url)}&statement_timeout=200`)
    await t.resolves(Promise.all([opening, sleep(1000).then(() => holder.end())]))
  })
}

t.test('two servers and a stranger share one pooled connection', needsPgBouncer, async (t) => {
  const through = await startPgBouncer(t, { default_pool_size: 1 })
  const stranger = () => query(through(TEST_DATABASE_URL), SETTINGS)
  const before = await stranger()
  const urls = [await postgresUrl(t), await postgresUrl(t)]
  const apps = await Promise.all(urls.map((url) => build(t, { DATABASE_URL: through(url) })))
  for (const [index, { server, network, alice }] of apps.entries()) {
    const { did: community } = await server.ok('create', alice, { name: 'gaming' })
    for (let n = 0; n <= index; n++) await server.ok('subscribe', network.user(), { community })
    t.strictSame(await stranger(), before)
  }
  const counts = urls.map((url) => rowsOf(url, 'communities', 'subscriber_count'))
  t.strictSame(await Promise.all(counts), [['1'], ['2']], 'the triggers found their own tables')
})

t.test('a URL with no options is known for pooled too', needsPgBouncer, async (t) => {
  const url = await newDatabase(t)
  t.equal((await open(t, (await startPgBouncer(t))(url))).isPooled, true)
  t.equal((await open(t, url)).isPooled, false)
})

t.test('each spelling of options reaches the server', needsPgBouncer, async (t) => {
  const url = new URL(await postgresUrl(t))
  const schema = url.searchParams.get('options').split('=')[1]
  url.searchParams.set('options', `-c search_path=${schema},\\ public --work-mem=5MB -ca.b=it's`)
  const shown = `select current_setting('search_path') as path,
    current_setting('work_mem') as memory, current_setting('a.b') as custom`
  const database = await open(t, (await startPgBouncer(t))(url))
  t.strictSame((await sql.raw(shown).execute(database.read)).rows, await query(url.href, shown))
})

t.test('copy-database, then writes under load, through PgBouncer', needsPgBouncer, async (t) => {
  const url = (await startPgBouncer(t))(await postgresUrl(t))
  t.has(await cli(t, ['copy-database', frozenDatabase(t), url], {}), { code: 0, stderr: '' })
  const { server, network } = await build(t, { DATABASE_URL: url, REDIS_URL: '' })
  const load = await new WriteLoad().start(t, network, server)
  await load.progress()
  await load.verify(t, server)
  t.strictSame([...load.outcomes], [200])
})
