import { spawnSync } from 'node:child_process'
import { chmodSync, readdirSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { loadConfig } from 'coves-appview'
import { withCommandContext } from '#src/commands/command.js'
import { openDatabase } from '#src/database/open.js'
import { needsPostgres, pathOf, query } from '../helpers/databases.js'
import { cli, withoutTap } from '../helpers/process.js'
import { postgresUrl, scratchFolder, sqliteUrl } from '../helpers/stores.js'
import t from '../helpers/tap.js'

const at = (url) => loadConfig({ DATABASE_URL: url })
const write = ({ database }) => database.write((db) => db.deleteFrom('server_settings').execute())

t.test('in the wrong folder a command fails, says why, and makes nothing', async (t) => {
  const cwd = scratchFolder(t)
  writeFileSync(join(cwd, '.env'), 'DATABSE_URL=sqlite:hunter2\n')
  const { code, stdout, stderr } = await cli(t, ['revoke', 'block', 'did:web:a.test'], {}, { cwd })
  t.strictSame([code, stdout, readdirSync(cwd)], [1, '', ['.env']])
  t.match(stderr, /^Warning: DATABSE_URL .+ DATABASE_URL\?\nThere is no database at \/.+\n$/)
  t.notMatch(stderr, 'hunter2')
})

t.test('an empty file is no database either', async (t) => {
  const url = sqliteUrl(t)
  writeFileSync(pathOf(url), '')
  await t.rejects(withCommandContext(at(url), write), { message: 'There is no database' })
  t.strictSame(await query(url, 'select name from sqlite_schema'), [])
})

t.test('nor is PostgreSQL without our tables', needsPostgres, async (t) => {
  const url = await postgresUrl(t)
  await t.rejects(withCommandContext(at(url), write), { message: 'There is no database' })
  t.strictSame(await query(url, 'select from pg_tables where schemaname = current_schema()'), [])
  await (await openDatabase(at(url).database)).close()
  await t.resolves(withCommandContext(at(url), write))
})

t.test('a database that cannot be written is named by its path', async (t) => {
  const url = sqliteUrl(t)
  const path = pathOf(url)
  const inside = join(dirname(path), 'more', 'coves.sqlite')
  await (await openDatabase(at(url).database)).close()
  chmodSync(path, 0o444)
  // Root may write anything.
  const asUser = (job) => {
    if (process.getuid() !== 0) return job()
    process.seteuid(65_534)
    return job().finally(() => process.seteuid(0))
  }
  for (const [folderMode, named, job] of [
    [0o555, inside, () => openDatabase(at(`sqlite:${inside}`).database)],
    [0o555, path, () => openDatabase(at(url).database)],
    [0o777, path, () => openDatabase(at(url).database)],
    [0o777, path, () => withCommandContext(at(url), write)],
  ]) {
    chmodSync(dirname(path), folderMode)
    await t.rejects(asUser(job), { message: named })
  }
})

const needsScript = {
  skip: spawnSync('script', ['--version']).status !== 0 && "install util-linux's script",
}

t.test('confirm asks on a terminal, and only there', needsScript, async (t) => {
  const file = join(scratchFolder(t), 'ask.mjs')
  writeFileSync(
    file,
    `import { requireConfirmationIfInteractive } from '${import.meta.resolve('#src/commands/command.js')}'
    await requireConfirmationIfInteractive('Delete?', { yes: process.argv[2] })
    console.log('went ahead')`,
  )
  const onTerminal = (more = '') => [
    'script',
    '-qc',
    `'${process.execPath}' ${file} ${more}`,
    '/dev/null',
  ]
  for (const [command, input, asks, goesAhead] of [
    [onTerminal(), 'Y\n', true, true],
    [onTerminal(), '\n', true, false],
    [onTerminal(), '\x04', true, false],
    [onTerminal('yes'), '', false, true],
    [[process.execPath, file], 'n\n', false, true],
  ]) {
    const output = spawnSync(...withoutTap(command), { input, timeout: 20_000 }).output.join('')
    t.strictSame([output.includes('[y/N]'), output.includes('went ahead')], [asks, goesAhead])
  }
})
