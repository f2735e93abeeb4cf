import { setTimeout as sleep } from 'node:timers/promises'
import { STALENESS_TIMING } from '#src/auth/identity/caller-resolver.js'
import { ACCOUNT_STATUS_TIMING } from '#src/auth/policy/account-status.js'
import {
  eraseAuthDataOfDid,
  findDidsInCallersOrInactiveAccounts,
  markAccountActive,
  markAccountInactive,
  recordStreamHealth,
} from '#src/database/auth-store/changes.js'
import { FetchError } from '#src/lib/http/fetch.js'
import { procedure, tally, times, waitForPoll } from '../../helpers/auth.js'
import { build } from '../../helpers/build.js'
import { GET_SESSION } from '../../helpers/client.js'
import { fakeClock, MINUTE, SECOND, shorten } from '../../helpers/clock.js'
import { now } from '../../helpers/keys.js'
import { eventually, hang, status } from '../../helpers/loopback.js'
import { Pds } from '../../helpers/network.js'
import t from '../../helpers/tap.js'

const STATUS = '/xrpc/com.atproto.sync.getRepoStatus'

shorten(t, STALENESS_TIMING, { maxMs: 20 })

const lasting = () => ({ exp: now() + 3600 })
const reusableTokens = (user) => [
  user.service(GET_SESSION, lasting()),
  user.oauth(lasting()),
  user.session(),
]
const queries = async (server, tokens) =>
  (await Promise.all(tokens.map((token) => server.outcome('getSession', token)))).join(' ')
const all = (outcome) => Array(3).fill(outcome).join(' ')

t.test("the PDS's word lasts 5 minutes when active, and 10 s when not", async (t) => {
  const clock = fakeClock(t)
  const { server, network, alice } = await build(t)
  const tokens = reusableTokens(alice)
  t.equal(await queries(server, tokens), all('ok'))
  t.equal(network.pds.count(STATUS), 0, 'a query does not ask')
  t.equal(await procedure(server, alice), 'ok')

  alice.deactivate('takendown')
  clock.tick(3 * MINUTE)
  t.equal(await procedure(server, alice), 'ok')
  t.equal(network.pds.count(STATUS), 1)
  clock.tick(2 * MINUTE)
  for (const caller of [alice, alice.oauth(), alice.session()]) {
    t.equal(await procedure(server, caller), 'account_inactive')
  }
  t.equal(await queries(server, tokens), all('account_inactive'), 'a query uses what is known')

  alice.activate()
  t.equal(await procedure(server, alice), 'account_inactive')
  clock.tick(10 * SECOND)
  t.equal(await queries(server, tokens), all('ok'))
  t.equal(await procedure(server, alice), 'ok')
})

t.test('a session that the PDS refuses without saying why is checked for a takedown', async (t) => {
  const { server, network, alice, bob } = await build(t)
  const refusal = status(400, { error: 'InvalidRequest' })
  network.pds.routes.set('/xrpc/com.atproto.server.getSession', refusal)
  alice.deactivate('takendown')
  t.equal(await server.outcome('getSession', alice.session()), 'account_inactive')
  t.equal(await server.outcome('getSession', bob.session()), 'session_rejected')
})

t.test('a PDS that cannot say leaves it to the token', async (t) => {
  shorten(t, ACCOUNT_STATUS_TIMING, { timeoutMs: 200 })
  const { server, network, bob } = await build(t)
  for (const [name, route] of Object.entries({
    'no such method': status(501),
    'no such route': status(404),
    RepoNotFound: status(400, { error: 'RepoNotFound' }),
    'an error': status(500),
    'an answer about another DID': { did: bob.did, active: false },
    silence: hang,
  })) {
    network.pds.routes.set(STATUS, route)
    const user = network.user()
    const startedAt = performance.now()
    t.equal(await procedure(server, user), 'ok', name)
    t.ok(performance.now() - startedAt < 4500, 'before the usual timeout')
  }
})

t.test('a trusted issuer and parse-only mode ask nothing', async (t) => {
  for (const env of [({ pds }) => ({ AUTH_TRUSTED_ISSUERS: pds.url }), { AUTH_SKIP_VERIFY: '1' }]) {
    const { server, network, app, alice } = await build(t, env)
    alice.deactivate()
    t.equal(await procedure(server, alice.oauth()), 'ok')
    t.equal(network.pds.count(STATUS) + network.plc.requests.length, 0)

    await eventually(
      async () => (await findDidsInCallersOrInactiveAccounts(app.database.read, [alice.did])).size,
    )
    await app.database.write((db) => markAccountInactive(db, alice.did, 'deactivated'))
    await waitForPoll()
    t.equal(await procedure(server, alice.oauth()), 'account_inactive', 'but an event counts')
  }
})

t.test('the PDS that a user has left cannot lock them out', async (t) => {
  const { server, alice } = await build(t)
  await server.ok('getSession', alice)
  alice.deactivate()
  alice.pds = await new Pds().start(t)
  t.equal(await procedure(server, alice), 'ok')
})

