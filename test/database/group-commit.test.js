import { setTimeout as sleep } from 'node:timers/promises'
import { DatabaseSync } from '@photostructure/sqlite'
import { GroupCommit, SQLITE_TIMING } from '#src/database/sqlite/group-commit.js'
import { build } from '../helpers/build.js'
import { shorten } from '../helpers/clock.js'
import { pathOf } from '../helpers/databases.js'
import { sqliteUrl } from '../helpers/stores.js'
import t from '../helpers/tap.js'

function setUp(t) {
  const sqlite = new DatabaseSync(':memory:')
  t.teardown(() => sqlite.close())
  sqlite.exec(`create table numbers (
    n integer primary key, parent references numbers deferrable initially deferred
  )`)
  const statements = []
  const writes = new GroupCommit({
    exec: (text) => statements.push(text) && sqlite.exec(text),
    get isTransaction() {
      return sqlite.isTransaction
    },
  })
  const insert = async (n, parent = null) =>
    sqlite.prepare('insert into numbers values (?, ?) returning n').get(n, parent).n
  const stored = () => Array.from(sqlite.prepare('select n from numbers').all(), ({ n }) => n)
  return { writes, statements, insert, stored }
}

t.test('the writes of one turn share a commit', async (t) => {
  const { writes, statements, insert } = setUp(t)
  t.strictSame(
    await Promise.all([1, 2, 3].map((n) => writes.enqueueWrite(() => insert(n)))),
    [1, 2, 3],
  )
  t.strictSame(statements, ['begin immediate', 'commit'])
})

t.test('a job that fails is undone, and the rest of its batch holds', async (t) => {
  const { writes, insert, stored } = setUp(t)
  const results = await Promise.allSettled([
    writes.enqueueWrite(() => insert(1)),
    writes.enqueueWrite(() => insert(2).then(() => Promise.reject(new Error('halfway')))),
    writes.enqueueWrite(() => insert(3)),
    writes.enqueueWrite(() => insert(1)),
  ])
  t.match(
    results.map(({ value, reason }) => value ?? reason.message),
    [1, 'halfway', 3, /UNIQUE/],
  )
  t.strictSame(stored(), [1, 3])
})

t.test('a commit that fails acknowledges nothing', async (t) => {
  const { writes, insert, stored } = setUp(t)
  const batch = [writes.enqueueWrite(() => insert(1)), writes.enqueueWrite(() => insert(2, 99))]
  await Promise.all(batch.map((write) => t.rejects(write, { status: 503 })))
  await writes.enqueueWrite(() => insert(3))
  t.strictSame(stored(), [3])
})

t.test('the queue holds 4,096 jobs', async (t) => {
  const { writes, insert, stored } = setUp(t)
  const queued = Array.from({ length: 4096 }, (_, n) => writes.enqueueWrite(() => insert(n)))
  await t.rejects(
    writes.enqueueWrite(() => insert(-1)),
    { status: 503, reason: 'overloaded' },
  )
  await Promise.all(queued)
  await writes.enqueueWrite(() => insert(-2))
  t.equal(stored().length, 4097)
})

t.test("another process's lock", async (t) => {
  const { server, alice, env } = await build(t, { DATABASE_URL: sqliteUrl(t) })
  await server.ok('create', alice, { name: 'first' })
  const other = new DatabaseSync(pathOf(env.DATABASE_URL))
  t.teardown(() => other.close())
  other.exec('begin immediate')

  shorten(t, SQLITE_TIMING, { writeWaitMs: 600 })
  const startedAt = performance.now()
  const write = server.call('create', alice, { name: 'second' })
  const read = sleep(50).then(() => server.call('list'))
  t.has(await Promise.race([write, read]), { status: 200 }, 'reads go on meanwhile')
  t.has(await write, { status: 503, headers: { 'retry-after': '1' } })
  t.ok(performance.now() - startedAt < 6000, 'promptly')

  const waiting = server.call('create', alice, { name: 'second' })
  await sleep(50)
  other.exec('rollback')
  t.has(await waiting, { status: 200 }, 'a short lock is waited for')
})
