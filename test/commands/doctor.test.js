import { openSync, readFileSync, writeSync } from 'node:fs'
import t from 'tap'
import { build, settings } from '../helpers/build.js'
import { frozenDatabase, pathOf, query, rowsOf } from '../helpers/databases.js'
import { WriteLoad } from '../helpers/load.js'
import { freePort, status } from '../helpers/loopback.js'
import { Network } from '../helpers/network.js'
import { cli } from '../helpers/process.js'
import { readPage } from '../helpers/runbook.js'
import { sqliteUrl } from '../helpers/stores.js'

/** The exit code, and by verdict each check's text. */
async function doctor(t, env, ...flags) {
  const { code, stdout } = await cli(t, ['doctor', ...flags], env)
  const report = { code, ok: {}, warn: {}, skip: {}, FAIL: {} }
  for (const line of stdout.trimEnd().split('\n')) {
    const [, verdict, name, text] = /^(\w+) +(\w+) +(.+)$/.exec(line)
    report[verdict][name] = text
  }
  return report
}

function assertFails(t, { code, FAIL }, expected) {
  t.strictSame([code, Object.keys(FAIL)], [1, Object.keys(expected)])
  t.match(FAIL, expected)
}

t.test('beside a busy server, every check in the docs passes', async (t) => {
  const { server, network, env } = await build(t)
  const load = await new WriteLoad().start(t, network, server)
  const documented = readPage('operations').split('| check ')[1].split('\n\n')[0]
  for (const flags of [[], ['--fix']]) {
    const report = await doctor(t, env, ...flags)
    t.strictSame([report.code, report.FAIL, report.skip], [0, {}, {}])
    t.strictSame(Object.keys(report.ok), documented.match(/(?<=`)[a-z]+(?=`)/g))
    t.match(report.warn.settings, 'AUTH_ALLOW_PRIVATE_NETWORK')
    t.notMatch(Object.values(report.ok).join(), 'mended')
  }
  await load.verify(t, server)
  t.strictSame([...load.outcomes], [200])
})

t.test('wrong counts and search words are found, and only --fix mends them', async (t) => {
  const { server, alice, env } = await build(t)
  await server.ok('create', alice, { name: 'gaming', description: 'Chess' })
  await server.ok('subscribe', alice, { community: 'gaming' })
  await query(
    env.DATABASE_URL,
    "update communities set subscriber_count = -1, search_text = replace(search_text, 'chess', 'darts')",
  )
  const before = await rowsOf(env.DATABASE_URL, 'communities')
  assertFails(t, await doctor(t, env), {
    counts: /1 community.+--fix/,
    search: /1 community.+--fix/,
  })
  t.strictSame(await rowsOf(env.DATABASE_URL, 'communities'), before)

  t.match(await doctor(t, env, '--fix'), { code: 0, ok: { counts: /^mended/, search: /^mended/ } })
  t.match((await server.ok('search', alice, { q: 'chess' })).communities, [{ subscriberCount: 1 }])
  t.has(await doctor(t, env), { code: 0 })
})

for (const format of [1, 2]) {
  t.test(`format ${format} is left as it is, until --fix`, async (t) => {
    const DATABASE_URL = frozenDatabase(t, format)
    await query(DATABASE_URL, 'update communities set on_pds = 0')
    const env = await settings(t, await new Network().start(t), { DATABASE_URL })
    const bytes = readFileSync(pathOf(DATABASE_URL))
    const report = await doctor(t, env)
    assertFails(t, report, { format: format === 1 ? /Stop every 0\.1\.0/ : /doctor --fix/ })
    t.equal(report.skip.counts, 'needs format')
    t.ok(readFileSync(pathOf(DATABASE_URL)).equals(bytes))
    t.has(await doctor(t, env, '--fix'), { code: 0 })
    t.has(await doctor(t, env), { code: 0 })
  })
}

t.test('each fault fails its own check, with a cure, and the rest are still made', async (t) => {
  const { env, app } = await build(t)
  await app.close()
  const nowhere = `127.0.0.1:${await freePort()}`
  const directory = async (override) =>
    Object.assign((await new Network().start(t)).plc, { override }).url
  const dated = (seconds, age = 0) =>
    directory((request, response) => {
      response.setHeader('date', new Date(Date.now() + 1000 * seconds).toUTCString())
      return status(404)(request, response.setHeader('age', age))
    })
  const damaged = frozenDatabase(t, 2)
  const [{ rootpage }] = await query(
    damaged,
    "select rootpage from sqlite_schema where name = 'callers'",
  )
  writeSync(openSync(pathOf(damaged), 'r+'), 'x'.repeat(100), (rootpage - 1) * 4096)
  const pds = { PDS_URL: `http://${nowhere}`, ENCRYPTION_KEY: Buffer.alloc(32).toString('base64') }

  for (const [changes, expected] of [
    [{ DATABASE_URL: sqliteUrl(t) }, { database: /no database at.+server's folder/ }],
    [{ DATABASE_URL: damaged }, { database: /damaged.+Restore/ }],
    [{ DATABASE_URL: `postgres://a:hunter2@${nowhere}` }, { database: /ECONNREFUSED.+Check/ }],
    [{ REDIS_URL: `redis://:hunter2@${nowhere}` }, { redis: /ECONNREFUSED.+Check/ }],
    [{ PLC_DIRECTORY_URL: `http://${nowhere}` }, { directory: /Check PLC_DIRECTORY_URL/ }],
    [{ PLC_DIRECTORY_URL: await directory(status(503)) }, { directory: /answered 503\. Check/ }],
    [{ PLC_DIRECTORY_URL: await dated(600) }, { clock: /\d{3} s behind .+NTP/ }],
    [{ PLC_DIRECTORY_URL: await dated(-600) }, { clock: /\d{3} s ahead of .+NTP/ }],
    [{ FIREHOSE_URL: `ws://${nowhere}` }, { stream: /ECONNREFUSED.+Check FIREHOSE_URL/ }],
    [pds, { pds: /Check PDS_URL/ }],
  ]) {
    const report = await doctor(t, { ...env, ...changes })
    assertFails(t, report, expected)
    t.notMatch(JSON.stringify(report), 'hunter2')
  }
  const cached = { PLC_DIRECTORY_URL: await dated(-600, 600) }
  t.has(
    await doctor(t, { ...env, ...cached }),
    { code: 0 },
    "a cache's old answer is no wrong clock",
  )
})
