import { DatabaseSync } from '@photostructure/sqlite'
import { CompiledQuery, DummyDriver, Kysely, PostgresAdapter, PostgresQueryCompiler } from 'kysely'
import pg from 'pg'
import {
  runSubscriptionBackfillsAndPurges,
  softDeleteRemoteCommunity,
} from '#src/communities/profile/removal.js'
import { countWrongSubscriberCounts } from '#src/communities/subscriptions/counts.js'
import { initial } from '#src/database/migrations/001-initial.js'
import { openDatabase } from '#src/database/open.js'
import { build } from '../helpers/build.js'
import { fakeClock, MINUTE } from '../helpers/clock.js'
import { addRecords, countOf } from '../helpers/crowd.js'
import {
  frozenDatabase,
  frozenPostgres,
  needsPostgres,
  pathOf,
  query,
  readFixture,
  rowsOf,
} from '../helpers/databases.js'
import { assertServesFormat1 } from '../helpers/format-1.js'
import { assertServesFormat2 } from '../helpers/format-2.js'
import { assertServesFormat3 } from '../helpers/format-3.js'
import { eventually } from '../helpers/loopback.js'
import { cli } from '../helpers/process.js'
import { postgresUrl } from '../helpers/stores.js'
import t from '../helpers/tap.js'

const TABLES = [
  'coves_migrations',
  'communities',
  'community_categories',
  'community_images',
  'subscriptions',
  'pds_accounts',
  'replay_marks',
  'revocations',
  'server_settings',
]

/** The rows of a format-1 SQLite database, in PostgreSQL tables that the released migration made. */
async function inPostgres(t, sqliteUrl) {
  const url = await postgresUrl(t)
  const client = new pg.Client(url)
  await client.connect()
  const driver = new DummyDriver()
  driver.acquireConnection = async () => ({ executeQuery: ({ sql }) => client.query(sql) })
  const dialect = {
    createDriver: () => driver,
    createAdapter: () => new PostgresAdapter(),
    createQueryCompiler: () => new PostgresQueryCompiler(),
  }
  await initial('postgres').up(new Kysely({ dialect }))
  await client.query(
    'create table coves_migrations (name text primary key, timestamp text not null)',
  )
  for (const table of TABLES) {
    for (const row of await query(sqliteUrl, `select * from ${table}`)) {
      const values = Object.values(row)
      await client.query(
        `insert into ${table} values (${values.map((_, i) => `$${i + 1}`)})`,
        values,
      )
    }
  }
  await client.query(
    "select setval(pg_get_serial_sequence('communities', 'id'), max(id)) from communities",
  )
  await client.end()
  return url
}

/** The frozen rows, and three more communities. The last one's date is before its elder's. */
async function largerDatabase(t) {
  const url = frozenDatabase(t)
  for (const [id, name, second] of [
    [3, 'askscience', 27],
    [4, 'birds', 29],
    [5, 'chess', 28],
  ]) {
    await query(
      url,
      `insert into communities select ${id}, 'did:web:c-${name}.coves.test', 'c-${name}.coves.test',
        '${name}', created_by, 0, cid, 1, 'public', null, 0, active_at + ${id},
        json_set(record, '$.visibility', 'public', '$.name', '${name}', '$.createdAt', '2026-12-21T12:01:${second}.000Z'), '${name}'
      from communities where id = 2`,
    )
  }
  await query(url, "update subscriptions set publication = 'done'")
  return url
}

const ENGINES = [
  ['SQLite', {}, (_t, url) => url],
  ['PostgreSQL', needsPostgres, inPostgres],
]

for (const [engine, options, moved] of ENGINES) {
  t.test(`${engine}: format 1 is served whole`, options, async (t) => {
    await assertServesFormat1(t, await moved(t, frozenDatabase(t)))
  })

  t.test(
    `${engine}: format 1's cursors go on, and its words are indexed anew`,
    options,
    async (t) => {
      const DATABASE_URL = await moved(t, await largerDatabase(t))
      const { server, network } = await build(t, { DATABASE_URL, REDIS_URL: '' })
      const names = async (method, input, position) => {
        const cursor = position && Buffer.from(position).toString('base64url')
        const { communities } = await server.ok(method, undefined, { ...input, cursor })
        return communities.map(({ name }) => name).join(' ')
      }
      t.equal(await names('list', { sort: 'new' }, 'new 5'), 'birds askscience Gaming')
      t.equal(await names('list', { sort: 'alphabetical' }, 'alphabetical birds'), 'chess Gaming')
      t.equal(
        await names('list', { sort: 'active' }, 'active 1797854485858005 5'),
        'birds askscience',
      )
      t.equal(await names('list', {}, 'popular 1 1797854485869000 1'), 'chess birds askscience')
      t.equal(await names('search', { q: 'b' }, 'popular 1 1797854485869000 1'), 'birds')
      t.equal(await names('search', { q: 'science' }), 'askscience')

      const subscriber = network.user({ did: `did:plc:${'b'.repeat(24)}` })
      t.match(
        (await server.ok('unsubscribe', subscriber, { community: 'gaming' })).uri,
        /3n56iiztvj22i$/,
      )
      t.has(await server.ok('get', undefined, { community: 'gaming' }), { subscriberCount: 0 })
    },
  )
}

