import { execFileSync, spawnSync } from 'node:child_process'
import { randomBytes } from 'node:crypto'
import { readFileSync } from 'node:fs'
import t from 'tap'
import { settings } from '../helpers/build.js'
import { needsPostgres } from '../helpers/databases.js'
import { imageInput, png } from '../helpers/images.js'
import { Network } from '../helpers/network.js'
import { spawnServer } from '../helpers/process.js'
import { queryPostgres, scratchFolder, TEST_DATABASE_URL } from '../helpers/stores.js'

const page = readFileSync(new URL('../../docs/deployment.md', import.meta.url), 'utf8')
const blocks = [...page.matchAll(/```sh\n(.+?)```/gs)].map(([, script]) => script)
const lacks = (program) => spawnSync(program, ['--version']).error && `install ${program}`

/** Runs the one block of the deployment page that holds these words. */
function runDocumented(words, cwd, DATABASE_URL = '') {
  const [script, another] = blocks.filter((block) => block.includes(words))
  if (!script || another) throw new Error(`not one block with ${words}`)
  execFileSync('sh', ['-ec', script], { cwd, env: { ...process.env, DATABASE_URL } })
}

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

  backUp(cwd)
  await first.server.ok('create', alice, { name: 'later' })
  await first.stop('SIGKILL')

  const { server } = await start(await restore(cwd))
  t.strictSame(await server.ok('get', bob, { community }), before)
  const { pathname, search } = new URL(before.avatar)
  t.strictSame((await server.send(pathname + search)).body, png(7))
  t.match((await server.ok('search', undefined, { q: 'chess' })).communities, [{ name: 'gaming' }])
  t.has(await server.call('create', alice, { name: 'later' }), { status: 200 })
  await server.ok('subscribe', alice, { community })
  t.has(await server.ok('get', bob, { community }), { subscriberCount: 2 }, 'triggers count on')
}

t.test('SQLite', { skip: lacks('sqlite3') }, (t) =>
  assertRestores(t, {
    url: '',
    backUp: (cwd) => runDocumented('.backup', cwd),
    restore(cwd) {
      runDocumented('cp coves-backup', cwd)
      return ''
    },
  }),
)

/** A database of its own, since a dump takes in every schema. */
async function newDatabase(t) {
  const name = `coves_test_${randomBytes(6).toString('hex')}`
  await queryPostgres(TEST_DATABASE_URL, `create database ${name}`)
  t.teardown(() => queryPostgres(TEST_DATABASE_URL, `drop database ${name} with (force)`))
  return Object.assign(new URL(TEST_DATABASE_URL), { pathname: name }).href
}

for (const schema of ['public', 'coves']) {
  t.test(
    `PostgreSQL, in ${schema}`,
    { skip: needsPostgres.skip || lacks('pg_dump') },
    async (t) => {
      const search = schema === 'public' ? '' : /\?options=\S+/.exec(page)[0]
      const [url, restored] = [await newDatabase(t), await newDatabase(t)].map((base) =>
        base.includes('?') ? base + search.replace('?', '&') : base + search,
      )
      await queryPostgres(url, `create schema if not exists ${schema}`)
      await assertRestores(t, {
        url,
        backUp: (cwd) => runDocumented('pg_dump', cwd, url),
        restore(cwd) {
          runDocumented('pg_restore', cwd, restored)
          return restored
        },
      })
      const place = "select schemaname from pg_tables where tablename = 'communities'"
      t.strictSame(await queryPostgres(restored, place), [{ schemaname: schema }])
    },
  )
}
