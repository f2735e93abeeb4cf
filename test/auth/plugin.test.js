import { execFileSync } from 'node:child_process'
import { once } from 'node:events'
import { get } from 'node:http'
import cors from '@fastify/cors'
import auth, { memoryStore } from 'coves-appview/auth'
import Fastify from 'fastify'
import t from 'tap'
import { build, PUBLIC_URL } from '../helpers/build.js'
import { GET_SESSION } from '../helpers/client.js'
import { fakeClock, MINUTE } from '../helpers/clock.js'
import { Key } from '../helpers/keys.js'
import { Network } from '../helpers/network.js'
import { withoutTap } from '../helpers/process.js'

const PING = 'com.example.ping'
const REQUIRED = { config: { auth: 'required' } }
const network = await new Network().start(t)
const alice = network.user()
const base = { did: network.audience, plcUrl: network.plc.url, allowPrivateNetwork: true }
const whoAmI = async (request) => ({ did: request.userDid })

function bare(t) {
  const app = Fastify()
  t.teardown(() => app.close())
  return app
}

async function host(t, options) {
  const app = bare(t)
  await app.register(auth, { ...base, ...options })
  return app.post(`/xrpc/${PING}`, REQUIRED, whoAmI)
}

function call(app, token, { method = 'POST', url = `/xrpc/${PING}`, headers } = {}) {
  return app.inject({
    method,
    url,
    headers: { ...(token && { authorization: `Bearer ${token}` }), ...headers },
  })
}

const statusOf = async (...args) => (await call(...args)).statusCode

t.test('each kind of token passes, and a replay and a revoked token do not', async (t) => {
  const app = await host(t, { serviceId: '#bsky_fg' })
  app.post('/logout', REQUIRED, ({ auth }) =>
    app.atprotoAuth.revocations.revokeToken(auth).then(() => ({})),
  )
  const service = alice.service(PING, { aud: `${base.did}#bsky_fg` })
  const oauth = alice.oauth({ scope: `atproto rpc:${PING}?aud=${base.did}%23bsky_fg` })
  const session = alice.session()
  for (const token of [service, oauth, session])
    t.strictSame((await call(app, token)).json(), { did: alice.did })
  t.equal(await statusOf(app, service), 401)
  t.equal(await statusOf(app, alice.service(PING, { aud: `${base.did}#coves_appview` })), 401)
  t.equal(await statusOf(app, session, { url: '/logout' }), 200)
  t.equal(await statusOf(app, session), 401)
})

t.test('a bad option fails by name', async (t) => {
  for (const [name, value] of [
    ['did', undefined],
    ['did', 'feed.example'],
    ['serviceId', 'bsky fg'],
    ['publicUrl', 'https://feed.example/?x'],
    ['serviceType', ''],
    ['accountCheck', 'never'],
    ['wellKnown', 'yes'],
    ['plcUrl', 'plc.test'],
    ['credentials', []],
    ['credentials', ['password']],
    ['trustedIssuers', 'https://a.test'],
    ['trustedIssuers', ['a.test']],
    ['strict', 'false'],
    ['skipVerify', 'false'],
    ['allowPrivateNetwork', 1],
    ['failureLimit', -1],
    ['defaultAuth', true],
    ['store', {}],
    ['store', null],
    ['fetch', 'x'],
  ]) {
    await t.rejects(host(t, { [name]: value }), {
      message: new RegExp(`^coves-auth: (each of )?${name}\\b`),
    })
  }
  for (const [name, hint] of [
    ['audience', 'did you mean "audiences"?'],
    ['trustedIssuer', 'did you mean "trustedIssuers"?'],
    ['publicURL', 'did you mean "publicUrl"?'],
    ['wellknown', 'did you mean "wellKnown"?'],
    ['secret', 'the options are did, '],
  ]) {
    await t.rejects(host(t, { [name]: [] }), { message: `unknown option "${name}"; ${hint}` })
  }
  t.intercept(process, 'env', { value: { NODE_ENV: 'production' } })
  await t.rejects(host(t, { skipVerify: true }), /skipVerify must be false/)
})

