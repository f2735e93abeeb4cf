import { setTimeout as sleep } from 'node:timers/promises'
import { encode } from '@atcute/cbor'
import { INDEXER_TIMING } from '#src/indexer/timing.js'
import { GET_SESSION } from '../helpers/client.js'
import { shorten } from '../helpers/clock.js'
import { eventually, hang, status } from '../helpers/loopback.js'
import t from '../helpers/tap.js'
import { frame, subscription } from './support/repo.js'
import { ALL_SOURCES, Firehose, Jetstream } from './support/sources.js'
import { following, newPath, World } from './support/world.js'

for (const Source of ALL_SOURCES) {
  t.test(`${Source.name}: nothing is lost over a restart or a dropped connection`, async (t) => {
    const world = await new World().start(t, Source)
    const { source } = world
    // Only a PDS may be asked for its whole window.
    world.beAPds()
    await world.serve()
    t.equal(source.connections[0].get('cursor'), null, 'a first start is live')
    let club
    await world.restart(async () => {
      club = await world.community('club')
    })
    await world.expectCount(t, club, 0, 'even if no event had come before')

    source.drop()
    await world.subscribe(world.account(), club)
    await world.expectCount(t, club, 1)
    await world.caughtUp()
    await world.restart(() => world.subscribe(world.account(), club))
    await world.expectCount(t, club, 2)
    t.ok(Number(source.connections.at(-1).get('cursor')) >= source.log[1][0] - 1)
    t.strictSame([await world.metric('following'), await world.metric('connected')], [1, 1])
    t.notOk(world.hasLogged(/missed/), 'none of it was a gap')
    await world.app.close()
    await eventually(() => source.sockets.clients.size === 0)
  })
}

t.test('what the source cannot replay is read from the repositories', async (t) => {
  const world = await following(t)
  const { source } = world
  const [club, alice] = [await world.community('club'), world.account()]
  let path = await world.subscribe(alice, club)
  const once = (greet) => {
    source.onConnect = (socket) => {
      source.onConnect = undefined
      greet(socket)
    }
    source.drop()
  }
  const anHourOn = () => new Date(Date.now() + 3_600_000).toISOString()
  const stranger = { kind: 'identity', did: world.account().did }

  const GAPS = {
    'a #sync event': () => source.emit({ kind: 'sync', did: alice.did, blocks: { $bytes: '' } }),
    OutdatedCursor: () => once((socket) => socket.send(frame('#info', { name: 'OutdatedCursor' }))),
    FutureCursor: () =>
      once((socket) => {
        socket.send(Buffer.concat([encode({ op: -1 }), encode({ error: 'FutureCursor' })]))
        socket.close(1008)
      }),
    'a frame too large to read': async () => {
      source.send(Buffer.alloc(33 * 1024 * 1024))
      await eventually(() => source.sockets.clients.size === 0)
      await eventually(() => source.sockets.clients.size === 1)
    },
    'a relay that starts later, with no word': () =>
      world.restart(() => {
        source.seq += 1000
        return source.emit({ ...stranger, time: anHourOn() })
      }),
    'a jump behind an old-dated first frame': () =>
      world.restart(() => {
        source.seq += 1000
        return source.emit({ ...stranger, time: '2020-01-01T00:00:00Z' })
      }),
    'a relay that numbers its events anew': async () => {
      source.seq = source.log.length = 0
      const [[, first]] = await source.entriesOf({ ...stranger, time: anHourOn() })
      once((socket) => socket.send(first))
    },
    'another source': async () => {
      const next = await new Jetstream().start(t)
      await world.restart(undefined, { FIREHOSE_URL: '', ...next.env })
      t.equal(next.connections[0].get('cursor'), null)
      t.equal(next.connections[0].getAll('wantedCollections').length, 2)
    },
  }
  await world.expectCount(t, club, 1)
  for (const [name, cause] of Object.entries(GAPS)) {
    const missed = path ? { [path]: null } : { [newPath()]: subscription(club.did) }
    await alice.commit(missed)
    path = path ? undefined : Object.keys(missed)[0]
    await cause()
    await world.expectCount(t, club, path ? 1 : 0, name)
    await eventually(async () => (await world.sql('select did from rereads')).length === 0)
    await world.sql('delete from repo_listings')
  }
})

t.test('an account that cannot be reached delays only itself', async (t) => {
  const world = await following(t)
  const { plc } = world.network
  const [club, alice, flooder] = [await world.community('club'), world.account(), world.account()]
  const documents = new Map(plc.routes)
  plc.routes.set(`/${alice.did}`, hang)
  await world.subscribe(alice, club)
  const { position } = world.source
  await world.subscribe(world.account(), club)
  await world.expectCount(t, club, 1)
  await eventually(async () => (await world.cursor()) >= position - 1)
  t.equal(await world.cursor(), position - 1, 'the cursor stays before its event')
  await world.restart(() => plc.routes.set(`/${alice.did}`, documents.get(`/${alice.did}`)))
  await world.expectCount(t, club, 2, 'so a restart meets it again')

  plc.routes.set(`/${flooder.did}`, status(500))
  const [repeat] = await world.write(flooder, { [newPath()]: subscription(club.did) })
  for (let i = 0; i < 1200; i++) world.source.send(repeat)
  await world.subscribe(world.account(), club)
  await world.expectCount(t, club, 3, 'even if its events fill the queue')
  await world.restart(() => plc.routes.set(`/${flooder.did}`, documents.get(`/${flooder.did}`)))
  await world.expectCount(t, club, 4, 'its re-read outlives a restart')
})

