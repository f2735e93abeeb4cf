// One suite for every store. `open` gives two handles on one store, as two replicas would hold.
import { spawn, spawnSync } from 'node:child_process'
import { randomUUID } from 'node:crypto'
import { once } from 'node:events'
import { createAuth, memoryStore } from 'coves-appview/auth/core'
import { redisStore } from 'coves-appview/auth/redis'
import { Cluster, Redis } from 'ioredis'
import { STALENESS_TIMING } from '#src/auth/identity/caller-resolver.js'
import { REDIS_STORE_TIMING } from '#src/auth/stores/redis-commands.js'
import { createSqlAuthStore } from '#src/database/auth-store/index.js'
import { tally, times, waitForPoll } from '../../helpers/auth.js'
import { build } from '../../helpers/build.js'
import { fakeClock, MINUTE, shorten } from '../../helpers/clock.js'
import { Key, now } from '../../helpers/keys.js'
import { eventually, freePort } from '../../helpers/loopback.js'
import { Network, randomDid } from '../../helpers/network.js'
import { FaultProxy } from '../../helpers/proxy.js'
import { sized } from '../../helpers/size.js'
import { scratchFolder, TEST_REDIS_URL } from '../../helpers/stores.js'
import t from '../../helpers/tap.js'

const PING = 'com.example.ping'
const ORIGIN = 'https://feed.test'
const network = await new Network().start(t)
/** Signing out everywhere waits for the next second, so a test starts late in this one. */
const LATE_IN_SECOND = 990

shorten(t, STALENESS_TIMING, { maxMs: 20 })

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

/** Starts a Redis Cluster of two primaries on loopback, and returns a client and a port for each. */
async function startCluster(t) {
  const nodes = []
  for (const slots of [
    [0, 8191],
    [8192, 16383],
  ]) {
    const [port, busPort] = [await freePort(), await freePort()]
    const settings = `--bind 127.0.0.1 --port ${port} --cluster-enabled yes --cluster-port ${busPort}`
    const server = spawn('redis-server', [...settings.split(' '), '--save', ''], {
      cwd: scratchFolder(t),
      stdio: 'ignore',
    })
    t.teardown(() => server.kill('SIGKILL') && once(server, 'exit'))
    const client = connect(t, `redis://127.0.0.1:${port}`)
    await client.cluster('ADDSLOTSRANGE', ...slots)
    nodes.push({ client, port, busPort })
  }
  await nodes[0].client.cluster('MEET', '127.0.0.1', nodes[1].port, nodes[1].busPort)
  for (const { client } of nodes) {
    await eventually(
      async () => (await client.cluster('INFO')).includes('cluster_state:ok'),
      30_000,
    )
  }
  return nodes
}

async function connectNodeRedis(t, factory, options) {
  const client = (await import('redis'))[factory](options)
  await client.connect()
  t.teardown(() => client.destroy())
  return client
}

const hasCluster = TEST_REDIS_URL && spawnSync('redis-server', ['--version']).status === 0
const cluster = hasCluster ? await startCluster(t) : undefined

const SHARE = 5
const openRedis = (prefix, connectClient) =>
  times(2, async () => redisStore(await connectClient(), { prefix, maxMarksPerDid: SHARE }))

