import { build, settings } from '../helpers/build.js'
import { DIALECTS, needsBoth } from '../helpers/databases.js'
import { WriteLoad } from '../helpers/load.js'
import { Network } from '../helpers/network.js'
import { spawnServer } from '../helpers/process.js'
import { TEST_REDIS_URL } from '../helpers/stores.js'
import t from '../helpers/tap.js'

for (const [dialect, options, emptyDatabase] of DIALECTS) {
  t.test(`${dialect}: kill -9 under write load, then a restart`, options, async (t) => {
    const network = await new Network().start(t)
    const env = await settings(t, network, { DATABASE_URL: await emptyDatabase(t), REDIS_URL: '' })
    const victim = await spawnServer(t, env)
    const load = await new WriteLoad().start(t, network, victim.server)
    await load.progress()

    t.equal(await victim.stop('SIGKILL'), 'SIGKILL')
    await load.stop()
    t.strictSame([...load.outcomes], [200, 'lost'])
    await load.verify(t, (await build(t, env, { network })).server)
  })
}

t.test('kill -9 of one replica does not disturb the other', needsBoth, async (t) => {
  const { server, network, env } = await build(t, { REDIS_URL: TEST_REDIS_URL })
  const victim = await spawnServer(t, env)
  const load = await new WriteLoad().start(t, network, victim.server, server)

  await victim.stop('SIGKILL')
  await load.progress()
  await load.verify(t, server)
  t.strictSame([...load.outcomes], [200, 'lost'])
})
