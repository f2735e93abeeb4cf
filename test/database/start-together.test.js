import { setTimeout as sleep } from 'node:timers/promises'
import { DatabaseSync } from '@photostructure/sqlite'
import { parseDatabaseUrl } from '#src/config/parsers.js'
import { openDatabase } from '#src/database/open.js'
import { settings } from '../helpers/build.js'
import { DIALECTS, needsPostgres, pathOf, rowsOf } from '../helpers/databases.js'
import { Network } from '../helpers/network.js'
import { spawnServer } from '../helpers/process.js'
import { postgresUrl, sqliteUrl } from '../helpers/stores.js'
import t from '../helpers/tap.js'

const FORMATS = ['001-initial', '002-network', '003-resync', '004-upkeep']

for (const [dialect, options, emptyDatabase] of DIALECTS) {
  t.test(`${dialect}: two processes start together on an empty database`, options, async (t) => {
    const network = await new Network().start(t)
    const env = await settings(t, network, { DATABASE_URL: await emptyDatabase(t) })
    const [a, b] = await Promise.all([spawnServer(t, env), spawnServer(t, env)])

    const { did } = await a.server.ok('create', network.user(), { name: 'gaming' })
    await b.server.ok('subscribe', network.user(), { community: did })
    t.has(await a.server.ok('get', undefined, { community: did }), { subscriberCount: 1 })
  })
}

t.test(
  'PostgreSQL: of six that open it at the same moment, one migrates',
  needsPostgres,
  async (t) => {
    const url = await postgresUrl(t)
    const opened = await Promise.all(
      Array.from({ length: 6 }, () => openDatabase(parseDatabaseUrl(url))),
    )
    await Promise.all(opened.map((database) => database.close()))
    t.strictSame(await rowsOf(url, 'coves_migrations', 'name'), FORMATS)
  },
)

t.test('SQLite: of two that both found it empty, one migrates', async (t) => {
  const url = sqliteUrl(t)
  const opened = await Promise.all([1, 2].map(() => openDatabase(parseDatabaseUrl(url))))
  await Promise.all(opened.map((database) => database.close()))
  t.strictSame(await rowsOf(url, 'coves_migrations', 'name'), FORMATS)
})

t.test('SQLite: a start waits for one that is setting the journal mode', async (t) => {
  const url = sqliteUrl(t)
  const other = new DatabaseSync(pathOf(url))
  other.exec('begin immediate')
  const [database] = await Promise.all([
    openDatabase(parseDatabaseUrl(url)),
    sleep(300).then(() => other.close()),
  ])
  await database.close()
  t.strictSame(await rowsOf(url, 'pragma_journal_mode'), ['wal'])
})
