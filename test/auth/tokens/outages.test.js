import { setTimeout as sleep } from 'node:timers/promises'
import { wrapFetchWithBackOff } from '#src/lib/http/back-off.js'
import { FetchError } from '#src/lib/http/fetch.js'
import { procedure, tally, times } from '../../helpers/auth.js'
import { build } from '../../helpers/build.js'
import { GET_SESSION } from '../../helpers/client.js'
import { fakeClock, MINUTE, SECOND } from '../../helpers/clock.js'
import { Key, now } from '../../helpers/keys.js'
import { eventually, Site, status } from '../../helpers/loopback.js'
import { Pds, User } from '../../helpers/network.js'
import t from '../../helpers/tap.js'

const CONFIRM = '/xrpc/com.atproto.server.getSession'
const limited = (headers) => (_request, response) =>
  void response.writeHead(429, { date: new Date().toUTCString(), ...headers }).end()
const from = (address) => ({ 'x-forwarded-for': address })

t.test('which outages are a 503', async (t) => {
  const { server, network } = await build(t)
  const kinds = {
    service: (user) => user,
    oauth: (user) => user.oauth(),
    session: (user) => user.session(),
  }
  for (const [path, kind, whenDown] of [
    [CONFIRM, 'session', 503],
    ['/.well-known/oauth-authorization-server', 'oauth', 401],
    ['/jwks', 'oauth', 401],
    ['/.well-known/oauth-protected-resource', 'oauth', 401],
    ['/xrpc/com.atproto.sync.getRepoStatus', 'service', 404],
    ['/.well-known/did.json', 'service', 401],
  ]) {
    for (const [route, expected] of [
      [status(502), whenDown],
      [limited({ 'retry-after': 60 }), 503],
    ]) {
      const pds = await new Pds().start(t)
      pds.routes.set(path, route)
      const did = `did:web:localhost%3A${pds.port}`
      const user = path.endsWith('did.json') ? new User(network, { did }) : network.user({ pds })
      const answer = await server.call('subscribe', kinds[kind](user), { community: 'absent' })
      t.equal(answer.status, expected, path)
      if (expected !== 503) continue
      t.match(answer.body.message, `try again in ${answer.headers['retry-after']} s`)
      t.notOk(answer.headers['www-authenticate'])
    }
  }
})

t.test("the directory's Retry-After is obeyed for everyone, up to 5 minutes", async (t) => {
  const clock = fakeClock(t)
  const { server, network, alice } = await build(t)
  const { plc } = network
  for (const [headers, wait] of [
    [() => ({ 'retry-after': 60 }), 60],
    [() => ({ 'retry-after': new Date(Date.now() + 20 * SECOND).toUTCString() }), 20],
    [() => ({ 'ratelimit-reset': now() + 40 }), 40],
    [() => ({ 'retry-after': '4.5' }), 5],
    [() => ({ 'retry-after': 86_400 }), 300],
  ]) {
    await server.ok('getSession', alice)
    plc.override = limited(headers())
    t.has(await server.call('getSession', network.user()), {
      status: 503,
      headers: { 'retry-after': String(wait) },
    })
    plc.override = undefined
    const asked = plc.requests.length
    clock.tick((wait - 1) * SECOND)
    t.equal(await server.outcome('getSession', network.user()), 'upstream_rate_limit')
    t.equal(await procedure(server, alice), 'ok', 'a cached answer serves')
    t.equal(plc.requests.length, asked)
    clock.tick(SECOND)
    t.equal(await server.outcome('getSession', network.user()), 'ok')
  }
})

t.test('a directory that is down is asked less and less, and then every 30 s', async (t) => {
  const clock = fakeClock(t)
  const { server, network } = await build(t)
  network.plc.override = status(503)
  for (let second = 0; second < 120; second += 2) {
    t.equal((await server.call('getSession', network.user())).status, 503)
    clock.tick(2 * SECOND)
  }
  t.equal(network.plc.requests.length, 11)
  network.plc.override = undefined
  clock.tick(30 * SECOND)
  t.equal(await server.outcome('getSession', network.user()), 'ok')
})

t.test('a key that rotated during an outage is a 503, and not a bad signature', async (t) => {
  const { server, network, alice } = await build(t)
  await server.ok('getSession', alice)
  network.plc.override = status(500)
  alice.key = new Key('ES256K')
  for (const _try of [1, 2]) t.equal((await server.call('getSession', alice)).status, 503)
})

t.test("an untrusted server's URL cannot pause an origin for its users", async (t) => {
  const { server, network, alice } = await build(t)
  const { pds } = network
  const mallory = await new Site().start(t)
  pds.routes.set('/limited', limited({ 'retry-after': 300 }))
  pds.routes.set('/.well-known/oauth-authorization-server/x', limited({ 'retry-after': 300 }))
  mallory.routes.set('/.well-known/oauth-authorization-server', { jwks_uri: `${pds.url}/limited` })
  for (const iss of [mallory.url, `${pds.url}/x`]) {
    t.equal(await server.outcome('getSession', alice.oauth({ iss })), 'upstream_rate_limit')
  }
  for (const caller of [alice.oauth(), alice.session()])
    t.equal(await procedure(server, caller), 'ok')
})

