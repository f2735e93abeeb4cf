import { readFileSync } from 'node:fs'
import auth from 'coves-appview/auth'
import { startTestNetwork } from 'coves-appview/testing'
import Fastify from 'fastify'
import t from 'tap'
import ts from 'typescript'
import { TEST_REDIS_URL } from '../helpers/stores.js'

const page = readFileSync(new URL('../../docs/plugin.md', import.meta.url), 'utf8')
const [guarding, storing] = [...page.matchAll(/```ts\n(.+?)```/gs)].map(([, code]) => code)
const did = 'did:web:feed.example'
const lxm = 'com.example.ping'

const network = await startTestNetwork()
t.teardown(() => network.close())
const alice = await network.user('alice')

/** Runs an example. `npm run test:package` checks its types. */
function load(source) {
  const { outputText } = ts.transpileModule(source, { compilerOptions: { target: 'esnext' } })
  const code = outputText.replace(
    /from '(.+)'/g,
    (_, name) => `from '${import.meta.resolve(name)}'`,
  )
  return import(`data:text/javascript,${encodeURIComponent(code)}`)
}

async function post(app, token, url = `/xrpc/${lxm}`) {
  const headers = { authorization: `Bearer ${token}` }
  return (await app.inject({ method: 'POST', url, headers })).statusCode
}

t.test('the first example guards its routes', async (t) => {
  const { app } = await load(guarding.replace('{ did:', `{ plcUrl: '${network.plcUrl}', did:`))
  t.teardown(() => app.close())
  const token = await alice.sessionToken()
  t.strictSame(
    [await post(app, token), await post(app, token, '/logout'), await post(app, token)],
    [200, 200, 401],
  )
})

t.test('the Redis store refuses a replay in another app', { skip: !TEST_REDIS_URL }, async (t) => {
  const { redisStore } = await load(storing)
  const redis = new (await import('ioredis')).Redis(TEST_REDIS_URL)
  t.teardown(() => redis.disconnect())
  const token = await alice.serviceToken({ aud: did, lxm })
  for (const expected of [200, 401]) {
    const app = Fastify()
    t.teardown(() => app.close())
    await app.register(auth, {
      did,
      plcUrl: network.plcUrl,
      store: redisStore(redis, 'x'.repeat(32)),
    })
    app.post(`/xrpc/${lxm}`, { config: { auth: 'required' } }, async () => ({}))
    t.equal(await post(app, token), expected)
  }
})
