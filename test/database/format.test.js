import { readFileSync, writeFileSync } from 'node:fs'
import { parseDatabaseUrl } from '#src/config/parsers.js'
import { openDatabase } from '#src/database/open.js'
import { build, settings } from '../helpers/build.js'
import { DIALECTS, needsPostgres, pathOf, query, rowsOf } from '../helpers/databases.js'
import { eventually } from '../helpers/loopback.js'
import { Network } from '../helpers/network.js'
import { cli, spawnServer } from '../helpers/process.js'
import { postgresUrl, sqliteUrl } from '../helpers/stores.js'
import t from '../helpers/tap.js'

/** A SQLite file's bytes, or a schema's relations and the row versions of one table. */
async function stateOf(url, table) {
  if (url.startsWith('sqlite:')) return readFileSync(pathOf(url)).toString('base64')
  const own = 'pg_class where relnamespace = current_schema()::regnamespace'
  return [await rowsOf(url, own, 'relname, relnatts'), await rowsOf(url, table, 'xmin, *')]
}

async function assertRefused(t, url, table, message) {
  const before = await stateOf(url, table)
  const env = { DATABASE_URL: url, PORT: '0', PLC_DIRECTORY_URL: 'http://127.0.0.1:1' }
  t.strictSame(await cli(t, [], env), { code: 1, stdout: '', stderr: `DATABASE_URL ${message}\n` })
  t.ok(String(await stateOf(url, table)) === String(before), 'left untouched')
}

for (const [dialect, options, emptyDatabase] of DIALECTS) {
  t.test(`${dialect}: a newer format is refused`, options, async (t) => {
    const url = await emptyDatabase(t)
    await (await openDatabase(parseDatabaseUrl(url))).close()
    await query(url, "insert into coves_migrations values ('999-future', '2099-01-01')")
    // Otherwise a late checkpoint of this test's own writes could change the file.
    if (dialect === 'SQLite') await query(url, 'pragma wal_checkpoint(truncate)')
    const message =
      'names a database from a newer release (format 999-future); upgrade coves-appview'
    await assertRefused(t, url, 'coves_migrations', message)
  })

  t.test(`${dialect}: another application's table of our name is refused`, options, async (t) => {
    const url = await emptyDatabase(t)
    await query(url, 'create table Communities (title text)')
    await query(url, "insert into communities values ('theirs')")
    const message =
      "names a database with another application's tables (communities); use an empty one"
    await assertRefused(t, url, 'communities', message)
  })

  t.test(`${dialect}: tables of other names are left alone`, options, async (t) => {
    const url = await emptyDatabase(t)
    await query(url, "create table notes as select 'theirs' as title")
    await (await openDatabase(parseDatabaseUrl(url))).close()
    t.strictSame(await rowsOf(url, 'notes'), ['theirs'])
    t.strictSame(await rowsOf(url, 'communities'), [])
  })

  t.test(`${dialect}: a migration that fails halfway leaves no table`, options, async (t) => {
    const url = await emptyDatabase(t)
    await query(url, 'create table revocations_expiry (title text)')
    await t.rejects(
      openDatabase(parseDatabaseUrl(url)),
      /^DATABASE_URL cannot .*revocations_expiry/,
    )
    for (const table of ['communities', 'coves_migrations']) {
      await t.rejects(rowsOf(url, table), /no such table|does not exist/)
    }
  })
}

t.test('a file that is not a database is refused', async (t) => {
  const url = sqliteUrl(t)
  writeFileSync(pathOf(url), 'Not a database.\n'.repeat(100))
  await assertRefused(t, url, '', 'cannot be opened: file is not a database')
})

t.test('a migration ignores schemas that come and go beside it', needsPostgres, async (t) => {
  const url = await postgresUrl(t)
  const [{ name }] = await query(url, "select current_schema() || '_other' as name")
  const tables = [...'abcdefgh'].map((table) => `create table ${table} (id serial, note text)`)
  let done = false
  const neighbour = (async () => {
    for (let round = 0; round < 200 && !done; round++) {
      await query(url, `create schema ${name} ${tables.join(' ')}`)
      await query(url, `drop schema ${name} cascade`)
    }
  })()
  for (let round = 0; round < 8; round++) {
    const opening = openDatabase(parseDatabaseUrl(await postgresUrl(t)))
    await t.resolves(opening.then((database) => database.close()))
  }
  done = true
  await neighbour
})

for (const [dialect, options, emptyDatabase] of DIALECTS) {
  t.test(`${dialect}: servers stop once the format has moved past theirs`, options, async (t) => {
    const network = await new Network().start(t)
    const env = await settings(t, network, { DATABASE_URL: await emptyDatabase(t) })
    const run = await spawnServer(t, { ...env, SHUTDOWN_DELAY_MS: '60000' })
    const embedded = await build(t, env, { network })
    await query(
      env.DATABASE_URL,
      "insert into coves_migrations values ('999-future', '2099-01-01')",
    )

    t.equal(await run.exited, 1)
    const why = /from a newer release \(format 999-future\); upgrade/
    t.match(run, { stdout: why, stderr: why })
    await eventually(() => !embedded.app.server.listening)
    t.match(embedded.server.logs.at(-1), { level: 60, msg: why })
  })
}