t.test("refusals are the server's, whatever the host does with errors", async (t) => {
  const { server } = await build(t, {}, { network })
  const app = await host(t, { publicUrl: PUBLIC_URL, serviceId: '#coves_appview' })
  app.setErrorHandler((_error, _request, reply) => reply.code(418).send())
  const schema = { response: { '4xx': { type: 'object', properties: {} } } }
  const url = '/xrpc/social.coves.community.create'
  app.post(url, { ...REQUIRED, schema }, whoAmI)
  for (const authorization of [
    '',
    'Basic x',
    'Bearer x',
    `DPoP ${alice.oauth()}`,
    `Bearer ${alice.oauth({ scope: 'atproto' })}`,
  ]) {
    const request = { method: 'POST', url, headers: { authorization } }
    const [ours, theirs] = [await app.inject(request), await server.send(url, request)]
    t.strictSame([ours.statusCode, ours.json()], [theirs.status, theirs.body])
    for (const name of ['www-authenticate', 'content-type', 'auth-reason'])
      t.equal(ours.headers[name], theirs.headers[name])
    t.equal('dpop-nonce' in ours.headers, 'dpop-nonce' in theirs.headers)
  }
})

t.test('Auth-Reason is for development and parse-only mode, and is safe in a header', async (t) => {
  const token = alice.service(PING, { aud: 'é\r\nx: 😀' })
  const reasonOf = async (options, token) =>
    (await call(await host(t, options), token)).headers['auth-reason']
  t.equal(await reasonOf({}, token), undefined)
  t.match(
    await reasonOf({ development: true }, token),
    /^wrong_audience: aud must be did:web:.+; found "\\u00e9\\r\\nx: [ -~]+ Ask for/,
  )
  t.match(
    await reasonOf({ skipVerify: true }, 'junk'),
    /^malformed_token: it must have 3 .+\. Send a JWT/,
  )

  for (const [env, expected] of [
    [{}, undefined],
    [{ AUTH_SKIP_VERIFY: '1' }, 'missing_header. Send Authorization: Bearer <token>.'],
  ]) {
    const { server } = await build(t, env)
    // The second is refused by its handler.
    for (const args of [[GET_SESSION], ['list', undefined, { subscribed: true }]]) {
      t.equal((await server.call(...args)).headers['auth-reason'], expected)
    }
  }
})

t.test('a token for one method runs no other, however the path is spelled', async (t) => {
  const app = await host(t)
  app.get('/xrpc/:nsid', REQUIRED, whoAmI)
  app.get('/wild/xrpc/*', REQUIRED, whoAmI)
  await app.listen({ host: '127.0.0.1', port: 0 })
  for (const [path, expected] of [
    [`/xrpc/${PING}`, 200],
    [`/xrpc/com.example.other#/XRPC/${PING}`, 401],
    [`/%78rpc/com.example.other#/xrpc/${PING}`, 401],
    [`/wild/%78rpc/com.example.other/xrpc/${PING}`, 401],
    [`/wild/xrpc/com.example.other/XRPC/${PING}`, 401],
    [`/wild/xrpc/xrpc/${PING}`, 401],
  ]) {
    // Over a socket, since `inject` tidies the path.
    const headers = { authorization: `Bearer ${alice.service(PING)}` }
    const { port } = app.server.address()
    const [answer] = await once(get({ host: '127.0.0.1', port, path, headers }), 'response')
    t.equal(answer.resume().statusCode, expected, path)
  }
})

t.test('where the method comes from', async (t) => {
  const app = await host(t)
  app.get('/named', { config: { auth: 'required', nsid: PING } }, whoAmI)
  app.get('/files/*', REQUIRED, whoAmI)
  app.get('/param/xrpc/:nsid', REQUIRED, whoAmI)
  app.get('/wild/xrpc/*', REQUIRED, whoAmI)
  app.register(async (scope) => scope.get(`/${PING}`, REQUIRED, whoAmI), { prefix: '/v1/xrpc' })
  for (const [url, expected] of [
    ['/named', 200],
    [`/v1/xrpc/${PING}?a=1`, 200],
    [`/param/xrpc/${PING}`, 200],
    [`/wild/xrpc/${PING}`, 200],
    ['/param/xrpc/com.example.other', 401],
    [`/wild/xrpc/com.example.other/xrpc/${PING}`, 401],
    [`/files/xrpc/${PING}`, 401],
  ]) {
    for (const method of ['GET', 'HEAD']) {
      t.equal(
        await statusOf(app, alice.service(PING), { method, url }),
        expected,
        `${method} ${url}`,
      )
      t.equal(await statusOf(app, undefined, { method, url }), 401)
    }
  }
})

