import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { text } from 'node:stream/consumers'
import { fileURLToPath } from 'node:url'
import { STORE_CHECK_TIMING } from 'coves-appview/dist/plugins/stores.js'
import { sql } from 'kysely'
import { build } from '../helpers/build.js'
import { shorten } from '../helpers/clock.js'
import { needsPostgres, query } from '../helpers/databases.js'
import { download, imageInput } from '../helpers/images.js'
import { eventually, freePort } from '../helpers/loopback.js'
import { photo } from '../helpers/photos.js'
import { withoutTap } from '../helpers/process.js'
import { newDatabase, sqliteUrl, TEST_DATABASE_URL } from '../helpers/stores.js'
import t from '../helpers/tap.js'

/** Asserts that the log and the gauge follow `stopWrites` and `allowWrites`, and that reads go on. */
async function assertOutageShows(t, DATABASE_URL, { stopWrites, allowWrites, detail }) {
  shorten(t, STORE_CHECK_TIMING, { everyMs: 20 })
  const port = await freePort()
  const { server, app, alice } = await build(t, { DATABASE_URL, METRICS_PORT: String(port) })
  const readGauge = async () => {
    const metrics = await (await fetch(`http://127.0.0.1:${port}/metrics`)).text()
    return /coves_store_up\{store="database"\} (\d)/.exec(metrics)[1]
  }
  const lines = () => server.logs.filter(({ store }) => store === 'database')
  let count = 0
  const create = () =>
    server.outcome('create', alice, { name: `name-${count++}`, description: 'x'.repeat(900) })

  await stopWrites(app.database)
  await eventually(async () => (await create()) === 'store_unavailable')
  await eventually(() => lines().length > 0)
  await eventually(async () => (await server.outcome('list')) === 'ok')
  t.has(await server.send('/health'), { status: 200 }, 'a proxy goes on sending reads')
  await t.rejects(
    app.database.checkWritable().then(() => app.database.checkWritable()),
    detail,
  )
  await t.resolves(eventually(async () => (await readGauge()) === '0'))

  await allowWrites(app.database)
  await eventually(async () => (await create()) === 'ok')
  await t.resolves(eventually(async () => (await readGauge()) === '1'))
  const logged = await eventually(() => lines().length % 2 === 0 && lines())
  const outage = [
    { level: 50, msg: /is unavailable/ },
    { level: 30, msg: /is available again/ },
  ]
  // PostgreSQL's sessions are ended one by one, and each can show as a short outage of its own.
  const outages = app.database.dialect === 'sqlite' ? 1 : Math.max(1, logged.length / 2)
  t.equal(logged.length, 2 * outages)
  t.match(logged, Array(outages).fill(outage).flat())
}

t.test('a SQLite file that cannot grow', (t) => {
  const limitPages = (pages) => (database) =>
    sql.raw(`pragma max_page_count = ${pages}`).execute(database.read)
  return assertOutageShows(t, sqliteUrl(t), {
    stopWrites: limitPages(1),
    allowWrites: limitPages(1_000_000),
    detail: { cause: { message: /disk is full/ } },
  })
})

t.test('a thumbnail that cannot be stored is still served', async (t) => {
  const { server, app, alice } = await build(t, { DATABASE_URL: sqliteUrl(t) })
  const avatar = imageInput('avatar', await photo({ width: 480, height: 480, grain: 60 }))
  await server.ok('create', alice, { name: 'photos', ...avatar })
  const { avatarThumb } = await server.ok('get', undefined, { community: 'photos' })
  const readStored = () => app.database.read.selectFrom('image_thumbnails').selectAll().execute()

  // Without its free pages, the file has no room for a thumbnail.
  await sql`vacuum`.execute(app.database.read)
  await sql`pragma max_page_count = 1`.execute(app.database.read)
  t.has(await download(server, avatarThumb), { status: 200 })
  t.equal((await readStored()).length, 0)

  await sql`pragma max_page_count = 1000000`.execute(app.database.read)
  t.has(await download(server, avatarThumb), { status: 200 })
  t.equal((await readStored()).length, 1)
})

t.test('a PostgreSQL database that its provider has made read-only', needsPostgres, async (t) => {
  const url = await newDatabase(t)
  const name = new URL(url).pathname.slice(1)
  const setReadOnly = (value) => async () => {
    await query(
      TEST_DATABASE_URL,
      `alter database ${name} set default_transaction_read_only = ${value}`,
    )
    const sessions = `pg_stat_activity where datname = '${name}'`
    await query(TEST_DATABASE_URL, `select pg_terminate_backend(pid, 5000) from ${sessions}`)
  }
  await assertOutageShows(t, url, {
    stopWrites: setReadOnly('on'),
    allowWrites: setReadOnly('off'),
    detail: { cause: { message: /read-only/ } },
  })
})

t.test('doctor fails when the database cannot take a large write', async (t) => {
  const nearby = { APPVIEW_PUBLIC_URL: 'http://localhost:1', INSTANCE_DID: '' }
  const { app, env } = await build(t, { DATABASE_URL: sqliteUrl(t), ...nearby })
  await app.close()
  // No file of this process may grow beyond 128 KiB, which SQLite meets as it meets a quota.
  const cli = fileURLToPath(import.meta.resolve('#src/cli.js'))
  const limited = ['sh', '-c', 'ulimit -f 256; exec "$@"', 'sh', process.execPath, cli, 'doctor']
  const child = spawn(...withoutTap(limited), { env: { ...env, PATH: process.env.PATH } })
  const [output, [code]] = await Promise.all([text(child.stdout), once(child, 'close')])
  t.equal(code, 1)
  t.match(output, /^FAIL +database +Writes fail: .+the disk that holds \/.+coves\.sqlite/m)
})
