import { Jwt } from '#src/auth/tokens/jwt.js'
import { checkTable } from '../../helpers/auth.js'
import { build, PUBLIC_URL } from '../../helpers/build.js'
import { GET_SESSION } from '../../helpers/client.js'
import { encode, now, unverifiable } from '../../helpers/keys.js'
import t from '../../helpers/tap.js'

t.test('the Authorization header', async (t) => {
  const { server, alice } = await build(t)
  const token = alice.oauth()
  const send = (authorization) =>
    server.send(`/xrpc/${GET_SESSION}`, { headers: authorization && { authorization } })

  for (const scheme of ['Bearer ', 'bearer ', 'BEARER   '])
    t.equal((await send(scheme + token)).status, 200)

  const format = 'Invalid Authorization header format. Expected: Bearer <token>'
  const metadata = `resource_metadata="${PUBLIC_URL}/.well-known/oauth-protected-resource"`
  for (const [header, message, challenge] of [
    [undefined, 'Missing Authorization header', `Bearer ${metadata}, DPoP algs="ES256 ES256K`],
    [token, format, `Bearer ${metadata}`],
    [`Basic ${token}`, format, `Bearer ${metadata}`],
    [`Bearer${token}`, format, `Bearer ${metadata}`],
    [`Bearer ${token} more`, 'Invalid or expired token', 'Bearer error="invalid_token"'],
    [`DPoP ${token}`, 'Invalid or expired token', 'DPoP error="invalid_token"'],
  ]) {
    const { status, headers, body } = await send(header)
    t.strictSame([status, body], [401, { error: 'AuthenticationRequired', message }])
    t.equal(headers['www-authenticate'].slice(0, challenge.length), challenge)
  }
  const inQuery = await server.send(`/xrpc/${GET_SESSION}?access_token=${token}`)
  t.equal(inQuery.status, 401)
})

t.test('a token that does not parse causes no fetch', async (t) => {
  const { server, network, alice } = await build(t)
  const token = alice.oauth()
  const [header, payload, signature] = token.split('.')
  const text = (value) => Buffer.from(value).toString('base64url')
  const nested = JSON.parse(`${'['.repeat(32)}${']'.repeat(32)}`)
  for (const [name, reason, broken] of [
    ['two parts', 'malformed_token', `${header}.${payload}`],
    ['four parts', 'malformed_token', `${token}.x`],
    ['padding', 'malformed_token', `${token}==`],
    ['a header that is not JSON', 'malformed_token', `${text('{')}.${payload}.${signature}`],
    ['a payload that is not JSON', 'malformed_token', `${header}.${text('nope')}.${signature}`],
    ['a payload that is not UTF-8', 'malformed_token', `${header}.${text([255])}.${signature}`],
    ['a payload of null', 'malformed_token', `${header}.${encode(null)}.${signature}`],
    ['a payload that is a list', 'malformed_token', `${header}.${encode([])}.${signature}`],
    ['33 levels of JSON', 'malformed_token', alice.oauth({ nested })],
    ['over 8 KiB', 'token_too_large', alice.oauth({ pad: 'x'.repeat(6144) })],
    ...['', 'alice', 'file:///etc/hosts', 'did:', 7, null].map((iss) => [
      `iss ${iss}`,
      'unknown_kind',
      alice.oauth({ iss }),
    ]),
  ]) {
    t.equal(await server.outcome('getSession', broken), reason, name)
  }
  t.equal(network.pds.connections + network.plc.connections, 0)
  t.equal(await server.outcome('getSession', token), 'ok')
})

t.test('a read needs no credential, but a bad one is refused', async (t) => {
  const { server, alice } = await build(t)
  t.equal(await server.outcome('list'), 'ok')
  t.equal(await server.outcome('list', alice.oauth()), 'ok')
  t.equal(await server.outcome('list', alice.oauth({ exp: 1 })), 'expired')
})

t.test('parse-only mode', async (t) => {
  const { server, network, alice } = await build(t, { AUTH_SKIP_VERIFY: 'TRUE' })
  t.match(server.logs[0], { level: 40, msg: /AUTH_SKIP_VERIFY/ })
  const make = (claims) => unverifiable({ iss: network.pds.url, sub: 'did:plc:test', ...claims })
  await checkTable(t, server, make, [
    ['iss is any text', 'ok', { iss: 'test' }],
    ['a DID of any method', 'ok', { sub: 'did:example:123' }],
    ['iss as the caller', 'ok', { sub: undefined, iss: alice.did }],
    ['a session token', 'ok', { iss: undefined, scope: 'com.atproto.access' }],
    ['any aud, scope or cnf', 'ok', { aud: 'other', scope: 'none', cnf: { jkt: 'x' } }],
    ['no iss', 'bad_claim', { iss: undefined }],
    ['an empty iss', 'bad_claim', { iss: '' }],
    ['no caller', 'bad_claim', { sub: undefined }],
    ['sub is no DID', 'bad_claim', { sub: 'test' }],
    ['expired', 'expired', { exp: now() - 5 }],
    ['exp is text', 'bad_claim', { exp: 'never' }],
  ])

  const session = alice.session()
  const { did: community } = await server.ok('create', session, { name: 'test' })
  t.has(await server.ok('subscribe', session, { community }), { published: false })
  t.equal(network.pds.connections + network.plc.connections, 0)
})

t.test('a route that does not declare its auth fails at start', async (t) => {
  const declaring = (config) => ({
    extend: (app) => void app.get('/me', { config }, (request) => ({ did: request.userDid })),
  })
  await t.rejects(build(t, {}, declaring({})), /\/me must declare config.auth/)

  const { server, alice } = await build(t, {}, declaring({ auth: 'required' }))
  const get = (token) => server.send('/me', { headers: { authorization: `Bearer ${token}` } })
  t.strictSame((await get(alice.oauth())).body, { did: alice.did })
  t.equal((await get(alice.service(GET_SESSION))).status, 401)
  t.equal((await server.send('/me', { method: 'HEAD' })).status, 401)
})

t.test('a clone shares nothing with its token, at any depth', async (t) => {
  const text = '{"exp":1,"aud":["a"],"cnf":{"list":[{"jkt":"b"}]},"none":null,"__proto__":{"c":1}}'
  const token = new Jwt(unverifiable(JSON.parse(text)))
  const clone = token.clone()
  t.strictSame([JSON.stringify(clone.claims), clone.id], [text, token.id])
  clone.header.alg = 'none'
  clone.claims.exp++
  clone.claims.aud.push('other')
  clone.claims.cnf.list[0].jkt = 'other'
  Object.getOwnPropertyDescriptor(clone.claims, '__proto__').value.c++
  t.strictSame([JSON.stringify(token.claims), token.header.alg], [text, 'ES256'])
})
