import { readFileSync } from 'node:fs'
import { startTestNetwork } from 'coves-appview/testing'
import t from 'tap'
import ts from 'typescript'
import { TEST_REDIS_URL } from '../helpers/stores.js'

const page = readFileSync(new URL('../../docs/guard/plugin.md', import.meta.url), 'utf8')
const [guarding, handling, storing] = [...page.matchAll(/```ts\n(.+?)```/gs)].map(
  ([, code]) => code,
)
const did = 'did:web:feed.example'
const lxm = 'com.example.ping'

const network = await startTestNetwork()
t.teardown(() => network.close())
const alice = await network.user('alice')

let loads = 0

/** Runs an example against the test network. `npm run test:package` checks its types. */
function load(source) {
  const { outputText } = ts.transpileModule(source, { compilerOptions: { target: 'esnext' } })
  const code = outputText
    .replace(/from '(.+)'/g, (_, name) => `from '${import.meta.resolve(name)}'`)
    .replace('{ did:', `{ plcUrl: '${network.plcUrl}', did:`)
  return import(`data:text/javascript,${encodeURIComponent(code)}//${loads++}`)
}

function requestWith(token) {
  const headers = { authorization: `Bearer ${token}` }
  return new Request(`https://feed.example/xrpc/${lxm}`, { method: 'POST', headers })
}

async function post(app, token, url = `/xrpc/${lxm}`) {
  const headers = { authorization: `Bearer ${token}` }
  return (await app.inject({ method: 'POST', url, headers })).statusCode
}

t.test('the first example guards its routes', async (t) => {
  const { app } = await load(guarding)
  t.teardown(() => app.close())
  const token = await alice.sessionToken()
  t.strictSame(
    [await post(app, token), await post(app, token, '/logout'), await post(app, token)],
    [200, 200, 401],
  )
})

t.test('the second needs no framework', async (t) => {
  const { handle } = await load(handling)
  const request = requestWith(alice.serviceToken({ aud: did, lxm }))
  t.strictSame(await (await handle(request, '192.0.2.1')).json(), { did: alice.did })
  const replayed = await handle(request, '192.0.2.1')
  t.strictSame([replayed.status, replayed.headers.has('www-authenticate')], [401, true])
})

t.test('the third refuses a replay in another process', { skip: !TEST_REDIS_URL }, async (t) => {
  process.env.REDIS_URL = TEST_REDIS_URL
  const request = requestWith(alice.serviceToken({ aud: did, lxm }))
  for (const expected of [undefined, 'replayed']) {
    const { auth, redis } = await load(storing)
    t.teardown(() => auth.close().then(() => redis.disconnect()))
    t.equal((await auth.verify(request, { ip: '192.0.2.1' })).reason, expected)
  }
})
