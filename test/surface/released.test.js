// Programs written against a release keep working. Nothing here may be dropped to make a change pass.
import { readdirSync, readFileSync } from 'node:fs'
import auth, { memoryStore, storeUnavailable } from 'coves-appview/auth'
import { startTestNetwork } from 'coves-appview/testing'
import Fastify from 'fastify'
import t from 'tap'
import { observers } from './observe.js'

const read = (path) => readFileSync(new URL(`../../${path}`, import.meta.url), 'utf8')
const released = JSON.parse(read('test/fixtures/surface-0.2.0.json'))

/** The error names and reason codes of 0.2.0. Each has a test of its cause in its own area. */
const CODES = `
  AccountClosed AuthenticationRequired CommunityCreationRestricted CommunityNotFound
  HeadersTooLarge InsufficientScope InternalServerError InvalidRequest MethodNotAllowed
  MethodNotImplemented NameTaken NotAuthorized NotFound NotSubscribed PayloadTooLarge
  RateLimitExceeded RequestTimeout ServiceUnavailable TooManyRevocations UnsupportedMediaType
  UpstreamFailure account_inactive address_forbidden bad_algorithm bad_claim bad_header bad_scheme
  bad_signature blocked community_account_closed did_incomplete did_not_found did_unreachable
  dpop_bad_signature dpop_malformed dpop_nonce dpop_replayed dpop_required dpop_stale dpop_unbound
  dpop_wrong_key dpop_wrong_request dpop_wrong_token empty_jwks expired full future_rev
  insufficient_scope invalid_handle invalid_record issuer_invalid issuer_not_bound
  issuer_unreachable kind_disabled lifetime_too_long malformed malformed_token
  missing_atproto_scope missing_header name_taken not_its_host not_yet_valid overloaded
  pds_rate_limited pds_unreachable pds_write_failed replayed revoked session_rejected
  sharp_missing slow_upload store_unavailable strict_mode subject_mismatch symmetric_token
  token_too_large too_many_records too_many_uploads unknown_key unknown_kind unreadable unverified
  upstream_rate_limit wrong_audience wrong_method
`.match(/\w+/g)

for (const [name, facts] of Object.entries(released)) {
  t.test(`the ${name} of 0.2.0 are all there`, async (t) => {
    const today = new Set(await observers[name](t))
    t.strictSame(
      facts.filter((fact) => !today.has(fact)),
      [],
    )
  })
}

t.test('no released method or record needs a new field', async (t) => {
  const idOf = (fact) => fact.split('#')[0]
  const ids = new Set(released.lexicons.map(idOf))
  const added = observers
    .lexicons()
    .filter((fact) => ids.has(idOf(fact)) && !released.lexicons.includes(fact))
  t.strictSame(
    added.filter((fact) => /\.(input\.schema|parameters|record)\.required/.test(fact)),
    [],
  )
})

t.test('every error name and reason code is still given and documented', async (t) => {
  const textOf = (folder, ending) =>
    readdirSync(new URL(`../../${folder}`, import.meta.url), { recursive: true })
      .filter((path) => path.endsWith(ending))
      .map((path) => read(`${folder}/${path}`))
      .join()
  const [code, docs] = [textOf('dist', '.js'), textOf('docs', '.md')]
  t.strictSame(
    CODES.filter((name) => !code.includes(`'${name}'`)),
    [],
    'in the code',
  )
  t.strictSame(
    CODES.filter((name) => !docs.includes(`\`${name}\``)),
    [],
    'in the docs',
  )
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
