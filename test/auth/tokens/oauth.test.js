import { createHmac } from 'node:crypto'
import { exportJWK, generateKeyPair, SignJWT } from 'jose'
import { SqlRevocationStore } from '#src/database/auth-store/revocations.js'
import { checkTable } from '../../helpers/auth.js'
import { build, PUBLIC_URL } from '../../helpers/build.js'
import { fakeClock } from '../../helpers/clock.js'
import { encode, Key, now } from '../../helpers/keys.js'
import { eventually } from '../../helpers/loopback.js'
import { Pds, randomDid } from '../../helpers/network.js'
import t from '../../helpers/tap.js'

t.test('a token that jose signs passes, with each algorithm', async (t) => {
  const { server, network, alice } = await build(t)
  const keys = []
  const tokens = new Map()
  for (const alg of 'ES256 ES384 ES512 RS256 RS384 RS512 PS256 PS384 PS512 EdDSA Ed25519'.split(
    ' ',
  )) {
    const { privateKey, publicKey } = await generateKeyPair(alg)
    keys.push({ ...(await exportJWK(publicKey)), kid: alg })
    const jwt = new SignJWT({ iss: network.pds.url, sub: alice.did, exp: now() + 60 })
    tokens.set(alg, await jwt.setProtectedHeader({ alg, kid: alg }).sign(privateKey))
  }
  network.pds.routes.set('/jwks', { keys })
  for (const [alg, token] of tokens) {
    t.has(await server.ok('getSession', token), { did: alice.did, kind: 'oauth' }, alg)
  }
})

t.test('claims and header', async (t) => {
  fakeClock(t)
  const { server, network, alice } = await build(t)
  const { url, port } = network.pds
  await checkTable(t, server, (...change) => alice.oauth(...change), [
    ['no sub', 'bad_claim', { sub: undefined }],
    ['sub is a handle', 'bad_claim', { sub: 'alice.test' }],
    ['sub is a list', 'bad_claim', { sub: [alice.did] }],
    ['no iss', 'unknown_kind', { iss: undefined }],
    ['iss is a list', 'unknown_kind', { iss: [url] }],
    ['iss has a query', 'unknown_kind', { iss: `${url}?x` }],
    ['iss has an escaped slash', 'unknown_kind', { iss: `${url}/..%2fadmin` }],
    ['iss has a root slash', 'ok', { iss: `${url}/` }],
    ['no exp', 'bad_claim', { exp: undefined }],
    ['exp is text', 'bad_claim', { exp: String(now() + 60) }],
    ['exp is null', 'bad_claim', { exp: null }],
    ['exp is past all dates', 'ok', { exp: 1e300 }],
    ['expired 4 s ago', 'ok', { exp: now() - 4 }],
    ['expired 5 s ago', 'expired', { exp: now() - 5 }],
    ['iat 30 s ahead', 'ok', { iat: now() + 30 }],
    ['iat 31 s ahead', 'not_yet_valid', { iat: now() + 31 }],
    ['nbf 30 s ahead', 'ok', { nbf: now() + 30 }],
    ['nbf 31 s ahead', 'not_yet_valid', { nbf: now() + 31 }],
    ['nbf is text', 'bad_claim', { nbf: 'soon' }],
    ['no iat or jti', 'ok', { iat: undefined, jti: undefined }],
    ['no aud', 'ok', { aud: undefined }],
    ['aud has the fragment', 'ok', { aud: `${network.audience}#coves_appview` }],
    ['aud is the public URL', 'ok', { aud: PUBLIC_URL }],
    ["aud is the caller's PDS", 'ok', { aud: url }],
    ["aud is that PDS's DID", 'ok', { aud: `did:web:127.0.0.1%3A${port}` }],
    ['aud lists us among others', 'ok', { aud: ['https://other.test', network.audience] }],
    ['aud is another service', 'wrong_audience', { aud: 'did:web:other.test' }],
    ['aud has another fragment', 'wrong_audience', { aud: `${network.audience}#labeler` }],
    ['aud only starts as ours', 'wrong_audience', { aud: `${PUBLIC_URL}.other.test` }],
    ['aud is an empty list', 'wrong_audience', { aud: [] }],
    ['aud is null', 'bad_claim', { aud: null }],
    ['no scope', 'ok', { scope: undefined }],
    ['scope is empty', 'missing_atproto_scope', { scope: '' }],
    ['scope lacks atproto', 'missing_atproto_scope', { scope: 'atprotocol transition:generic' }],
    ['scope is a list', 'bad_claim', { scope: ['atproto'] }],
    ['cnf is null', 'bad_claim', { cnf: null }],
    ['cnf names a certificate', 'bad_claim', { cnf: { 'x5t#S256': 'x' } }],
    ['no typ', 'ok', {}, { typ: undefined }],
    ['typ of a refresh token', 'bad_header', {}, { typ: 'refresh+jwt' }],
    ['typ of a proof', 'bad_header', {}, { typ: 'dpop+jwt' }],
    ['crit', 'bad_header', {}, { crit: ['b64'] }],
    ['no kid', 'ok', {}, { kid: undefined }],
    ['another kid', 'unknown_key', {}, { kid: 'other' }],
    ['kid is a number', 'bad_header', {}, { kid: 1 }],
    ['alg none', 'bad_algorithm', {}, { alg: 'none' }],
    ["alg of another key's type", 'unknown_key', {}, { alg: 'ES256K' }],
    ['signed by another key', 'bad_signature', {}, { kid: network.pds.keys[0].kid }, new Key()],
  ])
})

