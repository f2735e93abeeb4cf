// An unsigned event or one failed lookup may hide an account, and never deletes its data.

import { GET_SESSION } from '../helpers/client.js'
import { eventually, status } from '../helpers/loopback.js'
import t from '../helpers/tap.js'
import { SOURCES } from './support/sources.js'
import { following, profile, SELF, World } from './support/world.js'

const REPO_STATUS = '/xrpc/com.atproto.sync.getRepoStatus'
const STATUSES = ['deactivated', 'takendown', 'suspended', 'deleted', 'a-new-status', undefined]

const claim = ({ source }, { did }, status) =>
  source.emit({ kind: 'account', did, active: false, status })
const becomes = ({ server }, caller, outcome) =>
  eventually(async () => (await server.outcome(GET_SESSION, caller)) === outcome)

for (const Source of SOURCES) {
  t.test(Source.name, async (t) => {
    const world = await following(t, Source)
    const { server, network, source } = world

    t.test("the PDS's answer wins over any status", async (t) => {
      const { club, account, token } = await world.member('overruled')
      for (const each of STATUSES) {
        await Promise.all([claim(world, account, each), claim(world, club, each)])
        await world.caughtUp()
        t.equal(await world.count(club), 1, String(each))
      }
      await t.resolves(becomes(world, token, 'ok'))
    })

    t.test("a relay's own statuses close nothing, even while the PDS is down", async (t) => {
      const owner = world.account()
      const local = await server.ok('create', owner.user, { name: 'throttled' })
      owner.user.pds = Object.assign(await world.anotherPds(), { override: status(500) })
      await server.ok('subscribe', owner.user, { community: local.did })
      for (const each of ['throttled', 'desynchronized']) {
        await Promise.all([claim(world, owner, each), claim(world, local, each)])
        await world.caughtUp()
        t.equal(await world.count(local), 1, each)
      }
      t.equal(await server.outcome(GET_SESSION, owner.user), 'ok')
      t.strictSame(await world.sql('select did from inactive_accounts'), [])
      await world.sql('delete from rereads')
    })

    t.test('an event that the PDS cannot check hides, and is undone when it can', async (t) => {
      const { club, account, token } = await world.member('unchecked')
      const held = await world.community('held')
      await world.expectCount(t, held, 0)
      await server.ok('subscribe', account.user, { community: held.did })
      const route = network.pds.routes.get(REPO_STATUS)
      network.pds.routes.set(REPO_STATUS, status(500))
      await claim(world, account, 'deleted')
      await becomes(world, token, 'account_inactive')
      t.strictSame([await world.count(club), await world.count(held)], [0, 0])
      network.pds.routes.set(REPO_STATUS, route)
      await becomes(world, token, 'ok')
      t.strictSame([await world.count(club), await world.count(held)], [1, 1])
    })

    t.test('a community that goes away comes back with what is held here', async (t) => {
      const club = await world.community('returning')
      const [holder, leaver] = [world.account(), world.account()]
      await world.subscribe(leaver, club)
      await world.expectCount(t, club, 1)
      await server.ok('subscribe', holder.user, { community: club.did })
      await server.ok('unsubscribe', leaver.user, { community: club.did })
      const document = network.plc.routes.get(`/${club.did}`)
      const publish = (fields) => world.write(club, { [SELF]: profile('returning', fields) })
      const announce = (route) => {
        network.plc.routes.set(`/${club.did}`, route)
        return source.emit({ kind: 'identity', did: club.did })
      }

      for (const [name, leave, comeBack] of [
        ['private', () => publish({ visibility: 'private' }), publish],
        ['no profile', () => world.write(club, { [SELF]: null }), publish],
        ['no document', () => announce(status(404)), () => announce(document)],
        [
          'no document, and an event that says deleted',
          () => announce(status(404)).then(() => claim(world, club, 'deleted')),
          () => network.plc.routes.set(`/${club.did}`, document) && world.resynced(),
        ],
      ]) {
        await leave()
        await world.expectCount(t, club, undefined, name)
        await world.caughtUp()
        await comeBack()
        await world.expectCount(t, club, 1, 'and back')
        const again = await server.ok('subscribe', holder.user, { community: club.did })
        t.equal(again.existing, true)
      }
    })

    t.test('a move with no identity event locks no one out', async (t) => {
      const { club, account } = await world.member('quiet-move')
      world.move(account, await world.anotherPds())
      await claim(world, account, 'deactivated')
      await world.caughtUp()
      t.equal(await world.count(club), 1)
      t.equal(await server.outcome('subscribe', account.user, { community: club.did }), 'ok')
    })

    t.test("nor does a move whose old PDS's word comes early", async (t) => {
      const { club, account } = await world.member('early-move')
      await world.setStatus(account, 'deactivated')
      await world.expectCount(t, club, 0)
      world.move(account, await world.anotherPds())
      await source.emit({ kind: 'identity', did: account.did })
      await world.expectCount(t, club, 1, 'at the identity event', 3000)
      await t.resolves(becomes(world, account.user, 'ok'))
    })

    t.test('a late delete does not undo a newer subscribe made here', async (t) => {
      const { club, account } = await world.member('late')
      const late = await account.commit({ [[...account.records.keys()][0]]: null })
      await server.ok('subscribe', account.user, { community: club.did })
      await source.emit(late)
      await world.resynced()
      t.equal(await world.count(club), 1)
    })
  })
}

t.test('a source that fails to describe itself is not taken for a relay', async (t) => {
  const world = await new World().start(t)
  world.source.methods.set('server.describeServer', () => 500)
  await world.serve()
  const { club, account, token } = await world.member('club')
  world.network.pds.routes.set(REPO_STATUS, status(500))
  await claim(world, account, 'takendown')
  await world.caughtUp()
  t.strictSame([await world.count(club), await world.skipped('not_its_host')], [1, 1])
  t.equal(await world.server.outcome(GET_SESSION, token), 'ok')
})

for (const isPds of [false, true]) {
  t.test(`from a ${isPds ? 'PDS' : 'relay'}, only a tombstone proves a deletion`, async (t) => {
    const world = await new World().start(t)
    if (isPds) world.beAPds()
    await world.serve()
    const [unknown, gone] = [await world.member('unknown'), await world.member('gone')]
    world.network.plc.routes.delete(`/${unknown.account.did}`)
    world.tombstone(gone.account)
    for (const { account } of [unknown, gone]) await claim(world, account, 'deleted')
    await world.caughtUp()
    t.ok((await world.tablesWith(unknown.account)).includes('subscriptions'))
    const kept = await world.tablesWith(gone.account)
    t.strictSame(kept.sort(), ['identity_changes', 'inactive_accounts'])
    t.equal(await world.count(gone.club), 0)
  })
}
