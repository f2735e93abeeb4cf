import { MAX_STORED } from '#src/indexer/capacity.js'
import { Discovery } from '#src/indexer/discovery.js'
import { fakeClock, MINUTE } from '../helpers/clock.js'
import { eventually } from '../helpers/loopback.js'
import { randomDid } from '../helpers/network.js'
import t from '../helpers/tap.js'
import { subscription } from './support/repo.js'
import { following, newPath, profile, SELF } from './support/world.js'

/** Restarts with no room for more of this kind, and waits until the rows have been counted. */
async function fill(t, world, kind) {
  const max = MAX_STORED[kind]
  t.teardown(() => Object.assign(MAX_STORED, { [kind]: max }))
  MAX_STORED[kind] = 0
  const { did } = world.account()
  await world.restart(() =>
    world.sql(
      `insert into rereads (did, owner, due_at, attempts, version) values ('${did}', 'stream', 0, 0, 0)`,
    ),
  )
  await eventually(async () => (await world.sql('select did from rereads')).length === 0)
}

t.test('what there is no room for is skipped', async (t) => {
  const world = await following(t)
  const [club, alice] = [await world.community('club'), world.account()]
  const path = await world.subscribe(alice, club)
  await world.caughtUp()

  const ONE_TOO_MANY = {
    account: () => world.subscribe(world.account(), club),
    subscription: () => world.write(alice, { [newPath()]: subscription(club.did) }),
    profile: () => world.community('another'),
    inactive() {
      const closed = world.account()
      closed.user.deactivate('takendown')
      return world.subscribe(alice, closed)
    },
  }
  for (const [kind, add] of Object.entries(ONE_TOO_MANY)) {
    await t.test(kind, async (t) => {
      await fill(t, world, kind)
      await add()
      await world.write(club, { [SELF]: profile('club', { description: kind }) })
      await world.caughtUp()
      await eventually(async () => (await world.skipped('full')) === 1)
      t.match(await world.view(club), { description: kind }, 'what is stored still changes')
    })
  }
  await world.write(alice, { [path]: null })
  await world.expectCount(t, club, 0)
  t.same(await world.sql('select did from inactive_accounts'), [])
  t.same(await world.sql('select did from communities'), [{ did: club.did }])
})

t.test('the DIDs that subscriptions name cannot crowd out other re-reads', async (t) => {
  const world = await following(t)
  const [club, alice, unseen] = [await world.community('club'), world.account(), world.account()]
  await world.sql(`insert into rereads (did, owner, due_at, attempts, version, cause)
    with recursive numbers (n) as (select 1 union all select n + 1 from numbers where n < 10000)
    select 'waiting-' || n, 'stream', ${Date.now() + 3_600_000}, 0, 0, 'subscriber-' || n from numbers`)
  await world.subscribe(alice, unseen)
  await world.caughtUp()
  t.equal(await world.skipped('full'), 1)

  await alice.commit({ [newPath()]: subscription(club.did) })
  await world.source.emit({ kind: 'sync', did: alice.did, blocks: { $bytes: '' } })
  await world.expectCount(t, club, 1)
  t.equal(world.network.plc.count(`/${unseen.did}`), 0)
})

t.test('each hour has so many lookups, for one subscriber and in all', async (t) => {
  const clock = fakeClock(t)
  const discovery = new Discovery('stream')
  const chosen = (subscriber) => {
    const subjects = Array.from({ length: 300 }, (_, n) => `${subscriber} ${n}`)
    return discovery.admitSubjectsWithinHourlyQuota(subscriber, subjects).length
  }
  t.strictSame([chosen('first'), chosen('first')], [200, 0])
  let total = 200
  for (let n = 0; n < 99; n++) total += chosen(`other-${n}`)
  t.ok(chosen('newcomer') > 0, 'a hundred greedy subscribers leave room for another')
  for (let n = 99; n < 200; n++) total += chosen(`other-${n}`)
  t.ok(total <= 20_000)
  t.equal(chosen('last'), 0)
  clock.tick(60 * MINUTE)
  t.equal(chosen('last'), 200)
})

t.test('a taken name, a missing repository and a record too many are each counted', async (t) => {
  const world = await following(t)
  const [club, alice] = [await world.community('club'), world.account()]
  await world.server.ok('create', alice.user, { name: 'gaming' })
  await world.write(world.account('c-gaming.coves.test'), { [SELF]: profile('gaming') })
  await world.subscribe(alice, { did: randomDid() })
  await world.resynced()

  await world.sql(`with recursive numbers (n) as (select 1 union all select n + 1 from numbers where n < 1999)
    insert into subscription_records
    select '${alice.did}', 'key' || n, 'did:plc:other' || n, '', 3, '2026-01-01T00:00:00.000Z', 1 from numbers`)
  await world.subscribe(alice, club)
  await world.caughtUp()
  t.equal(await world.count(club), 0)
  for (const reason of ['name_taken', 'unreadable', 'too_many_records']) {
    t.equal(await world.skipped(reason), 1, reason)
  }
})
