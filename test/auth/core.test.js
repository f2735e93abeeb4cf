import { execFile } from 'node:child_process'
import { once } from 'node:events'
import { createServer, get } from 'node:http'
import { join } from 'node:path'
import { json } from 'node:stream/consumers'
import { promisify } from 'node:util'
import { verifySignature } from '@atproto/crypto'
import { createAuth, createServiceToken, memoryStore } from 'coves-appview/auth/core'
import esbuild from 'esbuild'
import { HTTPException } from 'hono/http-exception'
import t from 'tap'
import { fakeClock, MINUTE, SECOND } from '../helpers/clock.js'
import { recordCodes } from '../helpers/codes.js'
import { Key, now } from '../helpers/keys.js'
import { eventually, status } from '../helpers/loopback.js'
import { Network, User } from '../helpers/network.js'
import { withoutTap } from '../helpers/process.js'
import { scratchFolder } from '../helpers/stores.js'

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
  const headers = { authorization: `Bearer ${network.user().oauth()}` }
  const fromSocket = await auth.verify({ headers, socket: { remoteAddress: ip } }, { ip: null })
  t.equal(fromSocket.reason, 'rate_limit_auth_failures', 'an ip of null is no ip')
  t.equal((await auth.verifyToken('junk')).reason, 'malformed_token')
  t.equal(warnings.calls.length, 0)

  for (let i = 0; i < 4; i++) t.equal(await reasonOf(new User(network, {})), 'did_not_found')
  t.equal(await reasonOf(network.user()), undefined)
  t.match(warnings.calls, { length: 1, 0: { args: [/Pass the client's ip/] } })
})

/** `ok`, or else the reason code. */
async function outcome(verifying) {
  const result = await verifying
  recordCodes(result)
  return result.reason ?? 'ok'
}

t.test("a route's allow and credentials hold, on top of the options", async (t) => {
  const bob = network.user()
  const auth = guard(t, { allow: ({ did }) => did !== bob.did, credentials: ['service', 'oauth'] })
  for (const [name, config, expected, token = alice.service(PING)] of [
    ['true', { allow: () => true }, 'ok'],
    ['a truthy answer', { allow: async (_auth, { method }) => method }, 'ok'],
    ['false', { allow: () => false }, 'not_allowed'],
    ['no answer', { allow() {} }, 'not_allowed'],
    ['a fault', { allow: () => Promise.reject(new Error()) }, 'callback_failed'],
    ['the option refuses', { allow: () => true }, 'not_allowed', bob.service(PING)],
    ['a listed kind', { credentials: ['service'] }, 'ok'],
    ['another kind', { credentials: ['service'] }, 'kind_disabled', alice.oauth()],
    [
      'a kind that the option lacks',
      { credentials: ['session'] },
      'kind_disabled',
      alice.session(),
    ],
  ]) {
    t.equal(await outcome(auth.verify(request(token), config, ip)), expected, name)
    if (name === 'false')
      t.equal(await outcome(auth.verify(request(token), {}, ip)), 'ok', 'unspent')
  }
  await t.rejects(auth.verify(request(), { credentials: ['servce'] }), /credentials must be a list/)
})

t.test('a rule that has no effect gets one warning, and keys of other plugins none', async (t) => {
  const warnings = t.capture(process, 'emitWarning')
  const auth = guard(t)
  for (const [config, expected, options] of [
    [{ credentials: true, cors: { origin: '*' }, allow: ['GET'], rateLimit: 5 }],
    [{ strict: true }, /route's strict is ignored/],
    [{ trustedIssuers: [] }, /route's trustedIssuers is ignored/],
    [{ credentials: 'service' }, /credentials is ignored unless it is a list/],
    [{ allow: false }, /allow is ignored unless it is a function/],
    [{ auth: 'none', allow: () => false }, /ignored when its auth is 'none'/],
    [{}, /returned undefined.*Return true/, { allow() {} }],
  ]) {
    const { verify } = options ? guard(t, options) : auth
    for (const _each of [1, 2]) t.ok((await verify(request(alice.oauth()), { ...config, ip })).ok)
    const texts = warnings().map(({ args }) => args[0])
    t.match(texts, expected ? { length: 1, 0: expected } : { length: 0 })
  }
})

t.test("a framework's 4xx error from allow is the answer", async (t) => {
  const res = new Response('later', { headers: { 'retry-after': '7' } })
  class NestException extends Error {
    getStatus = () => 402
  }
  for (const [error, expected, headers] of [
    [Object.assign(new Error('No'), { status: 404 }), 404],
    [{ statusCode: 409, status: 'error', headers: { 'Content-Length': 1 } }, 409],
    [new HTTPException(429, { message: 'No', res }), 429, { 'retry-after': '7' }],
    [new NestException('No'), 402],
    [{ status: 302 }, 503, { 'retry-after': '1' }],
    [new HTTPException(500), 503, { 'retry-after': '1' }],
  ]) {
    const allow = () => Promise.reject(error)
    const result = await guard(t).verify(request(alice.oauth()), { allow, ip })
    t.equal(result.status, expected)
    t.strictSame(result.headers, { 'content-type': 'application/json; charset=utf-8', ...headers })
  }
})

t.test("a try route's result says why it has no caller", async (t) => {
  const token = alice.service('com.example.other')
  const detail = `lxm must be ${PING}; found "com.example.other"`
  t.strictSame(await guard(t).verify(request(token), { auth: 'try', ip }), {
    ok: true,
    auth: undefined,
    headers: {},
    reason: 'wrong_method',
    detail,
  })
  const { verify } = guard(t, { development: true })
  for (const [bad, expected] of [
    [token, `wrong_method: ${detail}. Ask for`],
    [alice.oauth({ scope: 'atproto' }), 'insufficient_scope: This method needs'],
  ]) {
    const { headers } = await verify(request(bad), { auth: 'try', ip })
    t.strictSame(Object.keys(headers), ['auth-reason'])
    t.match(headers['auth-reason'], expected)
  }
})

t.test('every result with a reason has a detail', async (t) => {
  const store = { ...memoryStore(), changes: () => Promise.reject(new Error('no\nconnection')) }
  for (const [options, token, reason, detail] of [
    [{}, undefined, 'missing_header', 'Send Authorization'],
    [{}, alice.oauth({ exp: 1 }), 'expired', /^exp must be after .+; found "1970/],
    [{ allow: () => null }, alice.oauth(), 'not_allowed', 'must return true; found null'],
    [{ store }, alice.oauth(), 'store_unavailable', 'no\\u000aconnection'],
  ]) {
    t.match(await guard(t, options).verify(request(token), { ip }), { reason, detail })
  }
})

t.test('an unexpected error is a logged 500, and is not blamed on the store', async (t) => {
  const auth = guard(t)
  const errors = t.capture(console, 'error')
  const bug = new TypeError('a bug')
  const tokenCache = auth.caches.find(({ name }) => name === 'token')
  t.capture(tokenCache, 'findTokenByAuthorizationHeader', () => {
    throw bug
  })
  t.match(await auth.verify(request(alice.oauth()), { auth: 'try', ip }), {
    ok: false,
    status: 500,
    body: { error: 'InternalServerError', message: 'Internal server error' },
    reason: 'internal_error',
    cause: bug,
  })
  t.match(errors.calls, { length: 1, 0: { args: [/unexpected error/, bug] } })
})

t.test('no later request sees what a handler or allow does to its caller', async (t) => {
  const clock = fakeClock(t)
  function meddle(auth) {
    auth.token.claims.exp += 86_400
    auth.token.claims.roles?.push('admin')
    auth.token.header.alg = 'none'
    if (auth.singleUse) auth.singleUse.id = String(Math.random())
    return Object.assign(auth, { did: 'did:web:other.test', singleUse: undefined })
  }
  const auth = guard(t)
  const [token, single] = [alice.oauth({ roles: ['user'] }), alice.service(PING)]
  for (const _each of [1, 2, 3]) {
    const result = await auth.verify(request(token), { ip })
    t.strictSame([result.auth.did, result.auth.token.claims.roles], [alice.did, ['user']])
    meddle(result.auth)
    await auth.verify(request(token), { allow: meddle, ip })
  }
  for (const expected of ['ok', 'replayed']) {
    t.equal(await outcome(auth.verify(request(single), { allow: meddle, ip })), expected)
  }
  clock.tick(16 * MINUTE)
  t.equal(await outcome(auth.verify(request(token), { ip })), 'expired')
})

t.test('with no serviceId, #coves_appview passes and is never named', async (t) => {
  const { verify } = guard(t, { development: true })
  const aud = `${network.audience}#coves_appview`
  const scoped = (scope) => request(alice.oauth({ scope }))
  t.equal(await outcome(verify(request(alice.service(PING, { aud })), { ip })), 'ok')
  const refused = await verify(scoped('atproto'), { ip })
  t.equal(refused.body.message, `This method needs the scope atproto rpc:${PING}?aud=*`)
  t.equal(await outcome(verify(scoped(`atproto rpc:${PING}?aud=*`), { ip })), 'ok')
  const other = { aud: 'did:web:other.test' }
  for (const token of [alice.service(PING, other), alice.oauth(other)]) {
    const result = await verify(request(token), { ip })
    t.equal(result.reason, 'wrong_audience')
    t.notMatch(JSON.stringify([result, refused]), 'coves_appview')
  }
})

t.test('without oauth, a challenge offers no DPoP and names no metadata', async (t) => {
  const credentials = ['service', 'session']
  const dpop = { headers: { authorization: `DPoP ${alice.oauth()}` } }
  for (const [auth, config] of [
    [guard(t, { credentials }), { ip }],
    [guard(t), { credentials, ip }],
  ]) {
    for (const [sent, challenge] of [
      [request(), 'Bearer'],
      [request('junk'), 'Bearer error="invalid_token"'],
      [request(undefined, dpop), 'Bearer'],
    ]) {
      const { headers } = await auth.verify(sent, config)
      t.strictSame([headers['www-authenticate'], headers['dpop-nonce']], [challenge, undefined])
    }
  }
})

t.test('verifyToken checks a token as for a POST', async (t) => {
  const { verifyToken } = guard(t, { allow: (_auth, { method }) => method === 'POST' })
  const config = { auth: 'required', nsid: PING }
  const single = alice.service(PING)
  const inactive = network.user()
  inactive.deactivate()
  t.match(await verifyToken(single, config), { ok: true, auth: { did: alice.did } })
  for (const [token, expected, otherConfig] of [
    [single, 'replayed'],
    [alice.oauth(), 'ok'],
    [alice.session(), 'ok', {}],
    [alice.service(PING), 'wrong_method', {}],
    [alice.oauth({ cnf: { jkt: new Key().thumbprint } }), 'dpop_required'],
    [inactive.service(PING), 'account_inactive'],
    [null, 'missing_header'],
    ['', 'ok', { auth: 'optional' }],
    [[alice.oauth()], 'malformed_token', { auth: 'optional' }],
  ]) {
    t.equal(await outcome(verifyToken(token, otherConfig ?? config)), expected)
  }
})

t.test("forget drops what is cached about one DID, and nobody else's", async (t) => {
  const auth = guard(t)
  const [user, other] = [network.user(), network.user()]
  const check = (token, method) => outcome(auth.verify(request(token, { method }), { ip }))
  const [signed, session] = [user.service(PING, { exp: now() + 600 }), user.session()]
  const checkBoth = async () => [await check(signed, 'GET'), await check(session, 'GET')]
  t.strictSame([await check(user.service(PING)), await check(other.service(PING))], ['ok', 'ok'])
  t.strictSame(await checkBoth(), ['ok', 'ok'])

  user.key = new Key('ES256K')
  network.pds.sessions.delete(session)
  user.deactivate()
  t.strictSame(await checkBoth(), ['ok', 'ok'])
  auth.forget(user.did)
  t.strictSame(await checkBoth(), ['bad_signature', 'session_rejected'])
  t.equal(await check(user.service(PING)), 'account_inactive')
  t.equal(await check(other.service(PING)), 'ok')
  t.equal(network.plc.count(`/${other.did}`), 1)
  t.throws(() => auth.forget(), /must be a DID/)
})

t.test("accountCheck: 'always' refuses an inactive account that only makes queries", async (t) => {
  const clock = fakeClock(t)
  const [always, byDefault] = [guard(t, { accountCheck: 'always' }), guard(t)]
  const user = network.user()
  const query = (auth) =>
    outcome(auth.verify(request(user.service(PING), { method: 'GET' }), { ip }))
  user.deactivate('takendown')
  t.equal(await query(always), 'ok', 'the first query does not wait')
  await eventually(async () => (await query(always)) === 'account_inactive')
  clock.tick(11 * SECOND)
  t.equal(await query(always), 'account_inactive', 'also when the cached answer has expired')
  t.strictSame([await query(byDefault), await query(byDefault)], ['ok', 'ok'])
  user.activate()
  clock.tick(11 * SECOND)
  t.equal(await query(always), 'ok')
})

t.test('fetch may be the standard one', async (t) => {
  const auth = guard(t, { fetch })
  for (const token of [alice.service(PING), alice.oauth(), alice.session()]) {
    t.equal(await outcome(auth.verify(request(token), { ip })), 'ok')
  }
})

t.test('wellKnown has the documents that apply', async (t) => {
  const [DID, RESOURCE] = ['/.well-known/did.json', '/.well-known/oauth-protected-resource']
  const base = { did: 'did:web:feed.test', publicUrl: undefined, serviceId: '#bsky_fg' }
  const documentsWith = (options) => guard(t, { ...base, ...options }).wellKnown
  t.strictSame(documentsWith()[DID], {
    '@context': ['https://www.w3.org/ns/did/v1'],
    id: base.did,
    service: [{ id: '#bsky_fg', type: 'BskyFeedGenerator', serviceEndpoint: ORIGIN }],
  })
  t.equal(documentsWith({ serviceType: 'Chat' })[DID].service[0].type, 'Chat')
  t.strictSame(documentsWith({ serviceId: undefined })[DID].service, [])
  t.has(documentsWith({ strict: true, trustedIssuers: [network.pds.url] })[RESOURCE], {
    resource: ORIGIN,
    authorization_servers: [network.pds.url],
    dpop_bound_access_tokens_required: true,
  })
  for (const [options, paths] of [
    [{}, [DID, RESOURCE]],
    [{ credentials: ['service'] }, [DID]],
    [{ did: 'did:web:feed.test:path' }, [RESOURCE]],
    [{ did: alice.did, publicUrl: ORIGIN }, [RESOURCE]],
    [{ did: alice.did }, []],
  ]) {
    t.strictSame(Object.keys(documentsWith(options)), paths)
  }
})

t.test('createServiceToken makes low-S tokens that pass, from each form of key', async (t) => {
  const auth = guard(t)
  const call = { aud: network.audience, lxm: PING }
  for (const alg of ['ES256K', 'ES256']) {
    const user = network.user({ key: new Key(alg) })
    const jwk = user.key.privateKey.export({ format: 'jwk' })
    const hex = Buffer.from(jwk.d, 'base64url').toString('hex')
    for (const key of [user.key.privateKey, jwk, ...(alg === 'ES256K' ? [hex] : [])]) {
      // Half of all signatures are high-S unless they are corrected.
      for (let i = 0; i < 6; i++) {
        const token = createServiceToken({ ...call, iss: user.did, key })
        const { claims } = (await auth.verify(request(token), { ip })).auth.token
        const [, signed, signature] = /^(.+)\.(.+)$/.exec(token)
        const bytes = [Buffer.from(signed), Buffer.from(signature, 'base64url')]
        const isLowS = await verifySignature(`did:key:${user.key.multikey}`, ...bytes)
        t.strictSame([isLowS, claims.exp - claims.iat], [true, 60])
      }
    }
  }
  const valid = { ...call, iss: alice.did, key: alice.key.privateKey }
  for (const [name, value] of [
    ['iss', 'alice.test'],
    ['aud', undefined],
    ['lxm', ''],
    ['key', undefined],
    ['key', 'abcd'],
    ['key', '0'.repeat(64)],
    ['key', alice.key.jwk],
    ['key', new Key('ES384').privateKey],
  ]) {
    t.throws(() => createServiceToken({ ...valid, [name]: value }), { message: `${name} must be` })
  }
})

t.test('rpc: scopes work in an esbuild bundle, split ESM or CommonJS', async (t) => {
  const contents = `
    import { createAuth } from 'coves-appview/auth/core'
    const [did, plcUrl, ...tokens] = process.argv.slice(2)
    const auth = createAuth({ did, plcUrl, allowPrivateNetwork: true })
    Promise.all(tokens.map((token) => auth.verifyToken(token, { nsid: '${PING}' })))
      .then((results) => console.log(results.map(({ reason = 'ok' }) => reason).join()))
      .then(auth.close)`
  const tokens = [PING, 'com.example.other'].map((lxm) =>
    alice.oauth({ scope: `atproto rpc:%zz rpc:${lxm}?aud=*` }),
  )
  for (const [format, extension] of [
    ['esm', '.mjs'],
    ['cjs', '.cjs'],
  ]) {
    const outdir = scratchFolder(t)
    await esbuild.build({
      stdin: { contents, resolveDir: import.meta.dirname },
      ...{ bundle: true, platform: 'node', format, splitting: format === 'esm', logLevel: 'error' },
      ...{ outdir, outExtension: { '.js': extension } },
    })
    const script = [process.execPath, join(outdir, `stdin${extension}`)]
    const command = withoutTap([...script, network.audience, network.plc.url, ...tokens])
    const { stdout } = await promisify(execFile)(...command)
    t.equal(stdout, 'ok,insufficient_scope\n', format)
  }
})