t.test('a route must declare its rule, unless there is a default', async (t) => {
  const strict = await host(t)
  t.throws(() => strict.get('/me', whoAmI), /\/me must declare config.auth/)
  const app = await host(t, { defaultAuth: 'required' })
  t.throws(() => app.get('/typo', { config: { auth: true } }, whoAmI), /must declare/)
  app.get('/me', { onRequest: async (request) => t.equal(request.userDid, alice.did) }, whoAmI)
  t.equal(await statusOf(app, undefined, { method: 'GET', url: '/me' }), 401)
  t.equal(await statusOf(app, alice.session(), { method: 'GET', url: '/me' }), 200)
  t.equal(await statusOf(app, undefined, { url: '/absent' }), 404)
})

t.test('a route that is added before the plugin has loaded is guarded too', async (t) => {
  const app = bare(t)
  await app.register(async (scope) => scope.post('/child', REQUIRED, whoAmI))
  app.register(auth, base)
  app.post(`/xrpc/${PING}`, REQUIRED, whoAmI).post('/undeclared', whoAmI)
  const token = alice.service(PING)
  t.strictSame(
    [await statusOf(app), await statusOf(app, token), await statusOf(app, token)],
    [401, 200, 401],
  )
  t.equal(await statusOf(app, undefined, { url: '/child' }), 401)
  t.match((await call(app, undefined, { url: '/undeclared' })).json(), {
    statusCode: 500,
    message: /must declare/,
  })
})

t.test('beside @fastify/cors, in either order', async (t) => {
  const plugins = [
    [auth, { ...base, defaultAuth: 'required' }],
    [cors, {}],
  ]
  for (const order of [
    plugins,
    plugins.toReversed(),
    [
      [auth, base],
      [cors, {}],
    ],
  ]) {
    const app = bare(t)
    for (const plugin of order) await app.register(...plugin)
    app.post(`/xrpc/${PING}`, REQUIRED, whoAmI)
    const headers = { origin: 'https://app.test', 'access-control-request-method': 'POST' }
    t.equal(await statusOf(app, undefined, { method: 'OPTIONS', headers }), 204)
    t.has(await call(app, undefined, { headers }), {
      statusCode: 401,
      headers: { 'access-control-allow-origin': '*' },
    })
  }
})

t.test('registrations share nothing but a store that they are given', async (t) => {
  for (const store of [undefined, memoryStore()]) {
    const app = bare(t)
    for (const prefix of ['/a', '/b']) {
      const scope = async (scope) => {
        await scope.register(auth, { ...base, store })
        scope.post(`/xrpc/${PING}`, REQUIRED, whoAmI)
      }
      app.register(scope, { prefix })
    }
    app.get('/outside', async () => 'open')
    const token = alice.service(PING)
    const at = (prefix, headers) => call(app, token, { url: `${prefix}/xrpc/${PING}`, headers })
    t.strictSame(
      [(await at('/a')).statusCode, (await at('/b')).statusCode],
      [200, store ? 401 : 200],
    )
    const nonceAt = async (prefix) =>
      (await at(prefix, { authorization: 'DPoP x' })).headers['dpop-nonce']
    t.equal((await nonceAt('/a')) === (await nonceAt('/b')), store !== undefined)
    t.equal(await statusOf(app, undefined, { method: 'GET', url: '/outside' }), 200)
  }
  await t.rejects(async () => (await host(t)).register(auth, base), /registered already/)
})

t.test("a proof names a did:web's own origin, and with none known it is refused", async (t) => {
  const key = new Key()
  const token = alice.oauth({ aud: undefined, cnf: { jkt: key.thumbprint } })
  for (const [did, expected] of [
    ['did:web:feed.test', 200],
    [alice.did, 401],
  ]) {
    const app = await host(t, { did })
    const send = (nonce) => {
      const dpop = key.proof(token, { htm: 'POST', htu: `https://feed.test/xrpc/${PING}`, nonce })
      return call(app, undefined, { headers: { authorization: `DPoP ${token}`, dpop } })
    }
    t.equal((await send((await send()).headers['dpop-nonce'])).statusCode, expected)
  }
})

