import { randomUUID } from 'node:crypto'
import { setTimeout as sleep } from 'node:timers/promises'
import { CLEANUP_TIMING } from '#src/auth/tokens/hourly-cleanup.js'
import { FetchError } from '#src/lib/http/fetch.js'
import { tally, times } from '../../helpers/auth.js'
import { build } from '../../helpers/build.js'
import { GET_SESSION } from '../../helpers/client.js'
import { fakeClock, MINUTE, SECOND, shorten } from '../../helpers/clock.js'
import { Key, now } from '../../helpers/keys.js'
import { eventually, status } from '../../helpers/loopback.js'
import { sized } from '../../helpers/size.js'
import t from '../../helpers/tap.js'

const cacheOf = (app, wanted) => app.atprotoAuth.caches.find(({ name }) => name === wanted)
const lasting = () => ({ exp: now() + 86_400 })

t.test('100 requests on a cold cache fetch each document once', async (t) => {
  const { server, network, alice } = await build(t)
  const outcomes = await times(100, () => server.outcome('getSession', alice.oauth()))
  t.strictSame(tally(outcomes), { ok: 100 })
  t.strictSame(Object.values(tally(network.pds.requests.map(({ path }) => path))), [1, 1, 1])
  t.equal(network.plc.requests.length, 1)
})

t.test('many random kids cause one fetch in 30 s, and known keys keep working', async (t) => {
  const clock = fakeClock(t)
  const { server, network, alice } = await build(t)
  await server.ok('getSession', alice.oauth())
  const count = sized(100, 1000)
  const outcomes = await times(count, () =>
    server.outcome('getSession', alice.oauth({}, { kid: randomUUID() })),
  )
  t.strictSame(tally(outcomes), { unknown_key: count })
  t.equal(network.pds.count('/jwks'), 2)
  t.equal(await server.outcome('getSession', alice.oauth()), 'ok')

  network.pds.keys.unshift(new Key())
  clock.tick(29 * SECOND)
  t.equal(await server.outcome('getSession', alice.oauth()), 'unknown_key')
  clock.tick(SECOND)
  t.equal(await server.outcome('getSession', alice.oauth()), 'ok')
})

t.test('a failed refetch starts the cooldown too, and keeps the known keys', async (t) => {
  const clock = fakeClock(t)
  const { server, network, alice } = await build(t)
  await server.ok('getSession', alice.oauth())
  network.pds.routes.set('/jwks', status(500))
  for (const _try of [1, 2, 3]) {
    t.equal(await server.outcome('getSession', alice.oauth({}, { kid: 'new' })), 'unknown_key')
    clock.tick(5 * SECOND)
  }
  t.equal(network.pds.count('/jwks'), 2)
  t.equal(await server.outcome('getSession', alice.oauth()), 'ok')
})

t.test('keys are kept for an hour, and refreshed in the background before that', async (t) => {
  const clock = fakeClock(t)
  const { server, network, alice } = await build(t)
  const token = alice.oauth(lasting())
  await server.ok('getSession', token)
  network.pds.keys = [new Key()]
  clock.tick(54 * MINUTE)
  t.equal(await server.outcome('getSession', token), 'ok')
  t.equal(network.pds.count('/jwks'), 1)
  clock.tick(MINUTE)
  await eventually(async () => (await server.outcome('getSession', token)) === 'unknown_key')
})

t.test(
  'a DID document is refreshed after 5 minutes, and serves an hour in an outage',
  async (t) => {
    const clock = fakeClock(t)
    const { server, network, alice, bob } = await build(t)
    await server.ok('getSession', alice)
    clock.tick(5 * MINUTE - SECOND)
    await server.ok('getSession', alice)
    t.equal(network.plc.requests.length, 1)

    network.plc.override = status(503)
    clock.tick(SECOND)
    await server.ok('getSession', alice)
    await eventually(() => network.plc.requests.length === 2)
    clock.tick(54 * MINUTE)
    t.equal(await server.outcome('getSession', alice), 'ok')
    t.equal(await server.outcome('getSession', bob), 'did_unreachable')
    clock.tick(MINUTE)
    t.equal(await server.outcome('getSession', alice), 'did_unreachable')
  },
)

t.test('a maintenance page, a redirect and a full queue are outages too', async (t) => {
  const clock = fakeClock(t)
  let outage
  const fetch = async () =>
    outage?.() ?? { status: 200, body: Buffer.from(JSON.stringify(alice.document)) }
  const { server, alice } = await build(t, {}, { fetch })
  await server.ok('getSession', alice)
  for (outage of [
    () => ({ status: 200, body: Buffer.from('<html>') }),
    () => ({ status: 302, body: Buffer.alloc(0) }),
    () => Promise.reject(new FetchError('busy', 'full')),
  ]) {
    clock.tick(7 * MINUTE)
    t.equal(await server.outcome('getSession', alice), 'ok')
  }
})

