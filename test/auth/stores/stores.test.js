// One suite for every store. `open` gives two handles on one store, as two replicas would hold.
import { randomUUID } from 'node:crypto'
import { setTimeout as sleep } from 'node:timers/promises'
import { createAuth, memoryStore } from 'coves-appview/auth/core'
import { redisStore } from 'coves-appview/auth/redis'
import { Redis } from 'ioredis'
import t from 'tap'
import { sqlAuthStore } from '#src/database/auth-store/index.js'
import { POLL_MS, tally, times } from '../../helpers/auth.js'
import { build } from '../../helpers/build.js'
import { Key, now } from '../../helpers/keys.js'
import { eventually } from '../../helpers/loopback.js'
import { Network, randomDid } from '../../helpers/network.js'
import { FaultProxy } from '../../helpers/proxy.js'
import { TEST_REDIS_URL } from '../../helpers/stores.js'

const PING = 'com.example.ping'
const ORIGIN = 'https://feed.test'
const network = await new Network().start(t)

function connect(t, url = TEST_REDIS_URL) {
  const client = new Redis(url).on('error', () => {})
  t.teardown(() => client.disconnect())
  return client
}

/** A prefix whose keys go when the test ends. */
function newPrefix(t) {
  const prefix = `test:${randomUUID()}:`
  t.teardown(async () => {
    const client = new Redis(TEST_REDIS_URL)
    await client.unlink(prefix, ...(await client.keys(`${prefix}*`)))
    client.disconnect()
  })
  return prefix
}

const STORES = {
  memory: () => Array(2).fill(memoryStore()),
  async SQL(t) {
    const { app } = await build(t, {}, { network })
    return [await sqlAuthStore(app.database), await sqlAuthStore(app.database)]
  },
  Redis(t) {
    const prefix = newPrefix(t)
    return [1, 2].map(() => redisStore(connect(t), { prefix }))
  },
}

function replica(t, store) {
  const auth = createAuth({
    did: network.audience,
    publicUrl: ORIGIN,
    plcUrl: network.plc.url,
    allowPrivateNetwork: true,
    store,
  })
  t.teardown(() => auth.close())
  const send = (headers) =>
    auth.verify(new Request(`${ORIGIN}/xrpc/${PING}`, { method: 'POST', headers }), {
      ip: '192.0.2.1',
    })
  const bearer = (token) => send({ authorization: `Bearer ${token}` })
  return { ...auth, send, bearer, outcome: async (token) => (await bearer(token)).reason ?? 'ok' }
}

