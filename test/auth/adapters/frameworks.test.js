import { createServer } from '@atproto/xrpc-server'
import { createAdaptorServer } from '@hono/node-server'
import { protect as protectExpress } from 'coves-appview/auth/express'
import { protect as protectHono } from 'coves-appview/auth/hono'
import { protect as protectXrpc } from 'coves-appview/auth/xrpc-server'
import express from 'express'
import { Hono } from 'hono'
import t from 'tap'
import { Network } from '../../helpers/network.js'
import { listen, startGuard, startHono, withExpress, withXrpcServer } from './support/apps.js'
import { checkSubscription, compareWithFastify } from './support/cases.js'

const PING = 'com.example.ping'
const network = await new Network().start(t)
const options = { did: network.audience, plcUrl: network.plc.url, allowPrivateNetwork: true }
const alice = network.user()

async function post(server, path, token, headers) {
  const authorization = `Bearer ${token}`
  const answer = await server.send(path, { method: 'POST', headers: { authorization, ...headers } })
  return answer.status
}

await compareWithFastify(t, {
  Express: withExpress(express),
  Hono: startHono,
  'xrpc-server': withXrpcServer(createServer),
})

t.test('a subscription', (t) => checkSubscription(t, createServer, express))

t.test("a service token must name the route's method, wherever the route is mounted", async (t) => {
  const guard = startGuard(t, options)
  const done = (_request, response) => response.end()
  const guarded = protectExpress(guard)
  const router = () => express.Router()
  const onExpress = express()
    .post(`/xrpc/${PING}`, guarded, done)
    .use('/mounted/xrpc', router().post(`/${PING}`, guarded, done))
    .use(`/whole/xrpc/${PING}`, router().post('/', guarded, done))
    .use('/all', guarded, router().post(`/xrpc/${PING}`, done))
    .post('/any/xrpc/:nsid', guarded, done)
    .post('/files/*path', guarded, done)
    .post('/named', protectExpress(guard, { nsid: PING }), done)
    .post('/{*rest}', guarded, done)

  const answer = (c) => c.body(null)
  const onHono = new Hono()
    .post(`/xrpc/${PING}`, protectHono(guard), answer)
    .route('/mounted/xrpc', new Hono().post(`/${PING}`, protectHono(guard), answer))
    .route(`/whole/xrpc/${PING}`, new Hono().post('/', protectHono(guard), answer))
    .use('/all/*', protectHono(guard))
    .post(`/all/xrpc/${PING}`, answer)
    .post('/any/xrpc/:nsid', protectHono(guard), answer)
    .post('/files/*', protectHono(guard), answer)
    .post('/named', protectHono(guard, { nsid: PING }), answer)
    .post('*', protectHono(guard), answer)

  const servers = {
    Express: await listen(t, onExpress),
    Hono: await listen(t, createAdaptorServer(onHono)),
  }
  for (const [name, server] of Object.entries(servers)) {
    const prefixes = ['', '/mounted', '/whole', '/all', '/any', '/elsewhere']
    for (const path of [...prefixes.map((prefix) => `${prefix}/xrpc/${PING}`), '/named']) {
      t.equal(await post(server, path, alice.service(PING)), 200, `${name}: ${path}`)
      t.equal(await post(server, path, alice.service('com.example.other')), 401, 'another method')
    }
    const file = `/files/xrpc/${PING}`
    t.equal(await post(server, file, alice.oauth()), 200, `${name}: a route that is no method`)
    t.equal(await post(server, file, alice.service(PING)), 401, 'takes no service token')
  }
  const otherCase = 'com.example.pinG'
  const status = await post(servers.Express, `/xrpc/${otherCase}`, alice.service(otherCase))
  t.equal(status, 401, 'Express ignores the case of a path, but the guard does not')
})

