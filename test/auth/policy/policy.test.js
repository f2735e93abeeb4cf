// Scopes, strict mode, the accepted kinds of token, and single use, through the server.

import { deleteExpiredAuthRows } from '#src/database/auth-store/index.js'
import { Holder, tally, times } from '../../helpers/auth.js'
import { build } from '../../helpers/build.js'
import { GET_SESSION, nsidOf } from '../../helpers/client.js'
import { fakeClock, MINUTE, SECOND } from '../../helpers/clock.js'
import { respell } from '../../helpers/keys.js'
import { User } from '../../helpers/network.js'
import { TEST_DATABASE_URL } from '../../helpers/stores.js'
import t from '../../helpers/tap.js'
import { fakeBothClocks } from './support.js'

const LIST = 'social.coves.community.list'

t.test('a scope must cover the method and this service', async (t) => {
  const { server, network, alice } = await build(t)
  const aud = `${network.audience}%23coves_appview`
  for (const [scope, expected] of [
    ['transition:generic', 'ok'],
    [`rpc:${LIST}?aud=${aud}`, 'ok'],
    [`rpc:${LIST}?aud=*`, 'ok'],
    [`rpc:*?aud=${aud}`, 'ok'],
    [`rpc?lxm=social.coves.community.get&lxm=${LIST}&aud=${aud}`, 'ok'],
    ['', 'insufficient_scope'],
    ['transition:email repo:* blob:*/*', 'insufficient_scope'],
    [`rpc:social.coves.community.get?aud=${aud}`, 'insufficient_scope'],
    [`rpc:${LIST}?aud=did:web:other.test%23coves_appview`, 'insufficient_scope'],
    [`rpc:${LIST}?aud=${network.audience}%23other`, 'insufficient_scope'],
    ['rpc:*?aud=*', 'insufficient_scope'],
    ['rpc:%zz', 'insufficient_scope'],
  ]) {
    t.equal(
      await server.outcome('list', alice.oauth({ scope: `atproto ${scope}` })),
      expected,
      scope,
    )
  }
})

t.test('a 403 names a scope that works', async (t) => {
  // The default DID has a percent sign of its own.
  const { server, alice } = await build(t, { INSTANCE_DID: 'did:web:localhost%3A8081' })
  const token = alice.oauth({ aud: undefined, scope: 'atproto' })
  const { status, headers, body } = await server.call('list', token)
  t.strictSame([status, body.error], [403, 'InsufficientScope'])
  const [, needed] = /^Bearer error="insufficient_scope", scope="(.+?)"/.exec(
    headers['www-authenticate'],
  )
  t.equal(body.message, `This method needs the scope ${needed}`)
  t.equal(
    await server.outcome('list', alice.oauth({ aud: undefined, scope: `atproto ${needed}` })),
    'ok',
  )

  t.equal(await server.outcome('getSession', token), 'ok', 'getSession needs only atproto')
  t.equal(await server.outcome('revoke', token, { all: true }), 'insufficient_scope')
  t.equal(await server.outcome('revoke', token), 'ok', 'and so does revoking itself')
})

t.test('AUTH_STRICT needs aud, scope and cnf, and an aud that is ours', async (t) => {
  const { server, network, alice } = await build(t, { AUTH_STRICT: '1' })
  const outcome = async (claims) =>
    (await new Holder(server, alice, { claims }).learnNonce()).outcome()
  t.equal(await outcome({}), 'ok')
  t.equal(await outcome({ aud: undefined }), 'strict_mode')
  t.equal(await outcome({ scope: undefined }), 'strict_mode')
  t.equal(await outcome({ aud: network.pds.url }), 'wrong_audience')
  t.equal(await server.outcome('getSession', alice.oauth()), 'strict_mode')
  t.equal(await server.outcome('getSession', alice), 'ok', 'service tokens are as before')
})

t.test('AUTH_CREDENTIALS picks the kinds', async (t) => {
  for (const accepted of ['oauth', 'service', 'session']) {
    const { server, alice } = await build(t, { AUTH_CREDENTIALS: accepted })
    const callers = { oauth: alice.oauth(), service: alice, session: alice.session() }
    for (const [kind, caller] of Object.entries(callers)) {
      t.equal(
        await server.outcome('getSession', caller),
        kind === accepted ? 'ok' : 'kind_disabled',
      )
    }
    // The second call is refused by its handler, and not by the guard.
    for (const call of [['getSession'], ['list', undefined, { subscribed: true }]]) {
      const { headers } = await server.call(...call)
      t.equal(/DPoP|resource_metadata/.test(headers['www-authenticate']), accepted === 'oauth')
    }
  }
})

