import { deleteExpiredAuthRows } from '#src/database/auth-store/index.js'
import { SqlRevocationStore } from '#src/database/auth-store/revocations.js'
import { tally, times } from '../../helpers/auth.js'
import { build } from '../../helpers/build.js'
import { nsidOf } from '../../helpers/client.js'
import { fakeClock, MINUTE } from '../../helpers/clock.js'
import { now, respell } from '../../helpers/keys.js'
import t from '../../helpers/tap.js'
import { fakeBothClocks } from './support.js'

/** Signing out everywhere waits for the next second, so a test starts late in this one. */
const LATE_IN_SECOND = 990
const bare = { jti: undefined, iat: undefined }

t.test('{} revokes the presented token and no other, for good', async (t) => {
  const { server, network, env, app, alice } = await build(t)
  const tokens = [alice.oauth(), alice.oauth(bare), alice.session()]
  const others = [alice.oauth(), alice.session({ exp: now() + 100 }), alice]
  for (const token of tokens) {
    t.equal(await server.outcome('getSession', token), 'ok')
    t.strictSame(await server.ok('revoke', token), { success: true })
    t.equal(await server.outcome('getSession', token), 'revoked')
  }
  const service = alice.service(nsidOf('revoke'))
  await server.ok('revoke', service)
  t.equal(await server.outcome('revoke', service), 'revoked')

  await app.close()
  const restarted = (await build(t, env, { network })).server
  for (const token of [...tokens, respell(tokens[0], 'ES256')]) {
    t.equal(await restarted.outcome('getSession', token), 'revoked')
  }
  for (const token of others) t.equal(await restarted.outcome('getSession', token), 'ok')
})

t.test('{all: true} revokes every kind issued so far, and none issued after', async (t) => {
  const { server, alice, bob } = await build(t)
  const service = (claims) => alice.service(nsidOf('getSession'), claims)
  const tokens = [
    alice.oauth(),
    alice.oauth(bare),
    alice.session(),
    service(),
    service({ iat: undefined }),
  ]
  for (const token of tokens) await server.ok('getSession', token)

  await server.ok('revoke', alice, { all: true })
  for (const token of tokens) {
    t.equal(await server.outcome('getSession', token), 'revoked')
  }
  for (const token of [alice.oauth(), alice.session(), alice, bob]) {
    t.equal(await server.outcome('getSession', token), 'ok')
  }
})

t.test('{all: true} says until when a token with no iat is refused', async (t) => {
  const clock = fakeClock(t)
  const { server, alice } = await build(t)
  const undated = () => alice.service(nsidOf('getSession'), { iat: undefined, exp: now() + 1 })
  const startedAt = Date.now()
  clock.tick(LATE_IN_SECOND)
  const { undatedRefusedUntil } = await server.ok('revoke', alice, { all: true })
  const wait = Date.parse(undatedRefusedUntil) - startedAt
  t.equal(wait, 3_631_000)
  clock.tick(wait - 2000 - LATE_IN_SECOND)
  t.has(await server.call('getSession', undated()), {
    status: 401,
    headers: { 'retry-after': '2' },
  })
  clock.tick(2000)
  t.equal(await server.outcome('getSession', undated()), 'ok')
})

t.test('a block holds in every spelling of the host, its own included', async (t) => {
  const { server, network, app } = await build(t)
  const store = new SqlRevocationStore(app.database)
  // As an earlier release stored them.
  for (const url of ['http://pds.test', 'https://dotted.test.']) await store.blockDidOrServer(url)
  for (const [expected, ...urls] of [
    ['blocked', 'http://pds.test', 'http://pds.test.', 'http://pds.test../', 'http://PDS.test:80'],
    [
      'blocked',
      'http://pds.test/x',
      'http://user@pds.test',
      'http://pds.test?',
      'https://pds.test',
    ],
    ['blocked', `http://pds.test/${'x'.repeat(400)}`, 'https://dotted.test'],
    ['ok', 'http://pds.test:81', 'http://other.pds.test', 'http://other.test/pds.test'],
  ]) {
    for (const url of urls) {
      // A query with a service token makes no call to the PDS.
      t.equal(await server.outcome('getSession', network.user({ pds: { url } })), expected, url)
    }
  }
})

t.test("{all: true} goes by the issuer's clock when that runs fast", async (t) => {
  fakeClock(t).tick(LATE_IN_SECOND)
  const { server, alice } = await build(t)
  const [earlier, presented, later] = [10, 20, 22].map((ahead) =>
    alice.oauth({ iat: now() + ahead }),
  )
  await server.ok('revoke', presented, { all: true })
  t.equal(await server.outcome('getSession', earlier), 'revoked')
  t.equal(await server.outcome('getSession', presented), 'revoked')
  t.equal(await server.outcome('getSession', later), 'ok')
})

t.test('a thief cannot spend the allowance for revoking', async (t) => {
  fakeClock(t).tick(LATE_IN_SECOND)
  const { server, alice } = await build(t, { RATE_LIMIT_WRITES: '2' })
  const stolen = alice.session()
  await times(3, () => server.call('revoke', stolen, { all: 'junk' }))
  await times(3, () => server.call('subscribe', stolen))
  t.strictSame(tally(await times(3, () => server.outcome('revoke', alice))), {
    ok: 2,
    rate_limit_revokes: 1,
  })
  t.equal(await server.outcome('revoke', stolen, { all: true }), 'ok')
})

t.test('all must be a boolean', async (t) => {
  const { server, alice } = await build(t)
  const token = alice.oauth()
  t.equal(
    (await server.call('revoke', token, { all: 'yes' })).body.message,
    'all must be a boolean',
  )
  t.equal(await server.outcome('getSession', token), 'ok')
})

t.test('a caller holds 101 rows at most, and expired ones are swept', async (t) => {
  const clock = fakeBothClocks(t)
  clock.tick(LATE_IN_SECOND)
  const { server, app, alice } = await build(t)
  const rows = () => app.database.read.selectFrom('revocations').select('kind').execute()

  const outcomes = await times(105, () => server.outcome('revoke', alice.oauth()))
  t.strictSame(tally(outcomes), { ok: 100, TooManyRevocations: 5 })
  for (const _again of [1, 2]) {
    await server.ok('revoke', alice.oauth(), { all: true })
    clock.tick(MINUTE)
  }
  t.equal((await rows()).length, 101)

  clock.tick(15 * MINUTE)
  await deleteExpiredAuthRows(app.database)
  t.same(await rows(), [{ kind: 'all' }])
})
