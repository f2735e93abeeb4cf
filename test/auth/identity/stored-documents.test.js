import { setTimeout as sleep } from 'node:timers/promises'
import { createAuth, memoryStore } from 'coves-appview/auth/core'
import { STALENESS_TIMING } from '#src/auth/identity/caller-resolver.js'
import {
  expireCachedDidDocument,
  findDidsInCallersOrInactiveAccounts,
  recordStreamHealth,
} from '#src/database/auth-store/changes.js'
import { SqlIdentityStore } from '#src/database/auth-store/identities.js'
import { deleteExpiredAuthRows } from '#src/database/auth-store/index.js'
import { procedure, times, waitForPoll } from '../../helpers/auth.js'
import { build } from '../../helpers/build.js'
import { GET_SESSION } from '../../helpers/client.js'
import { fakeClock, MINUTE, SECOND, shorten } from '../../helpers/clock.js'
import { Key, now } from '../../helpers/keys.js'
import { eventually, hang, status } from '../../helpers/loopback.js'
import { Network, randomDid, User } from '../../helpers/network.js'
import t from '../../helpers/tap.js'

shorten(t, STALENESS_TIMING, { maxMs: 50 })

const isStored = async (app, { did }) =>
  (await findDidsInCallersOrInactiveAccounts(app.database.read, [did])).size === 1

async function withReplica(t) {
  const first = await build(t)
  const { server, app, env, network, alice } = first
  const { server: replica } = await build(t, env, { network })
  const old = alice.service(GET_SESSION, { exp: now() + 600 })
  await server.ok('getSession', old)
  await eventually(() => isStored(app, alice))
  await replica.ok('getSession', old)
  return { ...first, replica, old }
}

t.test('a restart looks up no recent user, on either curve', async (t) => {
  const { server, network, app, env } = await build(t)
  const users = await times(20, (i) => network.user({ key: new Key(i % 2 ? 'ES256' : 'ES256K') }))
  await Promise.all(users.map((user) => server.ok('getSession', user)))
  await app.close()
  const { server: restarted } = await build(t, env, { network })
  t.strictSame(
    await Promise.all(users.map((user) => procedure(restarted, user))),
    users.map(() => 'ok'),
  )
  t.equal(network.plc.requests.length, 20)
})

t.test('a query takes an old document at once, and a procedure waits for a new one', async (t) => {
  const clock = fakeClock(t)
  const { server, replica, network, app, alice } = await withReplica(t)
  const held = []
  network.plc.override = (_request, response) => hang(held.push(response))
  clock.tick(59 * MINUTE)
  t.equal(await server.outcome('getSession', alice), 'ok')
  const waiting = procedure(server, alice)
  t.equal(await Promise.race([waiting, sleep(100, 'waits')]), 'waits')
  await eventually(() => held.length === 1)
  held[0].end(JSON.stringify(alice.document))
  t.equal(await waiting, 'ok')

  const fetchedAt = () => app.database.read.selectFrom('callers').select('fetched_at').execute()
  await eventually(async () => (await fetchedAt())[0].fetched_at === Date.now())
  t.equal(await procedure(replica, alice), 'ok')
  t.equal(network.plc.requests.length, 2, 'one replica refreshes for all')
})

t.test("from the new key's first answer, no replica takes the old one", async (t) => {
  const { server, replica, alice, old } = await withReplica(t)
  alice.key = new Key('ES256K')
  t.equal(await server.outcome('getSession', alice), 'ok')
  t.equal(await replica.outcome('getSession', old), 'bad_signature')
  t.equal(await server.outcome('getSession', old), 'bad_signature')
  t.equal(await replica.outcome('getSession', alice), 'ok')
})

t.test('an identity event has the document fetched anew', async (t) => {
  const { server, replica, app, alice, old } = await withReplica(t)
  alice.key = new Key('ES256K')
  await app.database.write((db) => expireCachedDidDocument(db, alice.did))
  await waitForPoll()
  for (const each of [server, replica])
    t.equal(await each.outcome('getSession', old), 'bad_signature')
})

t.test(
  'a procedure takes an hour-old document only from under a stream that covers it',
  async (t) => {
    const clock = fakeClock(t)
    for (const [name, change, lookups] of [
      ['a relay', () => ({}), 1],
      ['their own PDS', ({ pds }) => ({ pds: pds.url }), 1],
      ['another PDS', () => ({ pds: 'https://other.test' }), 2],
      ['a stream that began later', () => ({ since: Date.now() + 1 }), 2],
      ['a report that has lapsed', () => ({ until: Date.now() + MINUTE }), 2],
      ['a lapsed report from a fast clock', () => ({ lastsMs: MINUTE }), 2],
    ]) {
      const { server, network, app, alice } = await build(t)
      const health = { since: Date.now(), until: Date.now() + 60 * MINUTE, ...change(network) }
      await app.database.write((db) => recordStreamHealth(db, health))
      await server.ok('getSession', alice)
      clock.tick(50 * MINUTE)
      t.equal(await procedure(server, alice), 'ok')
      t.equal(network.plc.requests.length, lookups, name)
    }
  },
)

t.test('only a proven caller is stored, and for a day', async (t) => {
  const clock = fakeClock(t)
  const { server, network, app, alice, bob } = await build(t)
  t.equal(await server.outcome('getSession', new User(network, { did: bob.did })), 'bad_signature')
  for (const _each of [1, 2]) await server.ok('revoke', alice)
  t.strictSame([await isStored(app, alice), await isStored(app, bob)], [true, false])

  clock.tick(24 * 60 * MINUTE + 1)
  await deleteExpiredAuthRows(app.database)
  t.notOk(await isStored(app, alice))
  t.same(await app.database.read.selectFrom('identity_changes').select('seq').execute(), [
    { seq: 2 },
  ])
})

