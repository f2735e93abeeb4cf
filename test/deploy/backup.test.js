import { spawnSync } from 'node:child_process'
import { openSync, readdirSync, readFileSync, statSync, writeFileSync, writeSync } from 'node:fs'
import { join, resolve } from 'node:path'
import { loadConfig } from 'coves-appview'
import { backUpSqliteDatabase } from '#src/commands/backup.js'
import { OperatorError } from '#src/lib/errors.js'
import { build, settings } from '../helpers/build.js'
import { frozenDatabase, needsPostgres, pathOf, query, rowsOf } from '../helpers/databases.js'
import { imageInput, png } from '../helpers/images.js'
import { WriteLoad } from '../helpers/load.js'
import { Network } from '../helpers/network.js'
import { cli, spawnServer } from '../helpers/process.js'
import { readPage, runDocumented } from '../helpers/runbook.js'
import { sized } from '../helpers/size.js'
import { newDatabase, queryPostgres, scratchFolder, sqliteUrl } from '../helpers/stores.js'
import t from '../helpers/tap.js'

const lacks = (program) => spawnSync(program, ['--version']).error && `install ${program}`

/** Backs up a running server, lets it write more and crash, and serves what was restored. */
async function assertRestores(t, { url, backUp, restore }) {
  const [network, cwd] = [await new Network().start(t), scratchFolder(t)]
  const start = async (DATABASE_URL) =>
    spawnServer(t, await settings(t, network, { DATABASE_URL, REDIS_URL: '' }), { cwd })
  const [alice, bob] = [network.user(), network.user()]
  const first = await start(url)
  const input = { name: 'gaming', description: 'Chess', ...imageInput('avatar', png(7)) }
  const { did: community } = await first.server.ok('create', alice, input)
  await first.server.ok('subscribe', bob, { community })
  const before = await first.server.ok('get', bob, { community })

  await backUp(cwd)
  await first.server.ok('create', alice, { name: 'later' })
  await first.stop('SIGKILL')

  const DATABASE_URL = (await restore(cwd)) || `sqlite:${cwd}/data/coves.sqlite`
  const { server } = await build(t, { DATABASE_URL, REDIS_URL: '' }, { network })
  t.strictSame(await server.ok('get', bob, { community }), before)
  const { pathname, search } = new URL(before.avatar)
  t.strictSame((await server.send(pathname + search)).body, png(7))
  t.match((await server.ok('search', undefined, { q: 'chess' })).communities, [{ name: 'gaming' }])
  t.has(await server.call('create', alice, { name: 'later' }), { status: 200 })
  await server.ok('subscribe', alice, { community })
  t.has(await server.ok('get', bob, { community }), { subscriberCount: 2 }, 'triggers count on')
}

t.test('SQLite', (t) =>
  assertRestores(t, {
    url: '',
    backUp: (cwd) => runDocumented('coves-appview backup', cwd),
    async restore(cwd) {
      await runDocumented('cp coves-backup', cwd)
      return ''
    },
  }),
)

for (const schema of ['public', 'coves']) {
  t.test(
    `PostgreSQL, in ${schema}`,
    { skip: needsPostgres.skip || lacks('pg_dump') },
    async (t) => {
      const search = schema === 'public' ? '' : /\?options=\S+/.exec(readPage('deployment'))[0]
      const [url, restored] = [await newDatabase(t), await newDatabase(t)].map((base) =>
        base.includes('?') ? base + search.replace('?', '&') : base + search,
      )
      await queryPostgres(url, `create schema if not exists ${schema}`)
      await assertRestores(t, {
        url,
        backUp: (cwd) => runDocumented('pg_dump', cwd, { DATABASE_URL: url }),
        async restore(cwd) {
          await runDocumented('pg_restore', cwd, { DATABASE_URL: restored })
          return restored
        },
      })
      const place = "select schemaname from pg_tables where tablename = 'communities'"
      t.strictSame(await queryPostgres(restored, place), [{ schemaname: schema }])
    },
  )
}