const SUBSCRIBE = nsidOf('subscribe')

async function startWithCommunity(t, env) {
  const built = await build(t, env)
  const { did: community } = await built.server.ok('create', built.bob.oauth(), { name: 'gaming' })
  return { ...built, use: (token) => built.server.outcome('subscribe', token, { community }) }
}

t.test('of 20 racing uses of a service token, one passes', async (t) => {
  const { use, alice } = await startWithCommunity(t)
  const token = alice.service(SUBSCRIBE)
  t.strictSame(tally(await times(20, () => use(token))), { ok: 1, replayed: 19 })
  t.equal(await use(respell(token)), 'replayed')
})

t.test('a jti belongs to its issuer, and is spent only by a token that passes', async (t) => {
  const { use, network, alice, bob } = await startWithCommunity(t)
  const forger = new User(network, { did: alice.did })
  t.equal(await use(forger.service(SUBSCRIBE, { jti: '1' })), 'bad_signature')
  t.equal(await use(bob.service(SUBSCRIBE, { jti: '1' })), 'ok')
  t.equal(await use(alice.service(SUBSCRIBE, { jti: '1' })), 'ok')
  t.equal(await use(alice.service(SUBSCRIBE, { jti: '1', iat: undefined })), 'replayed')
})

t.test('a token with no jti works once, in either spelling', async (t) => {
  const { use, alice } = await startWithCommunity(t)
  const token = alice.service(SUBSCRIBE, { jti: undefined })
  t.strictSame([await use(token), await use(token)], ['ok', 'replayed'])
  t.equal(await use(respell(token)), 'replayed')
})

t.test('a query may reuse its token', async (t) => {
  const { server, alice } = await build(t)
  const token = alice.service(GET_SESSION)
  t.strictSame(tally(await times(3, () => server.outcome('getSession', token))), { ok: 3 })
})

t.test('a mark outlives its token, and is then swept', async (t) => {
  const clock = fakeBothClocks(t)
  const { use, app, alice } = await startWithCommunity(t, { REDIS_URL: '' })
  const marks = () => app.database.read.selectFrom('replay_marks').selectAll().execute()
  const token = alice.service(SUBSCRIBE)
  t.equal(await use(token), 'ok')

  clock.tick(64 * SECOND)
  await deleteExpiredAuthRows(app.database)
  t.equal(await use(token), 'replayed')

  clock.tick(62 * SECOND)
  await deleteExpiredAuthRows(app.database)
  t.strictSame(await marks(), [])
  t.equal(await use(token), 'expired')
})

t.test('a clock that jumps ahead and back sweeps no replay record or revocation', async (t) => {
  const clock = fakeBothClocks(t)
  const { use, app, server, alice } = await startWithCommunity(t, { REDIS_URL: '' })
  const [used, revoked] = [alice.service(SUBSCRIBE), alice.oauth()]
  t.equal(await use(used), 'ok')
  await server.ok('revoke', revoked)

  clock.setSystemTime(Date.now() + 30 * MINUTE)
  await deleteExpiredAuthRows(app.database)
  clock.setSystemTime(Date.now() - 30 * MINUTE)
  t.strictSame([await use(used), await use(revoked)], ['replayed', 'revoked'])
})

t.test(
  'a replica whose clock is fast sweeps nothing that the others need',
  { skip: !TEST_DATABASE_URL },
  async (t) => {
    const clock = fakeClock(t)
    const { use, app, alice } = await startWithCommunity(t, { REDIS_URL: '' })
    const token = alice.service(SUBSCRIBE)
    t.equal(await use(token), 'ok')
    clock.setSystemTime(Date.now() + 30 * MINUTE)
    await deleteExpiredAuthRows(app.database)
    clock.setSystemTime(Date.now() - 30 * MINUTE)
    t.equal(await use(token), 'replayed')
  },
)

t.test('without its store, the answer is 503 and the token is not spent', async (t) => {
  const { use, app, alice } = await startWithCommunity(t, { REDIS_URL: '' })
  const rename = (from, to) => app.database.read.schema.alterTable(from).renameTo(to).execute()
  const token = alice.service(SUBSCRIBE)
  await rename('replay_marks', 'away')
  t.equal(await use(token), 'store_unavailable')
  await rename('away', 'replay_marks')
  t.equal(await use(token), 'ok')
})
