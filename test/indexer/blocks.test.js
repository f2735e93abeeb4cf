import { countWrongSubscriberCounts } from '#src/communities/subscriptions/counts.js'
import { SqlRevocationStore } from '#src/database/auth-store/revocations.js'
import { GET_SESSION } from '../helpers/client.js'
import { eventually, status } from '../helpers/loopback.js'
import t from '../helpers/tap.js'
import { plant } from './support/loads.js'
import { subscription } from './support/repo.js'
import { Firehose, JetstreamV2 } from './support/sources.js'
import { following, newPath, profile, SELF, World } from './support/world.js'

for (const Source of [Firehose, JetstreamV2]) {
  t.test(Source.name, async (t) => {
    const world = await following(t, Source)
    const { source, server } = world

    for (const kind of ['DID', 'server']) {
      t.test(`a blocked ${kind}'s records do not count, however they arrive`, async (t) => {
        const club = await world.community(`club-${kind}`)
        const pds = await world.anotherPds()
        const [own, unseen] = ['own', 'unseen'].map((name) =>
          world.account(`c-${name}-${kind.toLowerCase()}.other.test`),
        )
        const [stored, streamed, resynced, backfilled] = [1, 2, 3, 4].map(() => world.account())
        const blocked = [own, stored, streamed, resynced, backfilled]
        for (const { user } of blocked) user.pds = pds
        plant(unseen, SELF, profile('unseen'))
        await world.write(own, { [SELF]: profile('own') })
        await world.subscribe(stored, club)
        await world.subscribe(resynced, { did: 'nobody' })
        await world.subscribe(world.account(), club)
        await world.expectCount(t, club, 2)
        await world.expectCount(t, own, 0)

        const lifts = []
        const subjects = kind === 'DID' ? blocked.map(({ did }) => did) : [pds.url]
        for (const subject of subjects) lifts.push(await world.block(subject))
        await world.expectCount(t, club, 1, 'stored before the block')
        t.equal(await world.view(own), undefined, 'a community that is blocked is hidden')

        await world.subscribe(streamed, club)
        await world.subscribe(streamed, unseen)
        for (const each of [resynced, backfilled]) {
          await each.commit({ [newPath()]: subscription(club.did) })
        }
        await source.emit({ kind: 'sync', did: resynced.did, blocks: { $bytes: '' } })
        t.has(await world.backfill([backfilled.did]), { code: 0 })
        for (const each of ['deactivated', undefined]) await world.setStatus(stored, each)
        await world.resynced()
        t.equal(
          await world.count(club),
          1,
          'from the stream, a resync, a backfill or a reactivation',
        )
        t.equal(world.reads(unseen), 0, 'what they name is not looked up')
        t.equal(await server.outcome(GET_SESSION, streamed.user), 'blocked')

        await world.setStatus(resynced, 'takendown')
        await world.resynced()
        for (const lift of lifts) await lift()
        await world.expectCount(t, club, 4, 'lifting it brings back all but the inactive one')
        await world.expectCount(t, own, 0)
        await world.expectCount(t, unseen, 1)
        await eventually(async () => (await server.outcome(GET_SESSION, streamed.user)) === 'ok')
        t.equal(await countWrongSubscriberCounts(world.app.database), 0)
      })
    }

    t.test("a server's block follows those who move", async (t) => {
      const { club, account } = await world.member('moving')
      const pds = await world.anotherPds()
      await world.block(pds.url)
      await world.block(`${world.network.pds.url}/an/issuer`)
      t.equal(await world.count(club), 1, "an issuer's path does not block the PDS at its host")
      for (const [home, count] of [
        [pds, 0],
        [world.network.pds, 1],
      ]) {
        world.move(account, home)
        await source.emit({ kind: 'identity', did: account.did })
        await world.expectCount(t, club, count)
      }
    })
  })
}

t.test('with no stream, the server finishes a block that the directory held up', async (t) => {
  const world = await new World().start(t)
  const { server, app } = await world.serve({ FIREHOSE_URL: '' })
  const { plc } = world.network
  const club = await server.ok('create', world.account().user, { name: 'club' })
  const { user } = world.account()
  user.pds = await world.anotherPds()
  await server.ok('subscribe', user.session(), { community: club.did })
  await world.expectCount(t, club, 1)

  plc.override = status(500)
  await new SqlRevocationStore(app.database).blockDidOrServer(user.pds.url)
  t.equal(await world.applyBlocks(), false)
  plc.override = undefined
  await world.expectCount(t, club, 0)
})

t.test("a PDS's own status named `blocked` is not taken for a block", async (t) => {
  const world = await following(t)
  const { club, account } = await world.member('club')
  await world.setStatus(account, 'blocked')
  await world.expectCount(t, club, 0)
  const lift = await world.block(world.account().did)
  await lift()
  t.equal(await world.count(club), 0, "lifting another account's block does not bring it back")
  t.equal(await world.server.outcome(GET_SESSION, account.user), 'account_inactive')
})

t.test("with no stream, a server's block finds an account that has moved there", async (t) => {
  const world = await new World().start(t)
  world.env.FIREHOSE_URL = ''
  const { server } = await world.serve()
  const club = await server.ok('create', world.account().user, { name: 'club' })
  const [account, first, second] = [
    world.account(),
    await world.anotherPds(),
    await world.anotherPds(),
  ]
  account.user.pds = first
  await server.ok('subscribe', account.user.session(), { community: club.did })
  const lift = await world.block(first.url)
  await lift()
  await world.expectCount(t, club, 1)

  world.move(account, second)
  await world.block(second.url)
  await world.expectCount(t, club, 0)
})