t.test('the token cache is bounded by what its tokens weigh once parsed', async (t) => {
  const { server, app, alice } = await build(t)
  await times(200, () => server.ok('getSession', alice.oauth({ pad: Array(1800).fill({}) })))
  t.ok(cacheOf(app, 'token').size < 140)
})

t.test('a deleted DID is not served from the cache', async (t) => {
  const clock = fakeClock(t)
  const { server, network, alice } = await build(t)
  await server.ok('getSession', alice)
  network.plc.override = status(410)
  clock.tick(6 * MINUTE)
  t.equal(await server.outcome('revoke', alice), 'did_not_found')
  clock.tick(3 * SECOND)
  t.equal(await server.outcome('getSession', alice), 'did_not_found', 'nor from the database')
})

t.test('a failure is remembered for 3 s', async (t) => {
  const clock = fakeClock(t)
  const { server, network, alice } = await build(t)
  network.plc.override = status(500)
  t.equal(await server.outcome('getSession', alice), 'did_unreachable')
  network.plc.override = undefined
  t.equal(await server.outcome('getSession', alice), 'did_unreachable')
  t.equal(network.plc.requests.length, 1)
  clock.tick(3 * SECOND)
  t.equal(await server.outcome('getSession', alice), 'ok')
})

t.test('the hourly timer drops what has expired, and stops on close', async (t) => {
  const clock = fakeClock(t)
  shorten(t, CLEANUP_TIMING, { everyMs: 10 })
  const { server, app, alice, bob } = await build(t)
  const sizes = () =>
    ['did', 'jwks', 'binding', 'session', 'token'].map((name) => cacheOf(app, name).size)
  await server.ok('getSession', alice.oauth())
  await server.ok('getSession', alice.session())
  clock.tick(MINUTE)
  await server.ok('getSession', bob)
  const sweeps = t.capture(cacheOf(app, 'status'), 'dropExpired')
  await eventually(() => sweeps().length > 0)
  t.strictSame(sizes(), [2, 1, 1, 1, 1])
  clock.tick(59 * MINUTE)
  await eventually(() => sweeps().length > 0)
  t.strictSame(sizes(), [1, 0, 0, 0, 0])

  await app.close()
  sweeps()
  await sleep(5 * CLEANUP_TIMING.everyMs)
  t.equal(sweeps().length, 0)
})

t.test('a cached token still meets every check', async (t) => {
  const clock = fakeClock(t)
  const { server, network, app, alice } = await build(t)
  async function cached(token) {
    const { hits } = cacheOf(app, 'token')
    for (const _use of [1, 2]) await server.ok('getSession', token)
    t.equal(cacheOf(app, 'token').hits, hits + 1, 'is cached')
    return token
  }

  t.equal(
    await server.outcome('list', await cached(alice.oauth({ scope: 'atproto' }))),
    'insufficient_scope',
  )
  t.equal(
    await server.outcome('list', await cached(alice.service(GET_SESSION, { exp: now() + 600 }))),
    'wrong_method',
  )

  const revoked = await cached(alice.oauth())
  await server.ok('revoke', revoked)
  t.equal(await server.outcome('getSession', revoked), 'revoked')

  const expiring = await cached(alice.oauth({ exp: now() + 100 }))
  clock.tick(105 * SECOND)
  t.equal(await server.outcome('getSession', expiring), 'expired')

  const orphaned = await cached(alice.oauth())
  network.pds.keys = [new Key('ES256', { kid: network.pds.keys[0].kid })]
  await server.ok('getSession', alice.oauth())
  t.equal(await server.outcome('getSession', orphaned), 'bad_signature', 'its key was replaced')

  const unbound = await cached(alice.oauth())
  network.pds.routes.set('/.well-known/oauth-protected-resource', { authorization_servers: [] })
  clock.tick(6 * MINUTE)
  t.equal(await server.outcome('getSession', unbound), 'issuer_not_bound')
})

t.test('a clock that is set back makes no cached answer or cooldown last longer', async (t) => {
  const clock = fakeClock(t)
  const { server, network, alice } = await build(t)
  await server.ok('getSession', alice.oauth())
  t.equal(await server.outcome('getSession', alice.oauth({}, { kid: 'new' })), 'unknown_key')
  const oldKey = network.pds.keys[0]

  clock.setSystemTime(Date.now() - 24 * 60 * MINUTE)
  t.equal(await server.outcome('getSession', alice.oauth()), 'ok')
  network.pds.keys = [new Key()]
  clock.tick(30 * SECOND)
  t.equal(await server.outcome('getSession', alice.oauth()), 'ok', 'the cooldown has ended')

  const retired = network.pds.keys[0]
  network.pds.keys = [oldKey]
  clock.tick(60 * MINUTE)
  t.equal(await server.outcome('getSession', alice.oauth({}, {}, retired)), 'unknown_key')
})
