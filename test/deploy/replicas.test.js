import { setTimeout as sleep } from 'node:timers/promises'
import { tally } from '../helpers/auth.js'
import { PUBLIC_URL } from '../helpers/build.js'
import { GET_SESSION, nsidOf } from '../helpers/client.js'
import { needsPostgres } from '../helpers/databases.js'
import { Key, respell } from '../helpers/keys.js'
import { WriteLoad } from '../helpers/load.js'
import { race, replicas } from '../helpers/replicas.js'
import t from '../helpers/tap.js'

t.test('of 20 racing uses of a token, one passes', needsPostgres, async (t) => {
  const { a, b, alice } = await replicas(t)
  const token = alice.service(nsidOf('create'))
  const outcomes = await race(20, [a, b], (server, n) =>
    server.outcome('create', n % 3 ? token : respell(token), { name: `name-${n}` }),
  )
  t.strictSame(tally(outcomes), { ok: 1, replayed: 19 })
})

for (const input of [{}, { all: true }]) {
  t.test(`revoke ${JSON.stringify(input)} reaches the other in 1 s`, needsPostgres, async (t) => {
    const { a, b, alice, bob } = await replicas(t)
    const token = alice.oauth()
    t.equal(await b.outcome('getSession', token), 'ok')
    await a.ok('revoke', token, input)
    await sleep(1000)
    t.equal(await b.outcome('getSession', token), 'revoked')
    t.equal(await b.outcome('getSession', bob.oauth()), 'ok')
  })
}

t.test("one's DPoP nonce works at the other, and a proof at only one", needsPostgres, async (t) => {
  const { a, b, alice } = await replicas(t)
  const key = new Key()
  const token = alice.oauth({ cnf: { jkt: key.thumbprint } })
  const headers = (nonce) => ({
    authorization: `DPoP ${token}`,
    dpop: key.proof(token, { htm: 'GET', htu: `${PUBLIC_URL}/xrpc/${GET_SESSION}`, nonce }),
  })
  const challenge = await a.call('getSession', undefined, {}, headers())
  t.equal(a.reasonOf(challenge), 'dpop_nonce')

  const proven = headers(challenge.headers['dpop-nonce'])
  t.equal(await b.outcome('getSession', undefined, {}, proven), 'ok')
  t.equal(await a.outcome('getSession', undefined, {}, proven), 'dpop_replayed')
})

t.test('a name goes to one of its claimants', needsPostgres, async (t) => {
  const { a, b, network } = await replicas(t)
  const outcomes = await race(12, [a, b], (server, n) =>
    server.outcome('create', network.user(), { name: n % 3 ? 'gaming' : 'GAMING' }),
  )
  t.strictSame(tally(outcomes), { ok: 1, NameTaken: 11 })
})

t.test('concurrent updates of different fields both hold', needsPostgres, async (t) => {
  const { a, b, alice } = await replicas(t)
  const { did: community } = await a.ok('create', alice, { name: 'gaming' })
  for (let round = 0; round < 10; round++) {
    const [displayName, description] = [`Name ${round}`, `Text ${round}`]
    await Promise.all([
      a.ok('update', alice, { community, displayName }),
      b.ok('update', alice, { community, description }),
    ])
    t.has(await a.ok('get', undefined, { community }), { displayName, description })
  }
})

t.test("one user's racing calls count once", needsPostgres, async (t) => {
  const { a, b, alice } = await replicas(t)
  const { did: community } = await a.ok('create', alice, { name: 'gaming' })
  const joins = await race(10, [a, b], (server) => server.ok('subscribe', alice, { community }))
  t.strictSame(tally(joins.map(({ existing }) => existing)), { false: 1, true: 9 })
  t.equal(new Set(joins.map(({ uri }) => uri)).size, 1)
  t.has(await b.ok('get', undefined, { community }), { subscriberCount: 1 })

  const leaves = await race(10, [a, b], (to) => to.outcome('unsubscribe', alice, { community }))
  t.strictSame(tally(leaves), { ok: 1, NotSubscribed: 9 })
  t.has(await b.ok('get', undefined, { community }), { subscriberCount: 0 })
})

t.test('counts stay exact under writes to both', needsPostgres, async (t) => {
  const { a, b, network } = await replicas(t)
  const load = await new WriteLoad().start(t, network, a, b)
  await load.progress()
  await load.verify(t, b)
  t.strictSame([...load.outcomes], [200])
})
