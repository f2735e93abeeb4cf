import t from 'tap'
import { sweepExpired } from '#src/database/auth-store/index.js'
import { tally, times } from '../../helpers/auth.js'
import { build } from '../../helpers/build.js'
import { GET_SESSION, nsidOf } from '../../helpers/client.js'
import { fakeClock, SECOND } from '../../helpers/clock.js'
import { respell } from '../../helpers/keys.js'
import { User } from '../../helpers/network.js'

const SUBSCRIBE = nsidOf('subscribe')

async function start(t, env) {
  const built = await build(t, env)
  const { did: community } = await built.server.ok('create', built.bob.oauth(), { name: 'gaming' })
  return { ...built, use: (token) => built.server.outcome('subscribe', token, { community }) }
}

t.test('of 20 racing uses of a service token, one passes', async (t) => {
  const { use, alice } = await start(t)
  const token = alice.service(SUBSCRIBE)
  t.strictSame(tally(await times(20, () => use(token))), { ok: 1, replayed: 19 })
  t.equal(await use(respell(token)), 'replayed')
})

t.test('a jti belongs to its issuer, and is spent only by a token that passes', async (t) => {
  const { use, network, alice, bob } = await start(t)
  const forger = new User(network, { did: alice.did })
  t.equal(await use(forger.service(SUBSCRIBE, { jti: '1' })), 'bad_signature')
  t.equal(await use(bob.service(SUBSCRIBE, { jti: '1' })), 'ok')
  t.equal(await use(alice.service(SUBSCRIBE, { jti: '1' })), 'ok')
  t.equal(await use(alice.service(SUBSCRIBE, { jti: '1', iat: undefined })), 'replayed')
})

t.test('a procedure needs a jti', async (t) => {
  const { use, alice } = await start(t)
  t.equal(await use(alice.service(SUBSCRIBE)), 'ok')
  t.equal(await use(alice.service(SUBSCRIBE, { jti: undefined })), 'bad_claim')
})

t.test('a query may reuse its token', async (t) => {
  const { server, alice } = await build(t)
  const token = alice.service(GET_SESSION)
  t.strictSame(tally(await times(3, () => server.outcome('getSession', token))), { ok: 3 })
})

t.test('a mark outlives its token, and is then swept', async (t) => {
  const clock = fakeClock(t)
  const { use, app, alice } = await start(t, { REDIS_URL: '' })
  const marks = () => app.database.read.selectFrom('replay_marks').selectAll().execute()
  const token = alice.service(SUBSCRIBE)
  t.equal(await use(token), 'ok')

  clock.tick(64 * SECOND)
  await sweepExpired(app.database)
  t.equal(await use(token), 'replayed')

  clock.tick(62 * SECOND)
  await sweepExpired(app.database)
  t.strictSame(await marks(), [])
  t.equal(await use(token), 'expired')
})

t.test('without its store, the answer is 503 and the token is not spent', async (t) => {
  const { use, app, alice } = await start(t, { REDIS_URL: '' })
  const rename = (from, to) => app.database.read.schema.alterTable(from).renameTo(to).execute()
  const token = alice.service(SUBSCRIBE)
  await rename('replay_marks', 'away')
  t.equal(await use(token), 'store_unavailable')
  await rename('away', 'replay_marks')
  t.equal(await use(token), 'ok')
})