t.test('a proof names the URL that the client called, whoever rewrites it', async (t) => {
  const key = new Key()
  const token = alice.oauth({ cnf: { jkt: key.thumbprint } })
  const path = `/xrpc/${PING}`
  for (const [name, publicUrl, url] of [
    ['a proxy strips the prefix', 'https://feed.test/api/', path],
    ['the app strips it', 'https://feed.test', `/api${path}`],
    ['the app strips it, and publicUrl has it', 'https://feed.test/api', `/api${path}`],
  ]) {
    const app = Fastify({ rewriteUrl: ({ url }) => url.replace(/^\/api/, '') })
    t.teardown(() => app.close())
    await app.register(auth, { ...base, publicUrl })
    app.post('/xrpc/:nsid', REQUIRED, whoAmI)
    const send = (htu, nonce) => {
      const dpop = key.proof(token, { htm: 'POST', htu, nonce })
      return call(app, undefined, { url, headers: { authorization: `DPoP ${token}`, dpop } })
    }
    const nonce = (await send()).headers['dpop-nonce']
    t.equal((await send(`https://feed.test/api${path}`, nonce)).statusCode, 200, name)
    t.equal((await send(`https://feed.test${path}`, nonce)).statusCode, 401, name)
    t.equal(await statusOf(app, alice.service(PING), { url }), 200, name)
  }
})

t.test('wellKnown: true serves the documents to anyone', async (t) => {
  const app = await host(t, { wellKnown: true, serviceId: '#bsky_fg', defaultAuth: 'required' })
  const without = await host(t)
  const documents = Object.entries(app.atprotoAuth.wellKnown)
  t.equal(documents.length, 2)
  for (const [url, document] of documents) {
    t.strictSame((await call(app, 'junk', { method: 'GET', url })).json(), document)
    t.equal(await statusOf(without, undefined, { method: 'GET', url }), 404)
  }
  t.ok(app.hasPlugin('coves-auth') && app.hasPlugin('coves-appview/auth'))
})

t.test("a route's allow and credentials hold, and a not-found handler's too", async (t) => {
  const app = await host(t)
  const config = { auth: 'required', nsid: PING }
  const allow = ({ did }, request) => request.params.did === did
  app.post('/users/:did', { config: { ...config, allow, credentials: ['service'] } }, whoAmI)
  app.post('/missing', { config }, (_request, reply) => reply.callNotFound())
  app.post('/passed-on', { config }, (_request, reply) => reply.callNotFound())
  const isPassedOn = (_auth, request) => request.url === '/passed-on'
  app.setNotFoundHandler({ config: { ...config, allow: isPassedOn } }, whoAmI)
  for (const [token, url, expected] of [
    [alice.service(PING), `/users/${alice.did}`, 200],
    [alice.service(PING), '/users/other', 403],
    [alice.oauth(), `/users/${alice.did}`, 401],
    [alice.oauth(), '/missing', 403],
    [alice.service(PING), '/passed-on', 200],
  ]) {
    t.equal(await statusOf(app, token, { url }), expected, url)
  }
})

t.test('a full or failing store is a 503, and forgets no live mark', async (t) => {
  const clock = fakeClock(t)
  const store = memoryStore({ maxMarks: 1 })
  const app = await host(t, { store })
  const token = alice.service(PING)
  t.equal(await statusOf(app, token), 200)
  t.equal(await statusOf(app, alice.service(PING)), 503)
  t.equal(await statusOf(app, token), 401)
  clock.tick(3 * MINUTE)
  t.equal(await statusOf(app, alice.service(PING)), 200)

  store.replays.claim = () => Promise.reject(new Error('a password'))
  const answer = await call(app, alice.service(PING))
  t.has(answer, { statusCode: 503, headers: { 'retry-after': '1' } })
  t.notMatch(answer.body, 'password')
})

t.test('it loads no database, Redis or image module, and leaves nothing running', async (t) => {
  const script = `
    import { Session } from 'node:inspector'
    const session = new Session()
    session.connect()
    session.on('Debugger.scriptParsed', ({ params }) => console.log(params.url))
    const { default: auth } = await import('coves-appview/auth')
    const app = (await import('fastify')).default()
    await app.register(auth, { did: 'did:web:feed.test' })
    await app.close()
    session.post('Debugger.enable')`
  const command = withoutTap([process.execPath, '--input-type=module', '--eval', script])
  const loaded = execFileSync(...command, { encoding: 'utf8', timeout: 60_000 }).split('\n')
  t.ok(loaded.some((url) => url.endsWith('/auth/authenticate.js')))
  const heavy =
    /\/(kysely|pg|ioredis|sharp|prom-client|rate-limiter-flexible|@photostructure|database|communities)\//
  t.strictSame(
    loaded.filter((url) => heavy.test(url)),
    [],
  )

  const clock = fakeClock(t, ['setTimeout', 'clearTimeout'])
  const app = await host(t)
  t.equal(clock.countTimers(), 1)
  await app.close()
  t.equal(clock.countTimers(), 0)
})