t.test('SQLite: what a deletion by hand left behind is cleared', async (t) => {
  const DATABASE_URL = frozenDatabase(t)
  const shell = new DatabaseSync(pathOf(DATABASE_URL), { enableForeignKeyConstraints: false })
  shell.exec('delete from communities')
  shell.close()
  const { server, network, alice } = await build(t, { DATABASE_URL, REDIS_URL: '' })
  await server.ok('create', alice, { name: 'next' })
  const subscriber = network.user({ did: `did:plc:${'b'.repeat(24)}` })
  t.strictSame((await server.ok('get', subscriber, { community: 'next' })).viewer, {
    subscribed: false,
  })
  t.strictSame(await server.ok('search', undefined, { q: 'speedruns' }), { communities: [] })
})

for (const format of [2, 3]) {
  t.test(
    `PostgreSQL: format ${format} is upgraded beside writers who lock in either order`,
    needsPostgres,
    async (t) => {
      const DATABASE_URL = await frozenPostgres(t, format)
      const write = 'update subscriptions set revision = revision'
      let isUpgraded = false
      const writers = [
        write,
        `select from change_counter for update; select pg_sleep(0.02); ${write}`,
        'update communities set revision = revision; select pg_sleep(0.02); delete from callers',
        'delete from rereads; select pg_sleep(0.02); update communities set revision = revision',
      ].map(async (statements) => {
        const client = new pg.Client(DATABASE_URL)
        await client.connect()
        let written = 0
        while (!isUpgraded)
          written += await client.query(statements).then(
            () => 1,
            () => 0,
          )
        await client.end()
        return written
      })
      const { server } = await build(t, { DATABASE_URL, REDIS_URL: '' }).finally(() => {
        isUpgraded = true
      })
      t.ok((await Promise.all(writers)).every(Boolean))
      t.has(await server.ok('get', undefined, { community: 'gaming' }), { subscriberCount: 1 })
    },
  )
}

const SECRET = 'did:web:c-secret.coves.test'

for (const [dialect, options, frozen] of [
  ['sqlite', {}, frozenDatabase],
  ['postgres', needsPostgres, frozenPostgres],
]) {
  async function upgraded(t, DATABASE_URL) {
    const built = await build(t, { DATABASE_URL, REDIS_URL: '' })
    const creator = built.network.user({ did: `did:plc:${'a'.repeat(24)}` })
    const countAt = async (community) =>
      (await built.server.call('get', creator, { community })).body.subscriberCount
    const openSecret = () =>
      built.server.ok('update', creator, { community: SECRET, visibility: 'public' })
    return { ...built, countAt, openSecret }
  }

  t.test(`${dialect}: format 2 is served whole`, options, async (t) => {
    await assertServesFormat2(t, await frozen(t, 2))
  })

  t.test(`${dialect}: format 3 is served whole`, options, async (t) => {
    await assertServesFormat3(t, await frozen(t, 3))
  })

  t.test(`${dialect}: the upgrade mends counts, and finds those who wait`, options, async (t) => {
    const url = await frozen(t, 2)
    await query(url, "update communities set subscriber_count = 2 where name_key = 'gaming'")
    await query(url, 'update communities set subscriber_count = -1 where remote = 1')
    await addRecords(url, SECRET, 3)
    const { countAt, openSecret } = await upgraded(t, url)
    t.strictSame(
      await Promise.all(['gaming', 'birding@other.test', SECRET].map(countAt)),
      [1, 1, 0],
    )
    await openSecret()
    t.equal(await countAt(SECRET), 3)
  })

  // The fixture holds what release 0.2.0 sent to a database of format 2, while it followed a stream:
  // each call is a statement's number and its parameters. It made `fresh`, indexed `away`, counted
  // subscribers in and out, stored a stranger's record for `secret`, deleted `gaming`, and failed to
  // find the DID of `birding`. Last, the profile of `away` was written anew.
  t.test(
    `${dialect}: a replica of 0.2.0 writes nothing wrong under today's format`,
    options,
    async (t) => {
      const { statements, writes, returns } = JSON.parse(
        readFixture(`replica-0.2.0.${dialect}.json`),
      )
      const url = await frozen(t, 2)
      for (const table of ['rereads', 'repo_listings']) await query(url, `delete from ${table}`)
      const { server, app, countAt, openSecret } = await upgraded(t, url)
      const replay = (calls) =>
        app.database.writeExclusive(async (db) => {
          for (const [index, ...parameters] of calls) {
            await db.executeQuery(CompiledQuery.raw(statements[index], parameters))
          }
        })
      const names = async (method, input) =>
        (await server.ok(method, undefined, input)).communities.map(({ name }) => name)

      await replay(writes)
      const counts = await Promise.all(['fresh', 'away@other.test', SECRET, 'gaming'].map(countAt))
      t.strictSame(counts, [4, 2, 0, undefined])
      t.strictSame(await names('list', { sort: 'alphabetical' }), ['away', 'fresh'])
      t.strictSame(await names('list', { category: 'crafts', language: 'de' }), ['fresh'])
      t.strictSame(await names('search', { q: 'paper lantern' }), ['fresh'])
      t.equal(
        await countOf(url, 'subscriptions where community_id = 4'),
        2,
        'birding is only hidden',
      )
      await openSecret()
      t.equal(await countAt(SECRET), 1, "the stranger's record counts once it is open")

      const { did } = await server.ok('get', undefined, { community: 'away@other.test' })
      await app.database.writeExclusive((db) => softDeleteRemoteCommunity(db, did))
      await replay(returns)
      fakeClock(t).tick(31 * 24 * 60 * MINUTE)
      await runSubscriptionBackfillsAndPurges(app.database)
      t.equal(await countAt(did), 2, 'a community that it saw return is not purged')
      t.equal(await countOf(url, 'communities where id = 4'), 0, 'one that it saw leave is')
      t.equal(await countWrongSubscriberCounts(app.database), 0)
    },
  )
}

