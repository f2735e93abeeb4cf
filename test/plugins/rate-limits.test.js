import { RateLimiter } from '#src/lib/rate-limiter.js'
import { tally, times } from '../helpers/auth.js'
import { build } from '../helpers/build.js'
import { GET_SESSION, nsidOf } from '../helpers/client.js'
import { fakeClock, MINUTE } from '../helpers/clock.js'
import { now } from '../helpers/keys.js'
import { User } from '../helpers/network.js'
import { sized } from '../helpers/size.js'
import t from '../helpers/tap.js'

/** At full size, this is the default limit. */
const FAILURE_LIMIT = sized('30', '')
const OVER_THE_LIMIT = sized(40, 400)

const from = (address) => ({ 'x-forwarded-for': address })

t.test("a DID's reads are its own, and return with the next window", async (t) => {
  const clock = fakeClock(t)
  // Redis keeps its own time.
  const { server, network, alice, bob } = await build(t, { RATE_LIMIT_READS: '3', REDIS_URL: '' })
  await times(5, () => server.call('getSession', new User(network, { did: alice.did })))
  t.strictSame(tally(await times(5, () => server.outcome('getSession', alice))), {
    ok: 3,
    rate_limit_reads: 2,
  })

  const { status, headers, body } = await server.call('list', alice.oauth())
  t.strictSame([status, body.error], [429, 'RateLimitExceeded'])
  t.has(headers, {
    'retry-after': '60',
    'ratelimit-limit': '3',
    'ratelimit-remaining': '0',
    'ratelimit-reset': String(now() + 60),
    'ratelimit-policy': '3;w=60',
  })
  t.equal(await server.outcome('getSession', bob), 'ok', 'another user of the same PDS')
  t.equal(await server.outcome('list'), 'ok', 'their address')
  t.equal(await server.outcome('create', alice, { name: 'gaming' }), 'ok', 'writes')
  clock.tick(MINUTE)
  t.equal(await server.outcome('getSession', alice), 'ok')
})

t.test(
  'a replay spends no allowance, and a limited caller adds no more replay records',
  async (t) => {
    const { server, app, alice } = await build(t, { RATE_LIMIT_WRITES: '2', REDIS_URL: '' })
    const token = alice.service(nsidOf('create'))
    await times(5, () => server.call('create', token, { name: 'one' }))
    t.equal(await server.outcome('create', alice, { name: 'two' }), 'ok')
    for (const name of ['three', 'four', 'five']) {
      t.equal(await server.outcome('create', alice, { name }), 'rate_limit_writes')
    }
    t.equal((await app.database.read.selectFrom('replay_marks').select('key').execute()).length, 3)
    t.equal(await server.outcome('revoke', alice.oauth()), 'ok', 'a token can still be revoked')
  },
)

t.test('only a community that is made counts as a create', async (t) => {
  const { server, alice } = await build(t, { RATE_LIMIT_CREATES: '2' })
  const create = (name) => server.outcome('create', alice, { name })
  t.strictSame(tally(await times(5, () => create('one'))), { ok: 1, NameTaken: 4 })
  t.equal(await create('-'), 'InvalidRequest')
  t.strictSame(tally(await times(4, (i) => create(`n${i}`))), { ok: 1, rate_limit_creates: 3 })
  t.equal(
    (await server.call('create', alice, { name: 'last' })).headers['ratelimit-policy'],
    '2;w=3600',
  )
})

t.test('anonymous reads count per address, IPv6 by /64', async (t) => {
  const { server } = await build(t, { RATE_LIMIT_READS: '1', TRUST_PROXY: 'true' })
  for (const [address, expected] of [
    ['2001:db8:0:1::1', 'ok'],
    ['2001:db8:0:1:ffff::2', 'rate_limit_reads'],
    ['2001:db8:0:2::1', 'ok'],
    ['192.0.2.1', 'ok'],
    ['::ffff:192.0.2.1', 'rate_limit_reads'],
    ['198.51.100.7, 192.0.2.1', 'rate_limit_reads'],
  ]) {
    t.equal(await server.outcome('list', undefined, {}, from(address)), expected, address)
  }
  t.equal((await server.send('/health', { headers: from('192.0.2.1') })).status, 200)
})