t.test('forged session tokens spend little of our allowance at a PDS', async (t) => {
  const clock = fakeClock(t)
  const { server, network, alice, bob } = await build(t, {
    RATE_LIMIT_AUTH_FAILURES: '',
    TRUST_PROXY: '1',
    REDIS_URL: '',
  })
  const forge = (user, address) =>
    server.outcome('getSession', `${user.session()}x`, {}, from(address))
  const confirmed = alice.session()
  await server.ok('getSession', confirmed)

  t.strictSame(tally(await times(50, () => forge(alice, '192.0.2.1'))), {
    session_rejected: 10,
    rate_limit_sessions: 40,
  })
  t.equal(network.pds.count(CONFIRM), 11)
  t.equal(await server.outcome('getSession', bob.session(), {}, from('192.0.2.1')), 'ok')
  t.equal(await server.outcome('getSession', alice.session()), 'ok', 'from her own address')

  await times(50, (i) => forge(alice, `198.51.100.${i}`))
  t.equal(network.pds.count(CONFIRM), 33, 'one DID from many addresses')
  t.equal(await procedure(server, confirmed), 'ok')

  for (let i = 0; i < 70; i++) await forge(network.user(), '192.0.2.2')
  t.equal(network.pds.count(CONFIRM), 93, 'many DIDs from one address')
  clock.tick(MINUTE)
  t.equal(await server.outcome('getSession', alice.session()), 'ok')
})

t.test('made-up DIDs spend no more than the failure limit at the directory', async (t) => {
  const env = { RATE_LIMIT_AUTH_FAILURES: '10', TRUST_PROXY: '1' }
  const { server, network, bob } = await build(t, env)
  for (let i = 0; i < 20; i++) {
    await server.call('getSession', new User(network, {}), {}, from('192.0.2.1'))
  }
  t.equal(network.plc.requests.length, 10)
  t.equal(await server.outcome('getSession', bob), 'ok')
})

t.test('an address past its limit causes no refresh in the background either', async (t) => {
  const clock = fakeClock(t)
  const env = { RATE_LIMIT_AUTH_FAILURES: '3', TRUST_PROXY: '1' }
  const { server, network, alice } = await build(t, env)
  await server.ok('getSession', alice)
  clock.tick(10 * MINUTE)
  const send = (caller) => server.call('getSession', caller, {}, from('192.0.2.1'))
  for (let i = 0; i < 3; i++) await send(alice.service(GET_SESSION, { iss: `did:x:${i}` }))
  t.equal((await send(new User(network, { did: alice.did }))).status, 429)
  await sleep(50)
  t.equal(network.plc.requests.length, 1)
  await server.ok('getSession', alice)
  await eventually(() => network.plc.requests.length === 2)
})

t.test("one user's stock of confirmed sessions has a share of the allowance too", async (t) => {
  const clock = fakeClock(t)
  const { server, network, alice, bob } = await build(t, { RATE_LIMIT_AUTH_FAILURES: '50' })
  const tokens = await times(20, () => alice.session())
  const outcomes = async () => tally(await times(20, (i) => procedure(server, tokens[i])))
  t.strictSame(await outcomes(), { ok: 20 })
  clock.tick(2 * MINUTE)
  t.strictSame(await outcomes(), { ok: 10, rate_limit_sessions: 10 })
  t.equal(network.pds.count(CONFIRM), 30)
  t.equal(await procedure(server, bob.session()), 'ok')
})

t.test("a proxy's page in place of the PDS signs nobody out", async (t) => {
  const { server, network, alice } = await build(t)
  const page = (code) => (_request, response) => void response.writeHead(code).end('No backend')
  for (const code of [403, 404]) {
    network.pds.routes.set(CONFIRM, page(code))
    t.equal((await server.call('getSession', alice.session())).status, 503)
    network.pds.routes.set(CONFIRM, status(code, { error: 'InvalidToken' }))
    t.equal((await server.call('getSession', alice.session())).status, 401)
  }
})

t.test("nor does a host that takes the user's PDS and did:web down together", async (t) => {
  const { server, network } = await build(t)
  const pds = await new Pds().start(t)
  const user = new User(network, { did: `did:web:localhost%3A${pds.port}`, pds })
  pds.routes.set('/.well-known/did.json', user.document)
  await server.ok('getSession', user.session())
  pds.routes.set(CONFIRM, status(502))
  for (const route of [status(502), status(404)]) {
    pds.routes.set('/.well-known/did.json', route)
    t.equal((await server.call('getSession', user.session())).status, 503)
  }
})

t.test('a failure that was under way leaves a 429 pause as it is', async (t) => {
  const fetch = wrapFetchWithBackOff(async (url) => {
    if (url.endsWith('first')) return { status: 429, headers: { 'retry-after': '300' } }
    await sleep(10)
    if (url.endsWith('brief')) return { status: 503, headers: { 'retry-after': '1' } }
    throw new FetchError('unreachable', 'timed out')
  })
  await Promise.allSettled(
    ['first', 'brief', 'slow'].map((path) => fetch(`https://a.test/${path}`)),
  )
  const { problem, retryAt } = await fetch('https://a.test/next').catch((error) => error)
  t.equal(problem, 'throttled')
  t.ok(retryAt > Date.now() + 4 * MINUTE)
})