t.test('a replica that slept through swept changes drops its caches', async (t) => {
  const { replica, app, alice, bob, old } = await withReplica(t)
  alice.key = new Key('ES256K')
  await app.database.write(async (db) => {
    for (const { did } of [alice, bob]) await expireCachedDidDocument(db, did)
    await db.deleteFrom('identity_changes').where('did', '=', alice.did).execute()
  })
  await waitForPoll()
  t.equal(await replica.outcome('getSession', old), 'bad_signature')
})

t.test('a rotation whose log entry fails is finished by the next try', async (t) => {
  const { server, replica, app, alice, old } = await withReplica(t)
  const rename = (from, to) =>
    app.database.write((db) =>
      db.schema.alterTable('identity_changes').renameColumn(from, to).execute(),
    )
  alice.key = new Key('ES256K')
  await rename('at', 'broken')
  t.ok((await server.call('getSession', alice)).status >= 500)
  await rename('broken', 'at')
  t.equal(await server.outcome('getSession', alice), 'ok')
  t.equal(await replica.outcome('getSession', old), 'bad_signature')
})

t.test('a document that was stored under a fast clock does not outrank a newer one', async (t) => {
  const clock = fakeClock(t)
  for (const fastMs of [2 * SECOND, 30 * SECOND]) {
    const { server, replica, network, env, alice, old } = await withReplica(t)
    clock.setSystemTime(Date.now() - fastMs)
    alice.key = new Key('ES256K')
    t.equal(await server.outcome('getSession', alice), 'ok')
    clock.tick(MINUTE)
    network.plc.override = status(500)
    const { server: restarted } = await build(t, env, { network })
    for (const each of [server, replica, restarted]) {
      t.equal(await each.outcome('getSession', alice), 'ok', 'the new key is stored')
      t.not(await each.outcome('getSession', old), 'ok', 'the retired key is refused')
    }
  }
})

t.test('after a restart, a document that is dated in the future is fetched again', async (t) => {
  const clock = fakeClock(t)
  const { network, env, alice, old } = await withReplica(t)
  clock.setSystemTime(Date.now() - 30 * SECOND)
  alice.key = new Key('ES256K')
  const { server: restarted } = await build(t, env, { network })
  t.equal(await restarted.outcome('getSession', old), 'bad_signature')
})

t.test('a document from before a gap in the stream is not trusted for its date', async (t) => {
  const clock = fakeClock(t)
  const { server, network, app, alice } = await build(t)
  const until = Date.now() + 60 * MINUTE
  const report = (since) => app.database.write((db) => recordStreamHealth(db, { since, until }))
  await report(Date.now() - MINUTE)
  await server.ok('getSession', alice)
  // The replica that saw the gap has a clock 30 s behind the one that fetched the document.
  await report(Date.now() - 30 * SECOND)
  await waitForPoll()
  clock.tick(50 * MINUTE)
  t.equal(await procedure(server, alice), 'ok')
  t.equal(network.plc.requests.length, 2)
})

t.test('a save that another write overtook does not win, whatever its date', async (t) => {
  const { app } = await build(t)
  const store = new SqlIdentityStore(app.database)
  for (const [name, overtake, expected] of [
    ['nothing', () => {}, 'mine'],
    ['a sign-in with no document', (did) => store.save(did, null, 0), 'mine'],
    ['the same document', (did, read) => store.save(did, 'mine', 1, read), 'mine'],
    ['another document', (did, read) => store.save(did, 'theirs', 1, read), null],
    ['an identity event', (did) => store.expire(did), null],
  ]) {
    const did = randomDid()
    await store.save(did, 'first', Date.now())
    const read = { version: (await store.read(did)).version, streamSince: 0 }
    await overtake(did, read)
    await store.save(did, 'mine', Date.now() + MINUTE, read)
    t.equal((await store.read(did)).document, expected, name)
  }
})

t.test('a store that orders documents by date also ends up with the newer one', async (t) => {
  const clock = fakeClock(t)
  const network = await new Network().start(t)
  const alice = network.user()
  let row
  const identities = {
    read: async () => row,
    async save(_did, document, fetchedAt) {
      if (!row || fetchedAt > row.fetchedAt) row = { document, fetchedAt, changedAt: 0 }
    },
  }
  async function verifyAfterRestart(token) {
    const store = { ...memoryStore(), identities }
    const guard = createAuth({
      did: network.audience,
      plcUrl: network.plc.url,
      store,
      failureLimit: 0,
    })
    t.teardown(() => guard.close())
    const headers = { authorization: `Bearer ${token}` }
    return (await guard.verify({ method: 'GET', url: `/xrpc/${GET_SESSION}`, headers })).reason
  }
  const old = alice.service(GET_SESSION, { exp: now() + 600 })
  t.equal(await verifyAfterRestart(old), undefined)
  clock.setSystemTime(Date.now() - 30 * SECOND)
  alice.key = new Key('ES256K')
  t.equal(await verifyAfterRestart(alice.service(GET_SESSION)), undefined)
  clock.tick(MINUTE)
  t.equal(await verifyAfterRestart(old), 'bad_signature')
})