t.test(
  'a wildcard route that is no method takes no service token, however it is added',
  async (t) => {
    const guard = startGuard(t, options)
    const done = (_request, response) => response.end()
    const guarded = protectExpress(guard)
    const onExpress = express()
      .use('/router', express.Router().post('/*path', guarded, done))
      .post(['/list/*path', '/other/*path'], guarded, done)
      .post(/^\/regexp\//, guarded, done)
      .post([`/xrpc/${PING}`, '/xrpc/com.example.alias'], guarded, done)
    const onHono = new Hono().all('/all/*', protectHono(guard), (c) => c.body(null))
    const expressServer = await listen(t, onExpress)
    const honoServer = await listen(t, createAdaptorServer(onHono))

    for (const [server, prefix] of [
      [expressServer, '/router'],
      [expressServer, '/list'],
      [expressServer, '/regexp'],
      [honoServer, '/all'],
    ]) {
      const path = `${prefix}/xrpc/${PING}`
      t.equal(await post(server, path, alice.oauth()), 200, prefix)
      t.equal(await post(server, path, alice.service(PING)), 401, `${prefix}: a service token`)
    }
    t.equal(
      await post(expressServer, `/xrpc/${PING}`, alice.service(PING)),
      200,
      'a list of methods',
    )
  },
)

t.test("a single-use token passes both the app's protect and its route's, once", async (t) => {
  const guard = startGuard(t, options)
  const [path, bob] = [`/xrpc/${PING}`, network.user()]
  const [forApp, forRoute] = [{ auth: 'optional' }, { allow: ({ did }) => did === alice.did }]
  const onExpress = express()
    .use(protectExpress(guard, forApp))
    .post(path, protectExpress(guard, forRoute), (_request, response) => response.end())
  const onHono = new Hono()
    .use(protectHono(guard, forApp))
    .post(path, protectHono(guard, forRoute), (c) => c.body(null))

  for (const app of [onExpress, createAdaptorServer(onHono)]) {
    const server = await listen(t, app)
    const token = alice.service(PING)
    t.equal(await post(server, path, token), 200)
    t.equal(await post(server, path, token), 401, 'another request is a replay')
    t.equal(await post(server, path, bob.service(PING)), 403, "the route's allow holds")
  }
})

t.test("a route's allow holds when it is the method of a class", async (t) => {
  class OnlyAlice {
    #did = alice.did
    allow({ did }) {
      return did === this.#did
    }
  }
  const routes = [{ verb: 'post', nsid: PING, config: new OnlyAlice() }]
  const server = await withExpress(express)(t, options, routes)
  t.equal(await post(server, `/xrpc/${PING}`, alice.oauth()), 200)
  t.equal(await post(server, `/xrpc/${PING}`, network.user().oauth()), 403)
})

t.test('a list of DIDs as allow, or a Set as credentials, gets a warning', async (t) => {
  const warnings = t.capture(process, 'emitWarning')
  protectExpress(startGuard(t, options), { credentials: new Set(['service']), allow: [alice.did] })
  const texts = warnings().map(({ args }) => args[0])
  t.match(texts, [/credentials is ignored unless it is a list/, /allow is ignored unless/])
})

t.test('protect requires a caller unless its own config says otherwise', async (t) => {
  const start = withExpress(express)
  const routes = [{ verb: 'post', nsid: PING, config: { needsScope: false } }]
  const server = await start(t, { ...options, defaultAuth: 'none' }, routes)
  t.has(await server.send(`/xrpc/${PING}`, { method: 'POST' }), { status: 401 })
})

t.test('admit is asked once for a route, and its check runs on each call', async (t) => {
  const frameworks = [withExpress(express), startHono, withXrpcServer(createServer)]
  for (const start of frameworks) {
    const calls = []
    const admit = () => calls.push('admit') && (() => calls.push('check'))
    const server = await start(t, { ...options, admit }, [{ verb: 'post', nsid: PING }])
    for (const _ of [1, 2]) await post(server, `/xrpc/${PING}`, alice.service(PING))
    t.strictSame(calls, ['admit', 'check', 'check'])
  }
})

t.test("Hono: the client's address comes from the connection, or from the app", async (t) => {
  const addresses = []
  const failures = { admitFetch() {}, record: (address) => void addresses.push(address) }
  const guard = startGuard(t, { ...options, failures })
  const getClientAddress = (c) => c.req.header('x-real-ip')
  const app = new Hono()
    .post('/direct', protectHono(guard))
    .post('/proxied', protectHono(guard, { getClientAddress }))
  const server = await listen(t, createAdaptorServer(app))
  for (const path of ['/direct', '/proxied']) {
    await post(server, path, alice.oauth({ exp: 1 }), { 'x-real-ip': '192.0.2.7' })
  }
  t.strictSame(addresses, ['127.0.0.1', '192.0.2.7'])

  const request = { method: 'POST', headers: { authorization: `Bearer ${alice.oauth()}` } }
  const noServer = new Hono().post('/', protectHono(guard), (c) => c.text(c.var.userDid))
  t.equal(await (await noServer.request('/', request)).text(), alice.did, 'it may have none')
})

t.test('a mistake in the arguments stops the start', async (t) => {
  const guard = startGuard(t, options)
  for (const protect of [protectExpress, protectHono, protectXrpc]) {
    t.throws(() => protect(options), /call protect\(guard, config\)/)
    t.throws(() => protect(guard, { auth: 'requried' }), /auth must be one of/)
    t.throws(() => protect(guard, 'optional'), /config must be an object/)
  }
  t.throws(() => protectHono(guard, { getClientAddress: 'x-real-ip' }), /must be a function/)
})