for (const [name, open] of Object.entries(STORES)) {
  t.test(name, { skip: name === 'Redis' && !TEST_REDIS_URL }, async (t) => {
    const stores = await open(t)
    const [one, other] = stores
    const replicas = stores.map((store) => replica(t, store))
    const [a, b] = replicas
    const idsOf = async (did) => (await other.revocations.of(did)).map(({ id }) => id).sort()

    await t.test("one replica's first nonce is good at the other", async (t) => {
      const key = new Key()
      const token = network.user().oauth({ cnf: { jkt: key.thumbprint } })
      const nonce = (await a.send({ authorization: 'DPoP junk' })).headers['dpop-nonce']
      const dpop = key.proof(token, { htm: 'POST', htu: `${ORIGIN}/xrpc/${PING}`, nonce })
      t.ok((await b.send({ authorization: `DPoP ${token}`, dpop })).ok)
      t.equal((await a.send({ authorization: `DPoP ${token}`, dpop })).reason, 'dpop_replayed')
    })

    await t.test('of many uses of one token at once, one passes', async (t) => {
      const token = network.user().service(PING)
      t.strictSame(tally(await times(40, (i) => replicas[i % 2].outcome(token))), {
        ok: 1,
        replayed: 39,
      })
    })

    await t.test('a sign-out at one replica holds at the other', async (t) => {
      const [alice, bob] = [network.user(), network.user()]
      const [first, second, bobs] = [alice.oauth(), alice.oauth(), bob.oauth()]
      const outcomes = () => Promise.all([first, second, bobs].map(b.outcome))
      t.strictSame(await outcomes(), ['ok', 'ok', 'ok'])
      await a.revocations.revokeToken((await a.bearer(first)).auth)
      await sleep(POLL_MS)
      t.strictSame(await outcomes(), ['revoked', 'ok', 'ok'])
      await a.revocations.revokeAll((await a.bearer(second)).auth)
      await sleep(POLL_MS)
      t.strictSame(await outcomes(), ['revoked', 'revoked', 'ok'])
      t.equal(await b.outcome(alice.oauth()), 'ok')
    })

    await t.test('the cursor moves with a revocation, and only then', async (t) => {
      const { cursor } = await other.changes()
      t.equal((await other.changes(cursor)).cursor, cursor)
      await one.revocations.addAll(randomDid(), Date.now())
      t.not((await other.changes(cursor)).cursor, cursor)
    })

    await t.test('a cut-off never moves back', async (t) => {
      const [did, at] = [randomDid(), Date.now()]
      t.has(await one.revocations.addAll(did, at), { kind: 'all', revokedAt: at })
      t.has(await other.revocations.addAll(did, at - 1), { revokedAt: at })
      await other.revocations.addAll(did, at + 1)
      t.match(await one.revocations.of(did), { length: 1, 0: { kind: 'all', revokedAt: at + 1 } })
    })

    await t.test("a DID's revoked tokens are limited, and expired ones make room", async (t) => {
      const did = randomDid()
      const add = (id, expiresAt, i = 0) =>
        stores[i % 2].revocations.addToken(did, `${did} ${id}`, expiresAt, 3)
      await add('expired', now() - 10)
      t.has(await add('endless', null), { kind: 'token', id: `${did} endless` })
      const added = (await times(10, (i) => add(i, 253_402_300_864, i))).filter(Boolean)
      t.equal(added.length, 2)
      t.strictSame(await idsOf(did), [`${did} endless`, ...added.map(({ id }) => id)].sort())
      t.strictSame(await idsOf(randomDid()), [])
    })
  })
}

t.test('Redis', { skip: !TEST_REDIS_URL }, async (t) => {
  await t.test('keys stay under the prefix, and end with what they hold', async (t) => {
    const [client, prefix, did] = [connect(t), newPrefix(t), randomDid()]
    const { replays, revocations } = redisStore(client, { prefix })
    const lasts = async (key) => Math.round((await client.ttl(prefix + key)) / 100) * 100
    await replays.claim({ key: 'k', expiresAt: now() + 100 })
    await revocations.addToken(did, 'long', now() + 300, 9)
    await revocations.addToken(did, 'short', now() + 100, 9)
    t.strictSame([await lasts('mark:k'), await lasts(`revoked:${did}`)], [100, 300])
    await revocations.addAll(did, Date.now())
    await revocations.addToken(did, 'later', now() + 100, 9)
    t.equal(await client.ttl(`${prefix}revoked:${did}`), -1)
    t.ok(
      await redisStore(client, { prefix: newPrefix(t) }).replays.claim({
        key: 'k',
        expiresAt: now() + 9,
      }),
    )
  })

  await t.test(
    "an outage is a prompt 503 with ioredis's default settings, and then ends",
    async (t) => {
      const proxy = await new FaultProxy().start(t, TEST_REDIS_URL)
      const { bearer, outcome } = replica(
        t,
        redisStore(connect(t, proxy.url), { prefix: newPrefix(t) }),
      )
      const alice = network.user()
      t.equal(await outcome(alice.service(PING)), 'ok')
      proxy.drop()
      await sleep(POLL_MS)
      const startedAt = performance.now()
      for (const result of await Promise.all([alice.service(PING), alice.oauth()].map(bearer))) {
        t.match(result, {
          status: 503,
          reason: 'store_unavailable',
          headers: { 'retry-after': '1' },
          cause: { message: /^Redis: / },
        })
      }
      t.ok(performance.now() - startedAt < 7000)
      proxy.restore()
      await eventually(async () => (await outcome(alice.service(PING))) === 'ok', 20_000)
    },
  )
})
