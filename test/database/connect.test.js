import t from 'tap'
import { build } from '../helpers/build.js'
import { needsPostgres } from '../helpers/databases.js'
import { freePort } from '../helpers/loopback.js'
import { cli } from '../helpers/process.js'
import { FaultProxy } from '../helpers/proxy.js'
import { postgresUrl } from '../helpers/stores.js'

t.test('postgresql:// with sslmode=disable', needsPostgres, async (t) => {
  const url = `${(await postgresUrl(t)).replace(/^postgres:/, 'postgresql:')}&sslmode=disable`
  const { server, alice } = await build(t, { DATABASE_URL: url })
  const { did } = await server.ok('create', alice, { name: 'gaming' })
  t.has(await server.ok('get', alice, { community: did }), { name: 'gaming', subscriberCount: 0 })
})

t.test('a schema that is missing is named as the cause', needsPostgres, async (t) => {
  const env = { DATABASE_URL: `${await postgresUrl(t)}_missing` }
  await t.rejects(build(t, env), { message: 'Create the schema that search_path names' })
})

for (const [setting, scheme] of Object.entries({ DATABASE_URL: 'postgres', REDIS_URL: 'redis' })) {
  for (const state of ['absent', 'hung']) {
    t.test(`${setting} is ${state} at start: one line, without the password`, async (t) => {
      const absent = `${scheme}://coves:hunter2@127.0.0.1:${await freePort()}`
      const proxy = await new FaultProxy().start(t, absent)
      proxy.hang()
      const { code, stdout, stderr } = await cli(t, [], {
        [setting]: state === 'hung' ? proxy.url : absent,
        PORT: '0',
        PLC_DIRECTORY_URL: 'http://127.0.0.1:1',
      })
      t.equal(code, 1)
      t.match(stderr, new RegExp(`^${setting} cannot be opened: .+\n$`))
      t.notMatch(stdout + stderr, 'hunter2')
    })
  }
}
