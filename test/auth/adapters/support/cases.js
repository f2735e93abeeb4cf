// One table of requests, which every framework must answer as Fastify does.
import { once } from 'node:events'
import { decode, decodeFirst } from '@atcute/cbor'
import { protect } from 'coves-appview/auth/xrpc-server'
import { WebSocket } from 'ws'
import { Key } from '../../../helpers/keys.js'
import { status } from '../../../helpers/loopback.js'
import { Network } from '../../../helpers/network.js'
import { listen, startFastify, startGuard } from './apps.js'

const [PING, READ, OPTIONAL, TRY, OPEN, NOBODY, TEAPOT, BROKEN, SERVICE] =
  'ping read optional try open nobody teapot broken service'
    .split(' ')
    .map((name) => `com.example.${name}`)

const fail = (error) => () => Promise.reject(error)
const teapot = Object.assign(new Error('No coffee'), {
  statusCode: 418,
  headers: { 'x-pot': 'tea' },
})
const ROUTES = [
  { verb: 'post', nsid: PING },
  { verb: 'get', nsid: READ },
  { verb: 'get', nsid: OPTIONAL, config: { auth: 'optional' } },
  { verb: 'get', nsid: TRY, config: { auth: 'try' } },
  { verb: 'get', nsid: OPEN, config: { auth: 'none' } },
  { verb: 'get', nsid: NOBODY, config: { allow: () => false } },
  { verb: 'get', nsid: TEAPOT, config: { allow: fail(teapot) } },
  { verb: 'get', nsid: BROKEN, config: { allow: fail(new Error('the database is away')) } },
  { verb: 'get', nsid: SERVICE, config: { credentials: ['service'] } },
]

/** Headers that the HTTP server or the framework adds to any answer. */
const NOT_OURS = /^(date|connection|keep-alive|content-length|etag|x-powered-by|x-request-id)$/
/** Headers whose values depend on the moment, or on a guard's own secret. */
const VARYING = /^(dpop-nonce|retry-after|ratelimit-reset)$/

/** Each row is [name, status, the caller's kind or the error's name, a function that sends it]. */
function listCases(server, network) {
  const alice = network.user()
  const send = (nsid, headers) =>
    server.send(`/xrpc/${nsid}`, { method: nsid === PING ? 'POST' : 'GET', headers })
  const call = (nsid, token) => send(nsid, { authorization: `Bearer ${token}` })
  const usedOnce = alice.service(PING)
  const expired = alice.oauth({ exp: 1 })

  const key = new Key()
  const bound = alice.oauth({ cnf: { jkt: key.thumbprint } })
  const htu = `https://${network.audience.slice('did:web:'.length)}/xrpc/${PING}`
  const prove = (nonce) =>
    send(PING, {
      authorization: `DPoP ${bound}`,
      dpop: key.proof(bound, { htm: 'POST', htu, nonce }),
    })

  async function callAfterForgeries() {
    for (let count = 0; count < 5; count++) {
      const { did } = network.user()
      network.plc.routes.delete(`/${did}`)
      await call(READ, alice.service(READ, { iss: did }))
    }
    return call(READ, network.user().service(READ))
  }
  function callInOutage() {
    const user = network.user()
    network.plc.routes.set(`/${user.did}`, status(429))
    return call(READ, user.service(READ))
  }

  const refused = [401, 'AuthenticationRequired']
  const rows = [
    ['a service token', 200, 'service', () => call(PING, usedOnce)],
    ['an OAuth token', 200, 'oauth', () => call(PING, alice.oauth())],
    ['a session token', 200, 'session', () => call(PING, alice.session())],
    ['no token', ...refused, () => send(PING)],
    ['another scheme', ...refused, () => send(PING, { authorization: 'Basic YTpi' })],
    ['a replay', ...refused, () => call(PING, usedOnce)],
    ['another method', ...refused, () => call(PING, alice.service(READ))],
    ['an expired token', ...refused, () => call(PING, expired)],
    [
      'an rpc scope',
      200,
      'oauth',
      () => call(PING, alice.oauth({ scope: `atproto rpc:${PING}?aud=*` })),
    ],
    [
      'too little scope',
      403,
      'InsufficientScope',
      () => call(PING, alice.oauth({ scope: 'atproto' })),
    ],
    ['DPoP with no nonce', ...refused, () => prove()],
    ['DPoP', 200, 'oauth', async () => prove((await prove()).headers['dpop-nonce'])],
    ['optional, with no token', 200, null, () => send(OPTIONAL)],
    ['optional, with a token', 200, 'oauth', () => call(OPTIONAL, alice.oauth())],
    ['optional, with a bad token', ...refused, () => call(OPTIONAL, expired)],
    ['try, with a token', 200, 'service', () => call(TRY, alice.service(TRY))],
    ['try, with a bad token', 200, null, () => call(TRY, expired)],
    ['none, with a token', 200, null, () => call(OPEN, alice.oauth())],
    ["a route's allow says no", 403, 'Forbidden', () => call(NOBODY, alice.oauth())],
    ["a route's allow throws a 4xx", 418, 'ImaTeapot', () => call(TEAPOT, alice.oauth())],
    ["a route's allow fails", 503, 'ServiceUnavailable', () => call(BROKEN, alice.oauth())],
    ['a kind that the route lists', 200, 'service', () => call(SERVICE, alice.service(SERVICE))],
    ['a kind that it does not', ...refused, () => call(SERVICE, alice.oauth())],
    ['too many bad tokens from the address', 429, 'RateLimitExceeded', callAfterForgeries],
  ]
  const outage = ['the directory is away', 503, 'ServiceUnavailable', callInOutage]
  return { alice, rows, outage }
}

