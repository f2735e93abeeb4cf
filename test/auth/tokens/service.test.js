import { base58btc } from 'multiformats/bases/base58'
import { STALENESS_TIMING } from '#src/auth/identity/caller-resolver.js'
import { checkTable, procedure, tally, times } from '../../helpers/auth.js'
import { build } from '../../helpers/build.js'
import { GET_SESSION, nsidOf } from '../../helpers/client.js'
import { fakeClock, SECOND, shorten } from '../../helpers/clock.js'
import { Key, now, respell } from '../../helpers/keys.js'
import { Site } from '../../helpers/loopback.js'
import { randomDid, User } from '../../helpers/network.js'
import t from '../../helpers/tap.js'

shorten(t, STALENESS_TIMING, { maxMs: 20 })

t.test('claims and header', async (t) => {
  fakeClock(t)
  const { server, network, alice, bob } = await build(t)
  const required = ['aud', 'exp', 'lxm', 'jti'].flatMap((name) => [
    [`no ${name}`, 'bad_claim', { [name]: undefined }],
    [`${name} is null`, 'bad_claim', { [name]: null }],
    [`${name} is a list`, 'bad_claim', { [name]: [network.audience] }],
  ])
  await checkTable(t, server, (...change) => alice.service(GET_SESSION, ...change), [
    ...required.filter(([name]) => name !== 'no jti'),
    ["someone else's iss", 'bad_signature', { iss: bob.did }],
    ['iss does not exist', 'did_not_found', { iss: randomDid() }],
    ['iss has a fragment', 'unknown_kind', { iss: `${alice.did}#atproto_labeler` }],
    ['iss is a did:web with a path', 'did_not_found', { iss: 'did:web:localhost:alice' }],
    ['sub equals iss', 'ok', { sub: alice.did }],
    ['sub differs', 'subject_mismatch', { sub: bob.did }],
    ['aud has the fragment', 'ok', { aud: `${network.audience}#coves_appview` }],
    ['aud has another fragment', 'wrong_audience', { aud: `${network.audience}#other` }],
    ['aud is another service', 'wrong_audience', { aud: 'did:web:other.test' }],
    ['lxm is another method', 'wrong_method', { lxm: 'social.coves.community.get' }],
    ['lxm is a wildcard', 'wrong_method', { lxm: '*' }],
    ['no iat', 'ok', { iat: undefined }],
    ['iat 3 minutes ahead', 'ok', { iat: now() + 180, exp: now() + 240 }],
    ['iat further ahead', 'not_yet_valid', { iat: now() + 181 }],
    ['an hour, from a clock 3 minutes fast', 'ok', { iat: now() + 180, exp: now() + 3780 }],
    ["millipds's", 'ok', { jti: undefined, iat: undefined, exp: now() + 300 }],
    ["Tranquil's", 'ok', { sub: alice.did }, { typ: 'jwt' }],
    ['expired 5 s ago', 'expired', { exp: now() - 5 }],
    ['an hour, from a clock 30 s fast', 'ok', { exp: now() + 3630 }],
    ['longer still', 'lifetime_too_long', { exp: now() + 3631 }],
    ['cnf', 'dpop_unbound', { cnf: { jkt: 'x' } }],
    ['kid is #atproto', 'ok', {}, { kid: '#atproto' }],
    ['another kid', 'bad_header', {}, { kid: '#atproto_label' }],
    ...['at+jwt', 'refresh+jwt', 'dpop+jwt'].map((typ) => [typ, 'bad_header', {}, { typ }]),
    ...['none', 'HS256', 'RS256'].map((alg) => [alg, 'bad_algorithm', {}, { alg }]),
    ["the other curve's alg", 'bad_signature', {}, { alg: 'ES256' }],
  ])
})

t.test('low-S and high-S signatures pass on both curves, in both key forms', async (t) => {
  const { server, network } = await build(t)
  for (const [alg, curve] of [
    ['ES256K', 'k1'],
    ['ES256', 'r1'],
  ]) {
    const key = new Key(alg)
    const [modern, legacy] = [network.user({ key }), network.user({ key })]
    const type = `EcdsaSecp256${curve}VerificationKey2019`
    const method = { id: '#atproto', type, publicKeyMultibase: base58btc.encode(key.point) }
    network.plc.routes.set(`/${legacy.did}`, { id: legacy.did, verificationMethod: [method] })
    for (const user of [modern, legacy]) {
      const token = user.service(GET_SESSION)
      t.equal(await server.outcome('getSession', token), 'ok')
      t.equal(await server.outcome('getSession', respell(token, alg)), 'ok')
    }
  }
})