const formatOf = async (url) => (await rowsOf(url, 'coves_migrations', 'name')).at(-1)

for (const [engine, options, moved] of ENGINES) {
  t.test(
    `${engine}: no command upgrades format 1 where 0.1.0 may be running`,
    options,
    async (t) => {
      const DATABASE_URL = await moved(t, frozenDatabase(t))
      const env = {
        DATABASE_URL,
        PLC_DIRECTORY_URL: 'http://127.0.0.1:1',
        APPVIEW_PUBLIC_URL: 'http://localhost:1',
      }
      // As an idle server does: it holds a SQLite file open, and no connection to PostgreSQL.
      if (engine === 'SQLite') {
        const idle = new DatabaseSync(pathOf(DATABASE_URL))
        t.teardown(() => idle.close())
        idle.exec('pragma journal_mode = wal; select * from communities')
      }
      const copying =
        engine === 'SQLite'
          ? [DATABASE_URL, 'postgres://127.0.0.1:1']
          : [frozenDatabase(t), DATABASE_URL]
      const commands = [
        ['community', 'list'],
        ['doctor', '--fix'],
        ['copy-database', ...copying],
      ]
      for (const { code, stdout, stderr } of await Promise.all(
        commands.map((args) => cli(t, args, env)),
      )) {
        t.equal(code, 1)
        t.match(
          stdout + stderr,
          /spoil the writes of a running 0\.1\.0 server.+nothing was changed/,
        )
      }
      t.equal(await formatOf(DATABASE_URL), '001-initial')

      const { server } = await build(t, { DATABASE_URL, REDIS_URL: '' })
      t.match(
        server.logs.filter(({ msg }) => /^upgrading(?!.*step)/.test(msg)),
        ['002-network', '003-resync', '004-upkeep']
          .flatMap((format) => [`${format}$`, `${format}: done in`])
          .map((pattern) => ({ msg: new RegExp(pattern) })),
        'the server does, and says so',
      )
    },
  )
}

t.test('SQLite: a command that is alone upgrades format 1, and then shares the file', async (t) => {
  const url = frozenDatabase(t)
  const database = await openDatabase({ dialect: 'sqlite', path: pathOf(url) }, { mustExist: true })
  t.teardown(() => database.close())
  t.notMatch(await formatOf(url), '001')
  await query(url, 'delete from revocations')
})

t.test(
  'PostgreSQL: a slow upgrade logs its progress, and so does who waits',
  needsPostgres,
  async (t) => {
    const url = await inPostgres(t, frozenDatabase(t))
    const holder = new pg.Client(url)
    await holder.connect()
    await holder.query('begin; lock table subscriptions')
    const lines = []
    const options = { upgrade: 'always', onProgress: (line) => lines.push(line) }
    const opening = [1, 2].map(() => openDatabase({ dialect: 'postgres', url }, options))
    const hasBoth = () => /step 1, \d/.test(lines) && /waiting for another process/.test(lines)
    await t.resolves(eventually(hasBoth, 20_000).finally(() => holder.end()))
    for (const database of await Promise.all(opening)) await database.close()
  },
)
