import { hash } from 'node:crypto'
import { once } from 'node:events'
import { setTimeout as sleep } from 'node:timers/promises'
import { INDEXER_TIMING } from '#src/indexer/timing.js'
import { fakeClock, SECOND, shorten } from '../helpers/clock.js'
import { eventually } from '../helpers/loopback.js'
import t from '../helpers/tap.js'
import { PROFILE, SUBSCRIPTION, subscription } from './support/repo.js'
import { Firehose, Jetstream, JetstreamV2, NumberedJetstream } from './support/sources.js'
import { following, World } from './support/world.js'

const fakeIntervals = (t) => fakeClock(t, ['setInterval', 'clearInterval'])

/** Lets so many pings go out, and answers each. */
async function answerPings(clock, peer, count) {
  for (let i = 0; i < count; i++) {
    clock.tick(10 * SECOND)
    await once(peer, 'ping')
    peer.pong()
    // Its answer to this shows that the pong has been read.
    peer.ping()
    await once(peer, 'pong')
  }
}

t.test('pongs, and not events, show that a PDS is alive', async (t) => {
  const clock = fakeIntervals(t)
  const world = await new World().start(t, Firehose, { autoPong: false })
  world.beAPds()
  await world.serve()
  await sleep(200)
  const { source } = world
  await answerPings(clock, [...source.sockets.clients][0], 10)
  t.equal(source.connections.length, 1)
  clock.tick(20 * SECOND)
  await eventually(() => source.connections.length === 2)
  t.ok(world.hasLogged(/does not answer pings/))
})

t.test('nor is a pong missed while reading is paused', async (t) => {
  const clock = fakeIntervals(t)
  const world = await following(t, Jetstream, { autoPong: false })
  const { source } = world
  const release = world.holdWrites()
  world.sendCrowd(1500)
  await eventually(async () => (await world.metric('frames_total')) >= 1000)
  clock.tick(90 * SECOND)
  await sleep(100)
  t.equal(source.sockets.clients.size, 1)
  t.notOk(world.hasLogged(/disconnected/))
  release()
})

for (const Source of [Firehose, Jetstream]) {
  t.test(`${Source.name}: a minute of pongs and no events is a stall`, async (t) => {
    const clock = fakeIntervals(t)
    const world = await following(t, Source, { autoPong: false })
    const { source } = world
    await world.community('club')
    await eventually(async () => (await world.metric('lag_seconds')) >= 0.3)
    await answerPings(clock, [...source.sockets.clients][0], 6)
    t.equal(source.connections.length, 1)
    clock.tick(10 * SECOND)
    await eventually(() => source.connections.length === 2)
    t.ok(world.hasLogged(/sends no events/))
    const lag = await world.metric('lag_seconds')
    const later = await eventually(async () => {
      const later = await world.metric('lag_seconds')
      return later !== lag && later
    })
    t.ok(lag >= 0.3 && later > lag, 'a new connection does not hide the silence')
  })
}

t.test(
  'the wait between connections doubles, and a relay is never asked for cursor 0',
  async (t) => {
    const world = await following(t)
    const { source } = world
    shorten(t, INDEXER_TIMING, { reconnectMs: 50 })
    const times = [performance.now()]
    source.onConnect = (peer) => {
      times.push(performance.now())
      peer.terminate()
    }
    source.drop()
    await eventually(() => times.length === 4)
    for (const [index, least] of [24, 49, 99].entries()) {
      t.ok(times[index + 1] - times[index] >= least)
    }

    source.onConnect = undefined
    world.listRepos()
    let club
    await world.restart(async () => {
      club = await world.community('club')
    })
    await world.expectCount(t, club, 0, 'its list makes up for what was missed')
    t.notOk(source.connections.some((query) => query.has('cursor')))
  },
)

for (const status of [429, 503]) {
  t.test(`Retry-After on a handshake's ${status} is obeyed`, async (t) => {
    const world = await new World().start(t)
    const times = []
    world.source.refuse = () =>
      times.push(performance.now()) === 1 ? [status, { 'retry-after': '1' }] : undefined
    await world.serve()
    await eventually(() => times.length === 2)
    t.ok(times[1] - times[0] >= 950)
  })
}

for (const Source of [NumberedJetstream, JetstreamV2]) {
  t.test(`${Source.name} resumes from the server's own cursor`, async (t) => {
    const world = await new World().start(t, Source)
    const { source, env } = world
    env.JETSTREAM_URL += '?compress=true&requireHello=true&maxMessageSizeBytes=10&key=kept'
    await world.serve()
    const filter = Source === JetstreamV2 ? 'collections' : 'wantedCollections'
    t.strictSame([...source.connections[0].keys()], ['key', filter, filter])

    const [club, alice] = [await world.community('club'), world.account()]
    await world.caughtUp()
    const { position } = source
    await world.restart(() => world.subscribe(alice, club))
    await world.expectCount(t, club, 1)
    t.equal(source.connections.at(-1).get('cursor'), String(position))
    t.notOk(world.hasLogged(/missed/), 'the holes that the filter leaves are no gap')

    const [path] = alice.records.keys()
    await alice.commit({ [path]: null })
    await source.emit({ kind: 'sync', did: alice.did })
    await world.expectCount(t, club, 0, 'a #sync is read')

    await alice.commit({ [path]: subscription(club.did) })
    source.refuse = (query) => (query.has('cursor') ? [400, {}, { error: 'CursorTooOld' }] : [])
    source.drop()
    await world.expectCount(t, club, 1, 'a cursor that is too old is given up')
  })
}

t.test("a bare Jetstream origin means v2's endpoint if there is one", async (t) => {
  const world = await new World().start(t, NumberedJetstream)
  const { source } = world
  const v2Path = '/xrpc/network.bsky.jetstream.subscribeEvents'
  const bare = { JETSTREAM_URL: source.url }
  await world.serve()
  const club = await world.community('club')
  await world.caughtUp()
  const stored = `${source.url}/subscribe?wantedCollections=${PROFILE}&wantedCollections=${SUBSCRIPTION}`
  t.same(
    await world.sql('select source from stream_state'),
    [{ source: hash('sha256', stored, 'base64url') }],
    'the cursor is stored under the name that 0.3.0 gave it',
  )

  source.paths.push(v2Path)
  const { position } = source
  await world.restart(() => world.subscribe(world.account(), club), bare)
  await world.expectCount(t, club, 1)
  const query = source.connections.at(-1)
  t.strictSame([query.has('collections'), query.get('cursor')], [true, String(position)])

  source.paths.pop()
  await world.restart(() => world.subscribe(world.account(), club), bare)
  await world.expectCount(t, club, 2, 'and otherwise the legacy one')
  t.ok(Number(source.connections.at(-1).get('cursor')) > 1e15, 'which is given a time')
  t.notOk(world.hasLogged(/missed/), 'the cursor kept its place')

  source.paths.push(v2Path)
  const refusals = [[503], [429]]
  source.refuse = () => refusals.pop()
  const count = source.connections.length
  source.drop()
  await eventually(() => source.connections.length > count)
  t.ok(source.connections.at(-1).has('collections'), 'a busy v2 endpoint is waited for')
})
