import { existsSync, readFileSync } from 'node:fs'
import { runCopyDatabaseCommand as copyInProcess } from '#src/commands/copy-database.js'
import { TABLES } from '#src/database/schema.js'
import { OperatorError } from '#src/lib/errors.js'
import { build } from '../helpers/build.js'
import { frozenDatabase, needsPostgres, pathOf, query, rowsOf } from '../helpers/databases.js'
import { assertServesFormat1 } from '../helpers/format-1.js'
import { assertServesFormat2 } from '../helpers/format-2.js'
import { assertServesFormat3 } from '../helpers/format-3.js'
import { cli } from '../helpers/process.js'
import { postgresUrl, sqliteUrl } from '../helpers/stores.js'
import t from '../helpers/tap.js'

const copy = (t, ...args) => cli(t, ['copy-database', ...args], {})

async function assertSameRows(t, from, to) {
  for (const table of Object.keys(TABLES)) {
    t.strictSame(await rowsOf(to, table), await rowsOf(from, table), table)
  }
}

/** A database that a server has started on, and no more. */
async function startedOn(t) {
  const { app, env } = await build(t, { DATABASE_URL: await postgresUrl(t) })
  await app.close()
  return env.DATABASE_URL
}

for (const [format, assertServes] of [
  [1, assertServesFormat1],
  [2, assertServesFormat2],
  [3, assertServesFormat3],
]) {
  t.test(`every table of format ${format} is copied, and then served`, needsPostgres, async (t) => {
    const [from, to] = [frozenDatabase(t, format), await postgresUrl(t)]
    const { code, stdout } = await copy(t, from, to)
    t.equal(code, 0)
    for (const table of Object.keys(TABLES))
      t.match(stdout, RegExp(`^${table}: (\\d) of \\1$`, 'm'))
    t.match(stdout, /\nCopied \d+ rows. Every table's count matches.\n$/)
    await assertSameRows(t, from, to)
    await assertServes(t, to)
  })
}

t.test('tables of several batches, of exactly two, and of no rows', needsPostgres, async (t) => {
  const [from, to] = [frozenDatabase(t), await startedOn(t)]
  const insert = (count, into) =>
    query(from, `with n (i) as (select 1 union select i + 1 from n limit ${count}) insert ${into}`)
  await insert(2500, "into community_categories select 1 + i % 2, 'c' || i from n")
  await insert(1999, "into replay_marks select 'k' || i, i from n")
  await insert(20, "into community_images select 2, i, 'image/png', randomblob(5000) from n")
  await query(from, 'delete from pds_accounts')

  const { code, stdout } = await copy(t, pathOf(from), to)
  t.equal(code, 0)
  t.match(stdout, '\npds_accounts: 0 of 0\n')
  t.equal(stdout.match(/^replay_marks: 2000 of 2000$/gm).length, 1)
  await assertSameRows(t, from, to)
})

t.test('a target with rows is refused, and left as it was', needsPostgres, async (t) => {
  const to = await startedOn(t)
  await query(to, "insert into replay_marks values ('theirs', 1)")
  const secrets = await rowsOf(to, 'server_settings')
  t.has(await copy(t, frozenDatabase(t), to), {
    code: 1,
    stderr: 'the target already has rows in replay_marks; copy into an empty database\n',
  })
  t.strictSame(await rowsOf(to, 'communities'), [])
  t.strictSame(await rowsOf(to, 'server_settings'), secrets)
})

const sabotage = {
  'revocations has 2 rows but 0 arrived; nothing was kept':
    'create rule lose as on insert to revocations do instead nothing',
  'the copy failed: new row for relation "revocations" violates check constraint "never"':
    'alter table revocations add constraint never check (false)',
}
for (const [message, statement] of Object.entries(sabotage)) {
  t.test(message, needsPostgres, async (t) => {
    const to = await startedOn(t)
    await query(to, statement)
    t.has(await copy(t, frozenDatabase(t), to), { code: 1, stderr: `${message}\n` })
    t.strictSame(await rowsOf(to, 'communities'), [])
  })
}

t.test('bad arguments', async (t) => {
  const [ours, absent, foreign] = [frozenDatabase(t), sqliteUrl(t), sqliteUrl(t)]
  await query(foreign, 'create table notes (title text)')
  const foreignBytes = readFileSync(pathOf(foreign))
  const nowhere = 'postgres://coves:hunter2@127.0.0.1:1/coves'
  t.match(await copy(t, ours), { code: 1, stderr: /missing required argument 'to'/ })
  const cases = [
    [[nowhere, ours], /^<to> must be a postgres:\/\/ URL$/],
    [[absent, nowhere], /^<from> must be a SQLite database that coves-appview made$/],
    [[foreign, nowhere], /^<from> must be a SQLite database that coves-appview made$/],
    [[ours, nowhere], /^<to> cannot be opened: connect ECONNREFUSED 127.0.0.1:1\. Check .+$/],
  ]
  for (const [args, message] of cases) {
    t.type(await t.rejects(copyInProcess(...args), { message }), OperatorError)
  }
  t.notOk(existsSync(pathOf(absent)), 'no source is made')
  t.ok(readFileSync(pathOf(foreign)).equals(foreignBytes), 'nor changed')
})