/** Each store's `open`, or something falsy if it cannot be tested here. */
const STORES = {
  memory: () => Array(2).fill(memoryStore({ maxMarks: 10 * SHARE })),
  async SQL(t) {
    const { app } = await build(t, {}, { network })
    const stores = await times(2, () => createSqlAuthStore(app.database))
    return stores.map((store) => ({ ...store, replays: { ...store.replays, maxPerDid: SHARE } }))
  },
  ioredis: TEST_REDIS_URL && ((t) => openRedis(newPrefix(t), () => connect(t))),
  'node-redis':
    TEST_REDIS_URL &&
    ((t) =>
      openRedis(newPrefix(t), () => connectNodeRedis(t, 'createClient', { url: TEST_REDIS_URL }))),
  'an ioredis cluster':
    cluster &&
    ((t) =>
      openRedis('io:', () => {
        const client = new Cluster([{ host: '127.0.0.1', port: cluster[0].port }])
        t.teardown(() => client.disconnect())
        return client
      })),
  'a node-redis cluster':
    cluster &&
    ((t) => {
      const rootNodes = [{ url: `redis://127.0.0.1:${cluster[0].port}` }]
      return openRedis('node:', () => connectNodeRedis(t, 'createCluster', { rootNodes }))
    }),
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
  t.test(name, { skip: !open }, async (t) => {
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
      const unlimited = stores.map((store) => {
        const replays = { claim: (mark) => store.replays.claim(mark) }
        return replica(t, { ...store, replays })
      })
      t.strictSame(tally(await times(40, (i) => unlimited[i % 2].outcome(token))), {
        ok: 1,
        replayed: 39,
      })
    })

    await t.test('one DID gets 429 at its share, and others pass', async (t) => {
      const [alice, bob] = [network.user(), network.user()]
      const longLived = () => alice.service(PING, { exp: now() + 3600 })
      const used = longLived()
      t.equal(await a.outcome(used), 'ok')
      for (let i = 0; i < SHARE; i++) t.equal(await a.outcome(used), 'replayed', 'costs nothing')
      t.strictSame(tally(await times(3 * SHARE, () => a.outcome(longLived()))), {
        ok: SHARE - 1,
        rate_limit_single_use: 2 * SHARE + 1,
      })
      const refused = longLived()
      t.match(await a.bearer(refused), {
        status: 429,
        body: { error: 'RateLimitExceeded' },
        headers: { 'retry-after': /^36\d\d$/ },
        detail: `at most ${SHARE} `,
      })
      t.equal(await b.outcome(refused), 'ok', 'a token that got 429 is not used up')
      t.equal(await a.outcome(alice.oauth()), 'ok', 'a reusable token is not counted')
      t.equal(await a.outcome(bob.service(PING)), 'ok')
    })

    await t.test('a sign-out at one replica holds at the other', async (t) => {
      const clock = fakeClock(t)
      clock.tick(LATE_IN_SECOND)
      const [alice, bob] = [network.user(), network.user()]
      const [first, second, bobs] = [alice.oauth(), alice.oauth(), bob.oauth()]
      const outcomes = () => Promise.all([first, second, bobs].map(b.outcome))
      t.strictSame(await outcomes(), ['ok', 'ok', 'ok'])
      await a.revocations.revokeToken((await a.bearer(first)).auth)
      await waitForPoll()
      t.strictSame(await outcomes(), ['revoked', 'ok', 'ok'])
      await a.revocations.revokeAll((await a.bearer(second)).auth)
      await waitForPoll()
      t.strictSame(await outcomes(), ['revoked', 'revoked', 'ok'])
      clock.tick(11)
      t.equal(await b.outcome(alice.oauth()), 'ok')
    })

    await t.test('the cursor moves with a revocation, and only then', async (t) => {
      const { cursor } = await other.changes()
      t.equal((await other.changes(cursor)).cursor, cursor)
      await one.revocations.addAll(randomDid(), Date.now())
      t.not((await other.changes(cursor)).cursor, cursor)
    })

    await t.test('many DIDs can sign out, and each stays signed out', async (t) => {
      const dids = Array.from({ length: name === 'SQL' ? 100 : sized(100, 12_000) }, randomDid)
      const revokedAt = now() * 1000
      const found = []
      const batches = []
      for (let i = 0; i < dids.length; i += 200) batches.push(dids.slice(i, i + 200))
      for (const batch of batches) {
        await Promise.all(batch.map((did) => one.revocations.addAll(did, revokedAt)))
      }
      for (const batch of batches) {
        const lists = await Promise.all(batch.map((did) => other.revocations.of(did)))
        found.push(...lists.map(([entry]) => entry?.revokedAt))
      }
      t.strictSame(tally(found), { [revokedAt]: dids.length })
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

t.test("a DID's share comes back as its tokens expire", async (t) => {
  const clock = fakeClock(t)
  const { bearer, outcome } = replica(t, memoryStore({ maxMarksPerDid: 2 }))
  const alice = network.user()
  for (const _each of [1, 2]) t.equal(await outcome(alice.service(PING)), 'ok')
  const { headers } = await bearer(alice.service(PING))
  clock.tick((headers['retry-after'] - 1) * 1000)
  t.equal(await outcome(alice.service(PING)), 'rate_limit_single_use')
  clock.tick(1000)
  t.equal(await outcome(alice.service(PING)), 'ok')
})

t.test('a full memory store still signs out, and lets no revoked token back in', async (t) => {
  const clock = fakeClock(t)
  clock.tick(LATE_IN_SECOND)
  const store = memoryStore({ maxRevokedDids: 3 })
  const { bearer, outcome, revocations } = replica(t, store)
  const [alice, bob, carol] = await times(3, () => network.user())
  const session = bob.session({ iat: now() + 170 })
  const tokens = [alice.oauth(), session, carol.oauth()]
  await revocations.revokeAll(alice)
  await revocations.revokeToken((await bearer(session)).auth)

  for (let i = 0; i < sized(2000, 20_000); i++)
    await store.revocations.addAll(randomDid(), Date.now())
  await waitForPoll()
  store.dropExpired()
  t.strictSame(await Promise.all(tokens.map(outcome)), ['revoked', 'revoked', 'ok'])
  clock.tick(4 * MINUTE)
  t.strictSame([await outcome(alice.oauth()), await outcome(bob.session())], ['ok', 'ok'])
})

t.test('the memory store forgets nothing while the clock is ahead, for over an hour', async (t) => {
  const clock = fakeClock(t, ['Date', 'performance'])
  const { replays, revocations, dropExpired } = memoryStore()
  const [did, mark] = [randomDid(), { key: 'k', expiresAt: now() + 7200 }]
  await replays.claim(mark)
  await revocations.addToken(did, 'id', mark.expiresAt, 9)
  const isKept = async () => {
    dropExpired()
    return [!(await replays.claim(mark)), (await revocations.of(did)).length === 1]
  }
  clock.setSystemTime(Date.now() + 24 * 60 * MINUTE)
  t.strictSame(await isKept(), [true, true])
  clock.tick(60 * MINUTE)
  t.strictSame(await isKept(), [true, true])
  clock.tick(6 * MINUTE)
  t.strictSame(await isKept(), [false, false], 'the clock was right, it seems')
})

t.test('both nodes of the cluster have been given keys', { skip: !cluster }, async (t) => {
  for (const { client } of cluster) t.ok((await client.dbsize()) > 0)
})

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

  await t.test('keys in the form that 0.3.0 wrote stay in force', async (t) => {
    const [client, prefix, alice] = [connect(t), newPrefix(t), network.user()]
    const token = alice.oauth()
    const entry = { id: 'all', kind: 'all', revokedAt: Date.now(), expiresAt: null }
    await client.hset(`${prefix}revoked:${alice.did}`, 'all', JSON.stringify(entry))
    await client.hset(`${prefix}state`, 'cursor', 7, 'secret', 'the secret of an older release')
    await client.set(`${prefix}mark:k`, '1', 'EX', 100)
    const nodeRedis = await connectNodeRedis(t, 'createClient', { url: TEST_REDIS_URL })
    for (const store of [client, nodeRedis].map((each) => redisStore(each, { prefix }))) {
      t.equal(await replica(t, store).outcome(token), 'revoked')
      t.equal(await store.replays.claim({ key: 'k', expiresAt: now() + 9 }), false)
      t.strictSame(await store.changes(), {
        cursor: 7,
        nonceSecret: 'the secret of an older release',
      })
    }
  })

  await t.test('a sign-out whose writer stops halfway still reaches the others', async (t) => {
    shorten(t, REDIS_STORE_TIMING, { writeDeadlineMs: 100 })
    const [client, prefix, alice] = [connect(t), newPrefix(t), network.user()]
    const { outcome } = replica(t, redisStore(connect(t), { prefix }))
    const token = alice.oauth()
    t.equal(await outcome(token), 'ok')

    const run = client.eval.bind(client)
    client.eval = async (script, keyCount, key, ...args) => {
      const answer = await run(script, keyCount, key, ...args)
      if (key.includes(':revoked:')) throw new Error('the connection is lost')
      return answer
    }
    const signingOut = redisStore(client, { prefix }).revocations.addAll(alice.did, Date.now())
    await t.rejects(signingOut, { status: 503 })
    t.ok(await eventually(async () => (await outcome(token)) === 'revoked'))
  })

  await t.test('a sign-out that is written after its deadline is announced again', async (t) => {
    shorten(t, REDIS_STORE_TIMING, { writeDeadlineMs: 10 })
    const [client, prefix, alice] = [connect(t), newPrefix(t), network.user()]
    const store = redisStore(connect(t), { prefix })
    const { outcome } = replica(t, store)
    const token = alice.oauth()

    const run = client.eval.bind(client)
    client.eval = async (script, keyCount, key, ...args) => {
      if (key.includes(':revoked:')) {
        await eventually(async () => (await store.changes()).cursor !== 0)
        t.equal(await outcome(token), 'ok', 'a replica caches that there is no sign-out')
      }
      return run(script, keyCount, key, ...args)
    }
    await redisStore(client, { prefix }).revocations.addAll(alice.did, Date.now())
    await waitForPoll()
    t.equal(await outcome(token), 'revoked')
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
      shorten(t, REDIS_STORE_TIMING, { timeoutMs: 200 })
      proxy.drop()
      await waitForPoll()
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
