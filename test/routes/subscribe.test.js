import { computeRecordCid } from '#src/communities/cid.js'
import { applySubscriptionRecordChanges } from '#src/communities/subscriptions/records.js'
import { tally, times } from '../helpers/auth.js'
import { build } from '../helpers/build.js'
import { fakeClock } from '../helpers/clock.js'
import { status } from '../helpers/loopback.js'
import t from '../helpers/tap.js'

const PUT = '/xrpc/com.atproto.repo.putRecord'
const DELETE = '/xrpc/com.atproto.repo.deleteRecord'

async function start(t) {
  const built = await build(t)
  const { did: community } = await built.server.ok('create', built.alice, { name: 'gaming' })
  const count = async () =>
    (await built.server.ok('get', built.alice, { community })).subscriberCount
  return { ...built, pds: built.network.pds, input: { community }, count }
}

t.test('subscribing twice is one subscription, held here', async (t) => {
  const { server, bob, pds, input, count } = await start(t)
  const first = await server.ok('subscribe', bob, input)
  t.match(first, { existing: false, published: false })
  t.match(
    first.uri,
    new RegExp(`^at://${bob.did}/social.coves.community.subscription/[2-7a-z]{13}$`),
  )
  t.strictSame(await server.ok('subscribe', bob.oauth(), input), { ...first, existing: true })
  t.equal(await count(), 1)

  t.strictSame(await server.ok('unsubscribe', bob.session(), input), { success: true })
  t.equal(await server.outcome('unsubscribe', bob, input), 'NotSubscribed')
  t.strictSame((await server.ok('get', bob, input)).viewer, { subscribed: false })
  t.equal(pds.count(PUT) + pds.count(DELETE), 0)
})

t.test('bad input', async (t) => {
  const { server, bob, input } = await start(t)
  for (const contentVisibility of [0, 6, 2.5, 'three']) {
    const { body } = await server.call('subscribe', bob, { ...input, contentVisibility })
    t.match(body, { error: 'InvalidRequest', message: /^contentVisibility / })
  }
  for (const name of ['subscribe', 'unsubscribe']) {
    t.equal(
      await server.outcome(name, bob, { community: '!other@coves.test' }),
      'CommunityNotFound',
    )
    t.equal(await server.outcome(name, bob, {}), 'InvalidRequest')
  }
})

t.test('counts stay exact under concurrent calls', async (t) => {
  const { server, network, input, count } = await start(t)
  const users = Array.from({ length: 20 }, () => network.user())
  const answers = await times(60, (i) => server.ok('subscribe', users[i % 20], input))
  t.strictSame(tally(answers.map(({ existing }) => existing)), { false: 20, true: 40 })
  t.equal(new Set(answers.map(({ uri }) => uri)).size, 20)
  t.equal(await count(), 20)

  const outcomes = await times(45, (i) => server.outcome('unsubscribe', users[i % 15], input))
  t.strictSame(tally(outcomes), { ok: 15, NotSubscribed: 30 })
  t.equal(await count(), 5)
})

t.test("a session token writes to, and deletes from, the caller's repository", async (t) => {
  const { server, bob, pds, input } = await start(t)
  const token = bob.session()
  const answers = await times(5, () =>
    server.ok('subscribe', token, { ...input, contentVisibility: 5 }),
  )
  const [{ uri, cid, published }] = answers
  t.strictSame([published, pds.count(PUT), [...pds.records.keys()]], [true, 1, [uri]])
  t.has(pds.records.get(uri), { subject: input.community, contentVisibility: 5 })
  t.equal(computeRecordCid(pds.records.get(uri)), cid)

  t.strictSame(await server.ok('unsubscribe', token, input), { success: true })
  t.equal(pds.records.size, 0)
})

t.test('a session token publishes a subscription that was held here', async (t) => {
  const { server, bob, pds, input, count } = await start(t)
  const held = await server.ok('subscribe', bob, input)
  t.strictSame(await server.ok('subscribe', bob.session(), input), {
    ...held,
    existing: true,
    published: true,
  })
  t.equal(pds.records.get(held.uri).contentVisibility, 3)
  t.equal(await count(), 1)
})

t.test('a record that cannot be deleted is handed to the client', async (t) => {
  const { server, bob, pds, input, count } = await start(t)
  pds.routes.set(DELETE, status(500))
  for (const caller of [bob, bob.session()]) {
    const { uri } = await server.ok('subscribe', bob.session(), input)
    t.strictSame(await server.ok('unsubscribe', caller, input), { success: true, uri, uris: [uri] })
    t.equal(await count(), 0)
  }
})

t.test('a write whose answer is lost is a 502, and the retry leaves one record', async (t) => {
  const { server, bob, pds, input, count } = await start(t)
  const put = pds.routes.get(PUT)
  pds.routes.set(PUT, (request, response) => {
    put(request, response)
    response.destroy()
  })
  const failed = await server.call('subscribe', bob.session(), input)
  t.strictSame([failed.status, failed.body.error, await count()], [502, 'UpstreamFailure', 0])
  t.equal(await server.outcome('unsubscribe', bob, input), 'NotSubscribed')

  pds.routes.set(PUT, put)
  const { uri, existing } = await server.ok('subscribe', bob.session(), input)
  t.strictSame([existing, [...pds.records.keys()], await count()], [false, [uri], 1])
})

t.test('a subscriber can leave a community that has become private', async (t) => {
  const { server, alice, bob, input, count } = await start(t)
  await server.ok('subscribe', bob, input)
  await server.ok('update', alice, { ...input, visibility: 'private' })
  t.equal(await server.outcome('unsubscribe', bob, input), 'ok')
  t.equal(await count(), 0)
})

t.test("the last call wins, whichever replica's clock is ahead", async (t) => {
  const { server, network, app, pds, input } = await start(t)
  const clock = fakeClock(t)
  const now = clock.now
  // Each step is a call with a session (capital) or a service token, and the replica's offset in seconds.
  for (const steps of [
    'S+0 U+2 S+0',
    's+0 u+2 S+0',
    'S+2 U+0 S+0',
    'S+2 u+0',
    'S+2 u+0 s+0 S+0 U+0',
  ]) {
    const user = network.user()
    const session = user.session()
    let isSubscribed
    for (const [letter, ...offset] of steps.split(' ')) {
      clock.setSystemTime(now + 1000 * Number(offset.join('')))
      isSubscribed = /s/i.test(letter)
      const caller = /[A-Z]/.test(letter) ? session : user
      await server.ok(isSubscribed ? 'subscribe' : 'unsubscribe', caller, input)
    }
    // The event for an old record makes the server merge all of the user's records anew.
    const put = [
      {
        rkey: 'old',
        cid: 'old',
        record: { subject: input.community, createdAt: '2020-01-01T00:00:00Z' },
      },
    ]
    await app.database.writeExclusive((db) =>
      applySubscriptionRecordChanges(db, user.did, { put, remove: [] }),
    )
    t.has(await server.ok('get', user, input), { viewer: { subscribed: isSubscribed } }, steps)
    if (isSubscribed)
      t.equal([...pds.records.keys()].filter((uri) => uri.includes(user.did)).length, 1)
  }
})
