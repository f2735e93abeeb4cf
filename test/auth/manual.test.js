// The manual's examples that are not whole servers. `npm run test:package` runs the others, and
// checks the types of all of them, in an installed package.
import { readFileSync } from 'node:fs'
import { startTestNetwork } from 'coves-appview/testing'
import t from 'tap'
import { OPTION_NAMES } from '#src/auth/validation.js'
import { examplesIn, withServerPackage } from '../helpers/examples.js'
import { TEST_REDIS_URL } from '../helpers/stores.js'
import { listen } from './adapters/support/apps.js'

const MANUAL = 'docs/guard/manual.md'
const did = 'did:web:feed.example'
const lxm = 'com.example.ping'

const network = await startTestNetwork()
t.teardown(() => network.close())
const alice = network.user('alice')

let loads = 0

/** Imports a new copy of the example with this file name, pointed at the test network. */
function load(name) {
  const code = withServerPackage(examplesIn(MANUAL).find(({ file }) => file === name).code)
    .replace(/from '(.+)'/g, (_, specifier) => `from '${import.meta.resolve(specifier)}'`)
    .replace(`did: '${did}'`, `plcUrl: '${network.plcUrl}', $&`)
  return import(`data:text/javascript,${encodeURIComponent(code)}//${loads++}`)
}

const createRequest = (headers) =>
  new Request(`https://feed.example/xrpc/${lxm}`, { method: 'POST', headers })
const createServiceRequest = () =>
  createRequest({ authorization: `Bearer ${alice.serviceToken({ aud: did, lxm })}` })

t.test('with no framework', async (t) => {
  const { guard, handle, identify } = await load('handle.mjs')
  t.teardown(() => guard.close())
  const request = createServiceRequest()
  t.strictSame(await (await handle(request, '192.0.2.1')).json(), { did: alice.did })
  const replayed = await handle(request, '192.0.2.1')
  t.strictSame([replayed.status, replayed.headers.has('www-authenticate')], [401, true])

  const token = alice.serviceToken({ aud: did, lxm })
  t.strictSame([await identify(token), await identify(token)], [alice.did, undefined])

  const { signCall } = await load('sign-call.mjs')
  const signed = createRequest(signCall(alice.did, alice.key.privateKey))
  t.equal((await handle(signed, '192.0.2.1')).status, 200, 'a call from another service')
})

t.test('the well-known documents', async (t) => {
  const server = await listen(t, (await load('well-known.mjs')).app)
  const serviceEndpoint = 'https://feed.example'
  t.has((await server.send('/.well-known/did.json')).body, {
    id: did,
    service: [{ id: '#bsky_fg', type: 'BskyFeedGenerator', serviceEndpoint }],
  })
  const { body } = await server.send('/.well-known/oauth-protected-resource')
  t.has(body, { resource: serviceEndpoint })
})

t.test('signing out', async (t) => {
  const { app } = await load('sign-out.mjs')
  t.teardown(() => app.close())
  const headers = { authorization: `Bearer ${alice.sessionToken()}` }
  const signOut = async () =>
    (await app.inject({ method: 'POST', url: '/logout', headers })).statusCode
  t.strictSame([await signOut(), await signOut()], [200, 401])
})

t.test('with Redis, another process refuses a replay', { skip: !TEST_REDIS_URL }, async (t) => {
  process.env.REDIS_URL = TEST_REDIS_URL
  const request = createServiceRequest()
  for (const expected of [undefined, 'replayed']) {
    const { guard, redis } = await load('redis-guard.mjs')
    t.teardown(() => guard.close().then(() => redis.disconnect()))
    t.equal((await guard.verify(request, { ip: '192.0.2.1' })).reason, expected)
  }
})

t.test("the manual is whole as the package's README", async (t) => {
  const page = readFileSync(new URL(`../../${MANUAL}`, import.meta.url), 'utf8')
  t.equal(page.match(/\]\((?!https:|#)[^)]*\)/g), null, 'it links to no other file')
  for (const name of OPTION_NAMES) t.match(page, new RegExp(`^\\| \`${name}[\`(]`, 'm'), name)
})
