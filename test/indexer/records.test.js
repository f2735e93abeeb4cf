import t from '../helpers/tap.js'
import { PROFILE, subscription } from './support/repo.js'
import { ALL_SOURCES } from './support/sources.js'
import { following, newPath, profile, SELF } from './support/world.js'

for (const Source of ALL_SOURCES) {
  t.test(Source.name, async (t) => {
    const world = await following(t, Source)
    const { server, source } = world

    t.test("another host's community appears, changes and goes", async (t) => {
      const birds = await world.community('Birding', { handle: 'x.test', subscriberCount: 99 })
      await world.expectCount(t, birds, 0)
      t.match(await world.view(birds), { name: 'Birding', displayHandle: '!birding@other.test' })

      await world.write(birds, { [SELF]: profile('Birding', { description: 'a'.repeat(50_000) }) })
      await world.caughtUp()
      t.match((await world.view(birds)).description, /^a{100,5000}$/, 'long text is cut')
      await world.write(birds, { [SELF]: null })
      await world.expectCount(t, birds, undefined)
    })

    t.test('a subscription lasts as long as any of its records', async (t) => {
      const [club, alice] = [await world.community('club'), world.account()]
      const [first, second] = [newPath(), newPath()]
      const both = { [first]: subscription(club.did), [second]: subscription(club.did) }
      const created = await world.write(alice, both)
      await world.write(alice, { [first]: null })
      await world.caughtUp()
      t.equal(await world.count(club), 1, 'both parts of one commit were applied')
      await world.write(alice, { [second]: null })
      await world.expectCount(t, club, 0)

      for (const frame of created) source.send(frame)
      await world.subscribe(world.account(), club)
      await world.caughtUp()
      t.equal(await world.count(club), 1, 'a repeat does not bring it back')
    })

    t.test('a community that a subscription names is fetched', async (t) => {
      const unseen = world.account('c-unseen.other.test')
      await unseen.commit({ [SELF]: profile('unseen') })
      await world.subscribe(world.account(), unseen)
      await world.expectCount(t, unseen, 1)

      const [later, alice] = [world.account('c-later.other.test'), world.account()]
      await later.commit({ [SELF]: profile('later') })
      const stale = await alice.commit({ [newPath()]: subscription(later.did) })
      await world.subscribe(alice, unseen)
      await source.emit(stale)
      await world.caughtUp()
      await world.subscribe(world.account(), later)
      await world.expectCount(t, later, 2, 'even if an event that was overtaken had named it')
    })

    t.test('what cannot be used is counted, and the stream goes on', async (t) => {
      const [club, alice] = [await world.community('goeson'), world.account()]
      const liar = world.account()
      liar.handle = club.handle
      const deep = JSON.parse(`${'['.repeat(200)}${']'.repeat(200)}`)
      await world.write(liar, { [SELF]: profile('goeson') })
      await world.write(world.account('person.other.test'), { [SELF]: profile('person') })
      const secret = await world.community('secret', { visibility: 'private' })
      await world.write(alice, { [newPath()]: subscription(42) })
      await world.write(alice, { [newPath()]: subscription('did:plc:\0') })
      await world.write(alice, { [newPath()]: subscription(club.did, { deep }) })
      await world.write(alice, { [`${PROFILE}/other`]: profile('other') })
      await world.write(
        world.account(),
        { [newPath()]: subscription(club.did) },
        { rev: '7777777777777' },
      )
      for (const junk of ['', '{', 'null', Buffer.alloc(100_000, 0x81)]) source.send(junk)
      await source.emit({ kind: 'account', did: 'not a DID', active: false })
      await world.subscribe(alice, club)
      await world.caughtUp()

      t.equal(await world.count(club), 1)
      t.strictSame([await world.view(liar), await world.view(secret)], [undefined, undefined])
      const expected = {
        invalid_handle: 2,
        private: 1,
        invalid_record: 3,
        future_rev: 1,
        malformed: 5,
      }
      for (const [reason, count] of Object.entries(expected)) {
        t.equal(await world.skipped(reason), count, reason)
      }
      t.equal(source.connections.length, 1)
    })

    t.test("an identity event gives and takes a community's handle", async (t) => {
      const club = await world.community('before')
      await world.subscribe(world.account(), club)
      const announce = () => source.emit({ kind: 'identity', did: club.did })
      world.rename(club, 'c-after.other.test')
      await announce()
      await world.caughtUp()
      t.match(await world.view(club), { name: 'after', subscriberCount: 1 })

      world.handles.delete(club.handle)
      await announce()
      await world.expectCount(t, club, undefined, 'the handle does not resolve')
      world.rename(club, club.handle)
      await announce()
      await world.expectCount(t, club, 1, 'it does again')
    })

    t.test('a record merges with a subscription that is held here', async (t) => {
      const { did } = await server.ok('create', world.network.user(), { name: 'local' })
      const before = await world.view({ did })
      const alice = world.account()
      await server.ok('subscribe', alice.user, { community: did })
      await world.subscribe(alice, { did })
      await world.caughtUp()
      t.strictSame(await world.view({ did }), {
        ...before,
        subscriberCount: before.subscriberCount + 1,
      })
    })
  })
}

t.test("communities that are known do not use up a subscriber's lookups", async (t) => {
  const world = await following(t)
  const [alice, unseen] = [world.account(), world.account('c-unseen.other.test')]
  await unseen.commit({ [SELF]: profile('unseen') })
  for (let n = 0; n < 200; n++) {
    const { did } = await world.server.ok('create', alice.user, { name: `known${n}` })
    await alice.store(newPath(), subscription(did))
  }
  await world.subscribe(alice, { did: 'nobody' })
  await alice.commit({ [newPath()]: subscription(unseen.did) })
  await world.source.emit({ kind: 'sync', did: alice.did, blocks: { $bytes: '' } })
  await world.expectCount(t, unseen, 1)
})