t.test('a token cannot bring its own key', async (t) => {
  const { server, network, alice } = await build(t)
  const [real] = network.pds.keys
  const key = new Key('ES256', { kid: real.kid })
  const elsewhere = await new Pds().start(t)
  elsewhere.keys = [key]
  const header = { jwk: key.jwk, jku: `${elsewhere.url}/jwks` }
  t.equal(await server.outcome('getSession', alice.oauth({}, header)), 'ok')
  t.equal(await server.outcome('getSession', alice.oauth({}, header, key)), 'bad_signature')
  t.equal(elsewhere.connections, 0)

  const signed = `${encode({ alg: 'HS256', kid: real.kid })}.${alice.oauth().split('.')[1]}`
  const mac = createHmac('sha256', JSON.stringify(real.jwk)).update(signed).digest('base64url')
  t.equal(await server.outcome('getSession', `${signed}.${mac}`), 'symmetric_token')
})

t.test('an issuer speaks only for the DIDs whose PDS names it', async (t) => {
  const { server, network, alice } = await build(t)
  const mallory = network.user({ pds: await new Pds().start(t) })
  await checkTable(t, server, (claims) => mallory.oauth(claims), [
    ["someone else's DID", 'issuer_not_bound', { sub: alice.did }],
    ['a DID that does not exist', 'did_not_found', { sub: randomDid() }],
    ['a DID of another method', 'did_not_found', { sub: 'did:example:123' }],
    ["another PDS's name as iss", 'unknown_key', { iss: alice.pds.url, sub: alice.did }],
  ])
})

t.test('an entryway speaks for the users of a PDS that names it', async (t) => {
  const { server, network, app, alice } = await build(t)
  const entryway = await new Pds().start(t)
  const metadata = { resource: network.pds.url, authorization_servers: [entryway.url] }
  network.pds.routes.set('/.well-known/oauth-protected-resource', metadata)
  t.equal(
    await server.outcome('getSession', alice.oauth({ iss: entryway.url }, {}, entryway.keys[0])),
    'ok',
  )
  t.equal(await server.outcome('getSession', alice.oauth()), 'issuer_not_bound')

  await new SqlRevocationStore(app.database).blockDidOrServer(network.pds.url)
  const token = alice.oauth({ iss: entryway.url }, {}, entryway.keys[0])
  await eventually(async () => (await server.outcome('getSession', token)) === 'blocked')
})

t.test(
  'an account that moves gets in at its new PDS at once, and not at its old one',
  async (t) => {
    const { server, alice } = await build(t)
    const old = alice.oauth()
    t.equal(await server.outcome('getSession', old), 'ok')
    alice.pds = await new Pds().start(t)
    t.equal(await server.outcome('getSession', alice.oauth()), 'ok')
    t.equal(await server.outcome('getSession', old), 'issuer_not_bound')
  },
)

t.test('a trusted issuer speaks for any DID, and may be on loopback', async (t) => {
  const { server, network, alice } = await build(t, ({ pds }) => ({
    AUTH_TRUSTED_ISSUERS: `${pds.url}/`,
    AUTH_ALLOW_PRIVATE_NETWORK: 'false',
  }))
  await checkTable(t, server, (claims) => alice.oauth({ sub: 'did:plc:test', ...claims }), [
    ['aud is the issuer', 'ok', { aud: network.pds.url }],
    ['aud is another service', 'wrong_audience', { aud: 'https://other.test' }],
    ['sub is no DID', 'bad_claim', { sub: 'test' }],
  ])
  t.equal(network.plc.requests.length, 0)
})