t.test('what the DID document may hold', async (t) => {
  const { server, network, bob } = await build(t)
  const withKey = (change) => (document) => ({
    ...document,
    verificationMethod: [{ ...document.verificationMethod[0], ...change }],
  })
  const cases = [
    ['no change', 'ok', withKey({})],
    ['another id', 'did_not_found', (document) => ({ ...document, id: bob.did })],
    ['no keys', 'did_incomplete', ({ id }) => ({ id })],
    ['a key for another use', 'did_incomplete', withKey({ id: '#atproto_label' })],
    ["another DID's key id", 'did_incomplete', withKey({ id: `${bob.did}#atproto` })],
    ['another controller', 'did_incomplete', withKey({ controller: bob.did })],
    ['a key that is not base58', 'did_incomplete', withKey({ publicKeyMultibase: 'z0OIl' })],
  ]
  for (const [name, expected, change] of cases) {
    const user = network.user()
    network.plc.routes.set(`/${user.did}`, change(user.document))
    t.equal(await server.outcome('getSession', user), expected, name)
  }
})

t.test('did:web', async (t) => {
  const { server, network } = await build(t)
  const site = await new Site().start(t)
  const user = new User(network, { did: `did:web:localhost%3A${site.port}` })
  site.routes.set('/.well-known/did.json', user.document)
  t.has(await server.ok('getSession', user), { did: user.did, kind: 'service', issuer: user.did })
})

t.test('a rotated key works at once and the old one stops, also across curves', async (t) => {
  const clock = fakeClock(t)
  const { server, alice } = await build(t)
  for (const alg of ['ES256K', 'ES256', 'ES256K']) {
    const old = alice.service(GET_SESSION, { exp: now() + 600 })
    t.equal(await server.outcome('getSession', old), 'ok')
    alice.key = new Key(alg)
    t.equal(await server.outcome('getSession', alice), 'ok', `to ${alg}`)
    t.equal(await server.outcome('getSession', old), 'bad_signature')
    clock.tick(10 * SECOND)
  }
})

t.test('bad signatures refresh the document once, and the real user still gets in', async (t) => {
  fakeClock(t)
  const { server, network, alice } = await build(t)
  await server.ok('getSession', alice)
  const forger = new User(network, { did: alice.did })
  for (const _round of [1, 2]) {
    const outcomes = await times(50, () => server.outcome('getSession', forger))
    t.strictSame(tally(outcomes), { bad_signature: 50 })
  }
  t.equal(network.plc.requests.length, 2)
  t.equal(await server.outcome('getSession', alice), 'ok')
})

t.test('a token with no jti works once on a procedure, however it is spelled', async (t) => {
  const { server, network } = await build(t)
  for (const alg of ['ES256K', 'ES256']) {
    const user = network.user({ key: new Key(alg) })
    const claims = { jti: undefined, iat: undefined, exp: now() + 600 }
    const sign = (change) => user.service(nsidOf('subscribe'), { ...claims, ...change })
    const token = sign()
    t.strictSame(tally(await times(5, () => procedure(server, token))), { ok: 1, replayed: 4 })
    t.equal(await procedure(server, respell(token, alg)), 'replayed', 'the other ECDSA form')
    t.equal(await procedure(server, sign()), 'replayed', 'the same claims, signed again')
    const spareBit = String.fromCharCode(token.charCodeAt(token.length - 1) + 1)
    t.equal(await procedure(server, token.slice(0, -1) + spareBit), 'bad_signature')
    t.equal(await procedure(server, sign({ exp: claims.exp + 1 })), 'ok', 'another token')
    t.equal(await procedure(server, sign({ jti: '' })), 'bad_claim')
  }
})

t.test('a token with no jti can be revoked, in either spelling', async (t) => {
  const { server, alice } = await build(t)
  const token = alice.service(nsidOf('revoke'), { jti: undefined })
  await server.ok('revoke', token)
  for (const each of [token, respell(token)])
    t.equal(await server.outcome('revoke', each), 'revoked')
})