t.test('nor does one that answers, but slowly, hold up the rest', async (t) => {
  const world = await following(t)
  const { source, server, network } = world
  const [club, slow] = [await world.community('club'), world.account()]
  const { did, user } = slow
  await world.subscribe(slow, club)
  await server.ok(GET_SESSION, user)
  const documents = () => world.sql('select did from callers where document is not null')
  await eventually(async () => (await documents()).length === 1)
  const document = network.plc.routes.get(`/${did}`)
  network.plc.routes.set(`/${did}`, () => sleep(100).then(document))

  const [repeat] = await source.emit({ kind: 'account', did, active: false, status: 'deactivated' })
  for (let i = 0; i < 600; i++) source.send(repeat)
  await source.emit({ kind: 'identity', did })
  for (let i = 0; i < 600; i++) source.send(repeat)
  await world.subscribe(world.account(), club)
  await world.expectCount(t, club, 2)
  const isDropped = async () => (await documents()).length === 0
  await t.resolves(eventually(isDropped), 'its identity event was not lost with the rest')
})

t.test('the metrics show lag and a lost connection', async (t) => {
  const world = await new World().start(t)
  world.beAPds()
  await world.serve()
  const { source } = world
  const { did } = world.account()
  const time = new Date(Date.now() - 600_000).toISOString()
  const lag = () => world.metric('lag_seconds')
  await eventually(async () => {
    await source.emit({ kind: 'identity', did, time })
    return (await lag()) >= 600
  })
  await t.resolves(
    eventually(async () => (await lag()) === 0),
    'a quiet PDS is not behind',
  )
  source.sockets.close()
  source.drop()
  await eventually(async () => (await lag()) >= 600)
  t.strictSame([await world.metric('following'), await world.metric('connected')], [1, 0])
})

t.test('it stops reading while it cannot keep up', async (t) => {
  const world = await following(t, Jetstream)
  const club = await world.community('club')
  await world.expectCount(t, club, 0)
  const release = world.holdWrites()

  // The first thousand fill the backlog. The rest are posts, which cost no query once they are read.
  await world.subscribe(world.account(), club)
  world.sendCrowd(1000)
  const post = await world.account().commit({ 'app.bsky.feed.post/1': subscription(club.did) })
  const [[, repeat]] = world.source.entriesOf(post)
  for (let i = 0; i < 3000; i++) world.source.send(repeat)
  await world.subscribe(world.account(), club)
  await eventually(async () => (await world.metric('frames_total')) > 1000)
  await sleep(100)
  const frames = await world.metric('frames_total')
  t.ok(frames < 2000, `it took ${frames} frames`)
  release()
  await world.expectCount(t, club, 2, 'and then it works through the backlog', 30_000)
})

t.test('one replica follows at a time', async (t) => {
  const world = await following(t, Firehose)
  const { source, app } = world
  const second = await world.serve()
  const club = await world.community('club')
  await world.expectCount(t, club, 0)
  await world.caughtUp()
  t.strictSame([source.connections.length, await second.metric('following')], [1, 0])

  await world.sql(`update stream_state set holder = 'another', held_until = ${Date.now() + 60_000}`)
  await world.subscribe(world.account(), club)
  await eventually(() => source.sockets.clients.size === 0)
  t.equal(await world.count(club), 0, 'one that has lost its lease writes nothing')

  await app.close()
  Object.assign(world, second)
  // By the holder's clock the lease has a minute left, but it is not being renewed.
  shorten(t, INDEXER_TIMING, { leaseMs: 100 })
  await world.expectCount(t, club, 1, 'when the lease runs out, the other goes on from the cursor')
})

t.test('a lease that is being renewed is not taken, however slow its clock is', async (t) => {
  const world = await following(t)
  await world.restart(() => world.sql("update stream_state set holder = 'slow', held_until = 1"))
  for (let renewals = 0; renewals < 5; renewals++) {
    await world.sql('update stream_state set held_until = held_until + 1')
    await sleep(INDEXER_TIMING.heartbeatMs)
  }
  t.same(await world.sql('select holder from stream_state'), [{ holder: 'slow' }])
  const waits = world.server.logs.filter(({ msg }) => /waiting for the stream lease/.test(msg))
  t.equal(waits.length, 1, 'the server says once that it waits')
})

t.test('a resync falls due on time after a clock has been set back', async (t) => {
  const world = await following(t)
  const { club, account } = await world.member('club')
  await account.commit({ [[...account.records.keys()][0]]: null })
  const fastNow = Date.now() + 3_600_000
  await world.restart(async () => {
    await world.sql(`update stream_state set clock = ${fastNow}`)
    await world.sql(`insert into rereads (did, owner, due_at, attempts, version)
      values ('${account.did}', 'stream', ${fastNow + 100}, 1, 0)`)
  })
  await world.expectCount(t, club, 0)
})