t.test('a large copy under steady writes is one moment, and is served', async (t) => {
  const megabytes = sized(20, 100)
  const { server, network, env } = await build(t, { DATABASE_URL: sqliteUrl(t), REDIS_URL: '' })
  await query(
    env.DATABASE_URL,
    `create table ballast as
      with n (i) as (select 1 union select i + 1 from n limit ${megabytes}) select randomblob(1000000) from n`,
  )
  const load = await new WriteLoad().start(t, network, server)
  const before = load.acknowledged.filter(({ method }) => method === 'create')
  const [copy, writes] = [sqliteUrl(t), load.acknowledged.length]
  const stdout = new RegExp(`\\(${megabytes / 10}\\d\\.\\d MB\\)\\.\n$`)
  t.match(await cli(t, ['backup', pathOf(copy)], env), { code: 0, stdout })
  t.ok(load.acknowledged.length > writes, 'the server went on writing')
  await load.stop()
  t.strictSame([...load.outcomes], [200])
  t.strictSame(readdirSync(join(pathOf(copy), '..')), ['coves.sqlite'])
  t.equal(statSync(pathOf(copy)).mode & 0o777, 0o600)

  const restored = await build(t, { ...env, DATABASE_URL: copy }, { network })
  for (const { input } of before)
    await restored.server.ok('get', undefined, { community: input.name })
  t.strictSame(
    await rowsOf(copy, 'communities', 'sum(subscriber_count)'),
    await rowsOf(copy, 'subscriptions where active = 1', 'count(*)'),
  )
})

t.test('backup upgrades nothing, overwrites nothing, and leaves no half file', async (t) => {
  const [url, damaged, foreign] = [frozenDatabase(t), frozenDatabase(t), sqliteUrl(t)]
  const cwd = scratchFolder(t)
  const bytes = readFileSync(pathOf(url))
  const first = await cli(t, ['backup', "it's ä copy?"], { DATABASE_URL: url }, { cwd })
  t.has(first, { code: 0, stderr: '' })
  t.strictSame(await rowsOf(`sqlite:${cwd}/it's ä copy?`, 'coves_migrations', 'name'), [
    '001-initial',
  ])

  writeFileSync(join(cwd, 'mine'), 'mine')
  await query(foreign, 'create table notes (title text)')
  const [{ rootpage }] = await query(
    damaged,
    "select rootpage from sqlite_schema where name = 'communities'",
  )
  writeSync(openSync(pathOf(damaged), 'r+'), 'x'.repeat(100), (rootpage - 1) * 4096)
  t.capture(console, 'log')
  for (const [[file, DATABASE_URL = url], message] of [
    [['mine'], /mine exists/],
    [[pathOf(url)], /exists/],
    [[`${pathOf(url)}-wal`], /exists|belongs to the database/],
    [['no/folder'], /was not copied .+ENOENT/],
    [['new', sqliteUrl(t)], /^There is no database at/],
    [['new', foreign], /^There is no database in/],
    [['new', damaged], /was not copied .+(damaged|malformed)/],
  ]) {
    const copying = backUpSqliteDatabase(loadConfig({ DATABASE_URL }), resolve(cwd, file))
    t.type(await t.rejects(copying, { message }), OperatorError)
  }
  t.strictSame(readdirSync(cwd).sort(), ["it's ä copy?", 'mine'])
  t.equal(readFileSync(join(cwd, 'mine'), 'utf8'), 'mine')
  t.ok(readFileSync(pathOf(url)).equals(bytes))
})

t.test("on PostgreSQL, backup prints the docs' pg_dump line, and no password", async (t) => {
  const env = { DATABASE_URL: 'postgres://coves:hunter2@127.0.0.1:1/coves' }
  const { code, stdout, stderr } = await cli(t, ['backup', 'coves.dump'], env)
  t.equal(code, 1)
  t.match(stdout, /^pg_dump /)
  t.ok(readPage('backups').includes(stdout))
  t.notMatch(stderr, 'hunter2')
})