/** Leaves out what may rightly differ between two servers, such as the seconds to wait. */
function toComparable({ status, headers, body }) {
  const ours = Object.entries(headers)
    .filter(([name]) => !NOT_OURS.test(name))
    .map(([name, value]) => [name, VARYING.test(name) || value.replace(/\d{4}-[\d:.T-]+Z/g, '…')])
  if (status === 200)
    return { status, nonce: 'dpop-nonce' in headers, why: 'auth-reason' in headers }
  const message = body.message.replace(/\d+ s$/, '… s')
  return { status, headers: Object.fromEntries(ours), body: { ...body, message } }
}

/** Sends every case to one framework, checks each outcome, and resolves to the answers by name. */
async function runCases(t, start, network) {
  const options = {
    did: network.audience,
    plcUrl: network.plc.url,
    allowPrivateNetwork: true,
    development: true,
    failureLimit: 5,
  }
  const answers = {}
  async function run(alice, [name, status, outcome, send]) {
    const answer = await send()
    const caller = { kind: outcome, did: outcome && alice.did }
    t.has(answer, { status, body: status === 200 ? caller : { error: outcome } }, name)
    answers[name] = toComparable(answer)
  }
  const { alice, rows } = listCases(await start(t, options, ROUTES), network)
  for (const row of rows) await run(alice, row)
  // The outage gets a new guard, because the last row has used up the address's bad tokens.
  await run(alice, listCases(await start(t, options, ROUTES), network).outage)
  return answers
}

/** Adds a test for each of these frameworks, given as `{ name: start }`, and one for Fastify. */
export async function compareWithFastify(t, frameworks) {
  const network = await new Network().start(t)
  let expected
  await t.test('Fastify', async (t) => {
    expected = await runCases(t, startFastify, network)
    t.type(expected['no token'].headers['www-authenticate'], 'string')
    t.ok(expected.DPoP.nonce, 'an accepted DPoP call gets a nonce')
    t.ok(expected['the directory is away'].headers['retry-after'])
  })
  for (const [name, start] of Object.entries(frameworks)) {
    await t.test(name, async (t) => {
      t.strictSame(await runCases(t, start, network), expected, 'every answer is the same')
    })
  }
}

/** Checks that `protect` guards a subscription in this version of xrpc-server. */
export async function checkSubscription(t, createServer, express) {
  const network = await new Network().start(t)
  const options = { did: network.audience, plcUrl: network.plc.url, allowPrivateNetwork: true }
  const id = 'com.example.events'
  const server = createServer([{ lexicon: 1, id, defs: { main: { type: 'subscription' } } }])
  server.streamMethod(id, {
    auth: protect(startGuard(t, options)),
    async *handler({ auth }) {
      yield { did: auth.credentials.did }
    },
  })
  const { url } = await listen(t, express().use(server.router))

  async function readFirstFrame(token) {
    const headers = token && { authorization: `Bearer ${token}` }
    const socket = new WebSocket(`${url}/xrpc/${id}?cursor=1`, { headers })
    const [[frame]] = await Promise.all([once(socket, 'message'), once(socket, 'close')])
    const [{ op }, body] = decodeFirst(frame)
    return { op, ...decode(body) }
  }
  const alice = network.user()
  const refused = { op: -1, error: 'AuthenticationRequired', message: 'Invalid or expired token' }
  t.strictSame(await readFirstFrame(alice.service(id)), { op: 1, did: alice.did })
  t.strictSame(await readFirstFrame(alice.service(PING)), refused, 'another method')
  t.has(await readFirstFrame(), { ...refused, message: 'Missing Authorization header' })
}