t.test('an account event reaches every replica, and cached tokens too', async (t) => {
  const { server, network, app, env, alice, bob } = await build(t)
  const replica = await build(t, env, { network })
  const tokens = reusableTokens(alice)
  const onBoth = async () => [await queries(server, tokens), await queries(replica.server, tokens)]
  t.strictSame(await onBoth(), [all('ok'), all('ok')])
  await server.ok('getSession', bob)

  alice.deactivate()
  await app.database.write((db) => markAccountInactive(db, alice.did, 'deactivated'))
  await waitForPoll()
  t.strictSame(await onBoth(), [all('account_inactive'), all('account_inactive')])
  tokens[2] = alice.session()
  t.equal(await server.outcome('getSession', tokens[2]), 'account_inactive')

  const misses = () => app.atprotoAuth.caches.map((cache) => cache.name !== 'token' && cache.misses)
  const before = misses()
  await server.ok('getSession', bob)
  t.strictSame(misses(), before, "nobody else's entries are dropped")

  alice.activate()
  await app.database.write((db) => markAccountActive(db, alice.did))
  await waitForPoll()
  t.strictSame(await onBoth(), [all('ok'), all('ok')])
})

t.test('a reported account is not locked out for ever', async (t) => {
  const clock = fakeClock(t)
  const { server, network, app, alice, bob } = await build(t)
  network.pds.routes.set(STATUS, ({ url }, response) =>
    url.endsWith(alice.did.slice(-24)) ? { active: true } : status(400)(url, response),
  )
  await app.database.write(async (db) => {
    await recordStreamHealth(db, { since: 0, until: Date.now() + 90 * MINUTE })
    for (const { did } of [alice, bob]) await markAccountInactive(db, did, 'deactivated')
  })
  clock.tick(4 * MINUTE)
  t.equal(await procedure(server, alice), 'account_inactive', 'at first the event outranks the PDS')
  clock.tick(MINUTE)
  t.equal(await procedure(server, alice), 'ok', 'a missed reactivation')
  const rows = await app.database.read.selectFrom('inactive_accounts').select('did').execute()
  t.same(rows, [{ did: bob.did }])

  clock.tick(80 * MINUTE)
  t.equal(await procedure(server, bob), 'account_inactive', 'a PDS that cannot say')
  clock.tick(5 * MINUTE)
  t.equal(await procedure(server, bob), 'ok', 'and a stream that is no longer followed')
})

t.test('a report that a fast clock has dated ahead does not outrank the PDS', async (t) => {
  const clock = fakeClock(t)
  const { server, app, alice, bob } = await build(t)
  const reportFrom = async (aheadMs, { did }) => {
    clock.setSystemTime(Date.now() + aheadMs)
    await app.database.write((db) => markAccountInactive(db, did, 'deactivated'))
    clock.setSystemTime(Date.now() - aheadMs)
  }
  await reportFrom(2 * SECOND, alice)
  await reportFrom(60 * MINUTE, bob)
  t.equal(await procedure(server, alice), 'account_inactive', 'a small difference changes nothing')
  t.equal(await procedure(server, bob), 'ok')
})

t.test('forgetting a DID leaves no trace of it, and lets no revoked token back in', async (t) => {
  const { server, app, alice, bob } = await build(t)
  const token = alice.oauth()
  await server.ok('revoke', token)
  await app.database.write((db) => eraseAuthDataOfDid(db, alice.did))
  for (const table of ['callers', 'revocations', 'identity_changes']) {
    const rows = await app.database.read.selectFrom(table).selectAll().execute()
    t.notMatch(JSON.stringify(rows), alice.did, table)
  }
  await app.database.write(async (db) => {
    await markAccountInactive(db, bob.did, 'deleted')
    await eraseAuthDataOfDid(db, bob.did)
  })
  await waitForPoll()
  t.equal(await server.outcome('getSession', token), 'revoked')
  t.equal(await server.outcome('getSession', alice), 'ok')
  t.equal(await server.outcome('getSession', bob), 'account_inactive')
})

t.test(
  'with no fetch slot free, a procedure waits for one, and never skips the check',
  async (t) => {
    const { server, network } = await build(t)
    network.pds.routes.set(STATUS, () => sleep(300, { active: false }))
    const outcomes = await times(200, () => procedure(server, network.user()))
    t.strictSame(tally(outcomes), { account_inactive: 200 })

    const fetch = async (url) => {
      if (url.includes(STATUS)) throw new FetchError('busy', 'too many fetches')
      const response = await globalThis.fetch(url)
      return { status: response.status, body: Buffer.from(await response.arrayBuffer()) }
    }
    shorten(t, ACCOUNT_STATUS_TIMING, { timeoutMs: 100 })
    const full = await build(t, {}, { network, fetch })
    t.equal(await procedure(full.server, full.alice), 'overloaded')
  },
)