t.test('X-Forwarded-For counts only from a trusted proxy', async (t) => {
  for (const [TRUST_PROXY, expected] of [
    ['', 'rate_limit_reads'],
    ['192.0.2.0/24', 'rate_limit_reads'],
    ['127.0.0.1', 'ok'],
  ]) {
    const { server } = await build(t, { RATE_LIMIT_READS: '1', TRUST_PROXY })
    await server.ok('list', undefined, {}, from('198.51.100.1'))
    t.equal(await server.outcome('list', undefined, {}, from('198.51.100.2')), expected)
  }
})

t.test(
  'past its failures, an address gets no fetch, and the rest is judged as usual',
  async (t) => {
    const { server, network, alice, bob } = await build(t, {
      RATE_LIMIT_AUTH_FAILURES: '3',
      TRUST_PROXY: '1',
    })
    await server.ok('getSession', alice)
    await times(3, () => server.call('getSession', new User(network, {})))
    t.equal(await server.outcome('getSession', bob), 'rate_limit_auth_failures')
    t.equal(network.plc.requests.length, 4)
    t.equal(await server.outcome('getSession', alice), 'ok')
    t.equal(await server.outcome('getSession', 'junk'), 'malformed_token')
    t.equal(await server.outcome('getSession', bob, {}, from('192.0.2.1')), 'ok')
  },
)

t.test("one user's failures do not lock out the others of their PDS", async (t) => {
  const { server, alice, bob } = await build(t, { RATE_LIMIT_AUTH_FAILURES: FAILURE_LIMIT })
  const outcomes = await times(OVER_THE_LIMIT, () =>
    server.outcome('list', alice.service(GET_SESSION)),
  )
  t.strictSame(tally(outcomes), { wrong_method: OVER_THE_LIMIT })
  t.equal(await server.outcome('getSession', bob), 'ok')
})

t.test(
  "tokens that are refused with no fetch do not shut out their address's new callers",
  async (t) => {
    const { server, network } = await build(t, { RATE_LIMIT_AUTH_FAILURES: FAILURE_LIMIT })
    const users = Array.from({ length: 40 }, () => network.user())
    const faults = [
      { aud: 'did:web:other.test' },
      { exp: now() - 60 },
      { lxm: 'com.example.other' },
    ]
    for (const fault of faults) {
      const answers = await times(OVER_THE_LIMIT, (i) =>
        server.call('getSession', users[i % 40].service(GET_SESSION, fault)),
      )
      t.strictSame(tally(answers.map(({ status }) => status)), { 401: OVER_THE_LIMIT })
      t.equal(await server.outcome('getSession', network.user()), 'ok')
    }
  },
)

t.test('a burst of forgeries counts once for each fetch that it causes', async (t) => {
  const { server, network, alice, bob } = await build(t, { RATE_LIMIT_AUTH_FAILURES: '5' })
  const forger = new User(network, { did: alice.did })
  t.strictSame(tally(await times(50, () => server.outcome('getSession', forger))), {
    bad_signature: 50,
  })
  t.equal(await server.outcome('getSession', bob), 'ok')
})

t.test('made-up DIDs do not get round the failure limit', async (t) => {
  const { server, alice, bob } = await build(t, { RATE_LIMIT_AUTH_FAILURES: '3' })
  await times(3, (i) => server.call('list', alice.service(nsidOf('list'), { iss: `did:x:${i}` })))
  t.equal(await server.outcome('getSession', bob), 'rate_limit_auth_failures')
})

t.test('0 is off', async (t) => {
  const names = ['READS', 'WRITES', 'CREATES', 'AUTH_FAILURES']
  const { server, alice } = await build(
    t,
    Object.fromEntries(names.map((name) => [`RATE_LIMIT_${name}`, '0'])),
  )
  await server.call('getSession', 'junk')
  t.strictSame(tally(await times(12, (i) => server.outcome('create', alice, { name: `n${i}` }))), {
    ok: 12,
  })
  t.equal(await server.outcome('list'), 'ok')
})

const ONLY_AT_FULL_SIZE = { skip: sized('needs TEST_FULL_SIZE', false) }

t.test('a limiter remembers 200,000 keys', ONLY_AT_FULL_SIZE, async (t) => {
  const limiter = new RateLimiter({ name: 'reads', limit: 1, seconds: 600 })
  for (let key = 0; key <= 200_000; key++) await limiter.countUseOrThrow(String(key))
  t.ok(await limiter.getResetTimeIfExhausted('1'))
  t.notOk(await limiter.getResetTimeIfExhausted('0'))
})