t.test("what the issuer's documents may hold", async (t) => {
  const { server, network } = await build(t)
  const METADATA = '/.well-known/oauth-authorization-server'
  const rsa = new Key('RS256', { bits: 1024 })
  const cases = [
    ['no issuer field', 'ok', METADATA, ({ url }) => ({ jwks_uri: `${url}/jwks` })],
    [
      'another issuer',
      'issuer_invalid',
      METADATA,
      ({ url }) => ({ issuer: 'https://x.test', jwks_uri: `${url}/jwks` }),
    ],
    ['no jwks_uri', 'empty_jwks', METADATA, ({ url }) => ({ issuer: url })],
    ['no keys', 'empty_jwks', '/jwks', () => ({ keys: [] })],
    ['keys is no list', 'issuer_invalid', '/jwks', () => ({ keys: {} })],
    [
      'odd keys beside a good one',
      'ok',
      '/jwks',
      (_, jwk) => ({ keys: [null, { kty: 'PQ' }, { ...jwk, x: 'AA' }, jwk] }),
    ],
    ['32 keys', 'ok', '/jwks', (_, jwk) => ({ keys: Array(32).fill(jwk) })],
    ['33 keys', 'issuer_invalid', '/jwks', (_, jwk) => ({ keys: Array(33).fill(jwk) })],
    [
      'a key for encryption',
      'empty_jwks',
      '/jwks',
      (_, jwk) => ({ keys: [{ ...jwk, use: 'enc' }] }),
    ],
    [
      'a key for another alg',
      'unknown_key',
      '/jwks',
      (_, jwk) => ({ keys: [{ ...jwk, alg: 'ES384' }] }),
    ],
    ['a leaked private key', 'empty_jwks', '/jwks', (_, jwk) => ({ keys: [{ ...jwk, d: 'AA' }] })],
    ['a 1024-bit RSA key', 'empty_jwks', '/jwks', () => ({ keys: [rsa.jwk] })],
    [
      'a document of over 128 KiB',
      'issuer_invalid',
      '/jwks',
      (_, jwk) => ({ keys: [jwk], pad: 'x'.repeat(131_072) }),
    ],
  ]
  for (const [name, expected, path, documentOf] of cases) {
    const pds = await new Pds().start(t)
    const [{ jwk, kid }] = pds.keys
    pds.routes.set(path, documentOf(pds, { ...jwk, kid }))
    t.equal(await server.outcome('getSession', network.user({ pds }).oauth()), expected, name)
  }
})

t.test('an issuer with OpenID discovery only, whose keys have their own media type', async (t) => {
  const { server, network, alice } = await build(t)
  const { routes, url } = network.pds
  const keys = routes.get('/jwks')
  routes.delete('/.well-known/oauth-authorization-server')
  routes.set('/.well-known/openid-configuration', { issuer: url, jwks_uri: `${url}/jwks` })
  routes.set('/jwks', (request, response) => {
    if (!request.headers.accept.includes('application/jwk-set+json')) response.statusCode = 406
    return keys()
  })
  t.equal(await server.outcome('getSession', alice.oauth()), 'ok')
})

t.test("an untrusted issuer path is not fetched from the operator's own origin", async (t) => {
  const { server, network, alice } = await build(t, ({ pds }) => ({
    AUTH_ALLOW_PRIVATE_NETWORK: '',
    AUTH_TRUSTED_ISSUERS: `${pds.url}/realm`,
  }))
  const { routes, url } = network.pds
  for (const [path, expected, fetches] of [
    ['/realm', 'ok', 1],
    ['/other', 'issuer_invalid', 0],
  ]) {
    const document = `${path}/.well-known/openid-configuration`
    routes.set(document, { issuer: url + path, jwks_uri: `${url}/jwks` })
    t.equal(await server.outcome('getSession', alice.oauth({ iss: url + path })), expected)
    t.equal(network.pds.count(document), fetches)
  }
})

t.test('a trusted issuer is trusted with a final dot too', async (t) => {
  const { server, alice } = await build(t, ({ pds }) => ({
    AUTH_TRUSTED_ISSUERS: `http://localhost.:${pds.port}`,
  }))
  const { port, routes, url } = alice.pds
  routes.set('/.well-known/oauth-authorization-server', { jwks_uri: `${url}/jwks` })
  for (const iss of [`http://localhost:${port}`, `http://LOCALHOST.:${port}/`]) {
    t.equal(await server.outcome('getSession', alice.oauth({ iss, sub: 'did:plc:test' })), 'ok')
  }
})
