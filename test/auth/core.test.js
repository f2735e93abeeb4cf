import { once } from 'node:events'
import { createServer, get } from 'node:http'
import { json } from 'node:stream/consumers'
import { createAuth } from 'coves-appview/auth/core'
import t from 'tap'
import { Key } from '../helpers/keys.js'
import { status } from '../helpers/loopback.js'
import { Network, User } from '../helpers/network.js'

const PING = 'com.example.ping'
const ORIGIN = 'https://feed.test'
const ip = '192.0.2.1'
const network = await new Network().start(t)
const alice = network.user()

function guard(t, options) {
  const base = { did: network.audience, publicUrl: ORIGIN, plcUrl: network.plc.url }
  const auth = createAuth({ ...base, allowPrivateNetwork: true, ...options })
  t.teardown(() => auth.close())
  return auth
}

function request(token, { method = 'POST', path = `/xrpc/${PING}?a=1`, headers } = {}) {
  return new Request(ORIGIN + path, {
    method,
    headers: { ...(token && { authorization: `Bearer ${token}` }), ...headers },
  })
}

t.test('a Fetch Request', async (t) => {
  const auth = guard(t)
  const token = alice.service(PING)
  t.match(await auth.verify(request(token), { ip }), {
    ok: true,
    auth: { did: alice.did, kind: 'service' },
  })
  t.strictSame(await auth.verify(request(token), { ip }), {
    ok: false,
    status: 401,
    body: { error: 'AuthenticationRequired', message: 'Invalid or expired token' },
    headers: {
      'content-type': 'application/json; charset=utf-8',
      'www-authenticate': `Bearer error="invalid_token", resource_metadata="${ORIGIN}/.well-known/oauth-protected-resource"`,
    },
    reason: 'replayed',
    detail: 'each token works once, and this one has been used before',
  })
  for (const [rule, token] of [['optional'], ['try'], ['none', 'junk']]) {
    t.strictSame(await auth.verify(request(token), { auth: rule, ip }), {
      ok: true,
      auth: undefined,
      headers: {},
    })
  }
  t.has(await auth.verify(request(), { ip }), { status: 401, reason: 'missing_header' })
  await t.rejects(auth.verify(request(), { auth: 'maybe' }), /auth must be one of/)
})

t.test('an IncomingMessage, whose path names the method unless the config does', async (t) => {
  const auth = guard(t)
  const server = createServer(async (message, response) => {
    const result = await auth.verify(message, message.url === '/named' ? { nsid: PING } : undefined)
    response.end(JSON.stringify(result.auth?.did ?? result.reason))
  }).listen(0, '127.0.0.1')
  await once(server, 'listening')
  t.teardown(() => server.close().closeAllConnections())
  for (const [path, expected] of [
    [`/xrpc/${PING}?a=1`, alice.did],
    [`/v1/xrpc/${PING}`, alice.did],
    ['/named', alice.did],
    ['/other', 'wrong_method'],
    [`/other?/xrpc/${PING}`, 'wrong_method'],
    [`/admin/../xrpc/${PING}`, 'wrong_method'],
  ]) {
    const headers = { authorization: `Bearer ${alice.service(PING)}` }
    const [answer] = await once(
      get({ host: '127.0.0.1', port: server.address().port, path, headers }),
      'response',
    )
    t.equal(await json(answer), expected, path)
  }
})

t.test('the DPoP nonce comes with a refusal and with a pass', async (t) => {
  const auth = guard(t)
  for (const alg of ['ES256', 'ES256K', 'RS256', 'EdDSA']) {
    const key = new Key(alg)
    const token = alice.oauth({ cnf: { jkt: key.thumbprint } })
    const send = (nonce) => {
      const dpop = key.proof(token, { htm: 'POST', htu: `${ORIGIN}/xrpc/${PING}`, nonce })
      return auth.verify(
        request(undefined, { headers: { authorization: `DPoP ${token}`, dpop } }),
        { ip },
      )
    }
    const { reason, headers } = await send()
    t.equal(reason, 'dpop_nonce')
    t.has(
      await send(headers['dpop-nonce']),
      { ok: true, headers: { 'dpop-nonce': headers['dpop-nonce'] } },
      alg,
    )
  }
})

t.test('an outage is an answer, with its cause', async (t) => {
  const user = network.user()
  network.plc.routes.set(`/${user.did}`, status(500))
  const result = await guard(t).verify(request(user.service(PING)), { ip })
  t.match(result, {
    ok: false,
    status: 503,
    reason: 'did_unreachable',
    headers: { 'retry-after': '3' },
    cause: { message: /answered 500/ },
  })
})

t.test('a revoked token', async (t) => {
  const auth = guard(t)
  const token = alice.oauth()
  await auth.revocations.revokeToken((await auth.verify(request(token), { ip })).auth)
  t.equal((await auth.verify(request(token), { ip })).reason, 'revoked')
})

t.test('a DID alone is enough to revoke all, and a wrong argument stores nothing', async (t) => {
  const { verify, revocations } = guard(t)
  const token = alice.oauth()
  await t.rejects(revocations.revokeToken(token), /takes a caller/)
  await t.rejects(revocations.revokeAll(alice.did), /takes a caller/)
  await t.rejects(verify(token), /request must be/)
  await t.rejects(verify(request(token), { ip: { address: ip } }), /ip must be/)
  t.has(await verify(request(token), { ip }), { ok: true })
  await revocations.revokeAll({ did: alice.did })
  t.has(await verify(request(token), { ip }), { reason: 'revoked' })
})

t.test("a route that refuses the account's key refuses its other tokens too", async (t) => {
  const auth = guard(t)
  const labeler = Object.assign(network.user(), { labelKey: new Key('ES256K') })
  const reasonsWith = async (keyIds) => {
    const label = labeler.service(PING, {}, { kid: '#atproto_label' })
    const tokens = [label, labeler.oauth(), labeler.session()]
    const results = tokens.map((token) => auth.verify(request(token), { keyIds, ip }))
    return (await Promise.all(results)).map(({ reason = 'ok' }) => reason)
  }
  t.strictSame(await reasonsWith(['#atproto', '#atproto_label']), ['ok', 'ok', 'ok'])
  t.strictSame(await reasonsWith(['#atproto_label']), ['ok', 'kind_disabled', 'kind_disabled'])
})

t.test("a near miss in a route's config gets a warning", async (t) => {
  const warnings = t.capture(process, 'emitWarning')
  await guard(t).verify(request(alice.oauth()), { keyId: ['#atproto_label'], ip })
  t.match(warnings.calls, { length: 1, 0: { args: [/Did you mean keyIds/] } })
})

t.test('callers with no address share no limit, and that is said once', async (t) => {
  const warnings = t.capture(process, 'emitWarning')
  const auth = guard(t, { failureLimit: 2 })
  const reasonOf = async (user, ip) =>
    (await auth.verify(request(user.service(PING)), { ip })).reason
  for (let i = 0; i < 2; i++) await reasonOf(new User(network, {}), ip)
  t.equal(await reasonOf(network.user(), ip), 'rate_limit_auth_failures')
  t.equal(await reasonOf(network.user(), '192.0.2.2'), undefined)
  t.equal(warnings.calls.length, 0)

  for (let i = 0; i < 4; i++) t.equal(await reasonOf(new User(network, {})), 'did_not_found')
  t.equal(await reasonOf(network.user()), undefined)
  t.match(warnings.calls, { length: 1, 0: { args: [/Pass the client's ip/] } })
})
