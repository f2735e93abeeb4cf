// Programs written against a release keep working. Nothing here may be dropped to make a change pass.
import { readdirSync, readFileSync } from 'node:fs'
import auth, { memoryStore, storeUnavailable } from 'coves-appview/auth'
import { startTestNetwork } from 'coves-appview/testing'
import Fastify from 'fastify'
import t from '../helpers/tap.js'
import { observers } from './observe.js'

const read = (path) => readFileSync(new URL(`../../${path}`, import.meta.url), 'utf8')
const surfaces = ['0.2.0', '0.3.0'].map((version) => ({
  version,
  facts: JSON.parse(read(`test/fixtures/surface-${version}.json`)),
}))

for (const [name, observe] of Object.entries(observers)) {
  t.test(`the released ${name} are all there`, async (t) => {
    const today = new Set(await observe(t))
    for (const { version, facts } of surfaces) {
      const missing = facts[name].filter((fact) => !today.has(fact))
      t.strictSame(missing, [], version)
    }
  })
}

t.test('no released method or record needs a new field', async (t) => {
  const getId = (fact) => fact.split('#')[0]
  for (const { version, facts } of surfaces) {
    const ids = new Set(facts.lexicons.map(getId))
    const newlyRequired = observers
      .lexicons()
      .filter((fact) => ids.has(getId(fact)) && !facts.lexicons.includes(fact))
      .filter((fact) => /\.(input\.schema|parameters|record)\.required/.test(fact))
    t.strictSame(newlyRequired, [], version)
  }
})

t.test('every released error name and reason code is documented', async (t) => {
  const manual = readdirSync(new URL('../../docs', import.meta.url), { recursive: true })
    .filter((path) => path.endsWith('.md'))
    .map((path) => read(`docs/${path}`))
    .join()
  const codes = read('test/fixtures/codes-0.3.0.txt').match(/\w+/g)
  const undocumented = codes.filter((code) => !manual.includes(`\`${code}\``))
  t.strictSame(undocumented, [])
})

t.test('an app with every plugin option and a store of its own', async (t) => {
  const network = await startTestNetwork()
  t.teardown(() => network.close())
  const [did, lxm, alice] = ['did:web:feed.example', 'com.example.ping', network.user('alice')]
  const calls = {}
  /** Passes calls on, and keeps the arguments of the last. */
  const spy =
    (name, call = () => {}) =>
    (...args) => {
      calls[name] = args
      return call(...args)
    }
  const memory = memoryStore({ maxMarks: 100, maxRevokedDids: 10 })
  const revocations = ['of', 'blockedServers', 'addToken', 'addAll'].map((name) => [
    name,
    spy(name, (...args) => memory.revocations[name](...args)),
  ])
  const store = {
    nonceSecret: memory.nonceSecret,
    replays: { claim: spy('claim', (mark) => memory.replays.claim(mark)) },
    revocations: Object.fromEntries(revocations),
    changes: async (cursor) => ({ cursor: (await memory.changes(cursor)).cursor }),
    dropExpired: () => memory.dropExpired(),
  }
  const app = Fastify()
  t.teardown(() => app.close())
  await app.register(auth, {
    did,
    serviceId: '#bsky_fg',
    publicUrl: 'https://feed.example',
    plcUrl: network.plcUrl,
    credentials: ['oauth', 'service', 'session'],
    trustedIssuers: [],
    strict: false,
    failureLimit: 300,
    store,
    defaultAuth: 'required',
    development: true,
    skipVerify: false,
    allowPrivateNetwork: false,
    fetch: spy('fetch', async (url, { method, headers, body } = {}) => {
      const response = await fetch(url, { method, headers, body })
      return { status: response.status, body: new Uint8Array(await response.arrayBuffer()) }
    }),
    onVerdict: spy('onVerdict'),
    admit: (config) => (config.nsid ? spy('admit') : undefined),
    failures: {
      admitFetch: spy('admitFetch', async () => {}),
      record: spy('record', async () => {}),
    },
  })
  app.post('/ping', { config: { nsid: lxm } }, async ({ userDid, auth }) => ({
    userDid,
    ...auth,
    token: typeof auth.token,
  }))
  app.post('/revoke/:how', { config: { needsScope: false } }, async ({ auth, params }) => ({
    ...(await app.atprotoAuth.revocations[params.how](auth)),
  }))
  const post = (url, token) =>
    app.inject({ method: 'POST', url, headers: { authorization: `Bearer ${token}` } })
  const serviceToken = () => alice.serviceToken({ aud: `${did}#bsky_fg`, lxm })

  const once = serviceToken()
  const caller = {
    userDid: alice.did,
    did: alice.did,
    pds: network.plcUrl,
    expiresAt: Number,
    token: 'object',
  }
  t.match((await post('/ping', once)).json(), { ...caller, kind: 'service' })
  t.match(calls, {
    onVerdict: [
      { url: '/ping', ip: '127.0.0.1' },
      { kind: 'service', failure: undefined, seconds: Number },
    ],
    admit: [alice.did],
    admitFetch: ['127.0.0.1'],
    claim: [{ key: String, expiresAt: Number }],
    of: [alice.did],
    fetch: [network.plcUrl],
  })
  t.match(await post('/ping', once), { statusCode: 401, headers: { 'auth-reason': /^replayed/ } })
  t.match(calls.onVerdict[1].failure, { status: 401, reason: 'replayed' })
  await post('/ping', alice.serviceToken({ aud: did, lxm: 'com.example.other' }))
  t.match(calls.record, ['127.0.0.1', 'wrong_method', { kind: 'service', did: alice.did }])

  const token = alice.oauthToken()
  t.match((await post('/ping', token)).json(), { ...caller, kind: 'oauth', scope: 'atproto' })
  await post('/revoke/revokeToken', token)
  t.match(calls.addToken, [alice.did, String, Number, Number])
  t.equal((await post('/ping', token)).statusCode, 401)
  const bob = network.user('bob')
  const all = await post('/revoke/revokeAll', bob.oauthToken({ scope: 'atproto' }))
  t.match([all.json(), calls.addAll], [{ undatedRefusedUntil: String }, [bob.did, Number]])

  store.replays.claim = () => Promise.reject(storeUnavailable(new Error('away')))
  t.equal((await post('/ping', serviceToken())).statusCode, 503)
})
