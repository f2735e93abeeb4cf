// Any doubt about an account queues a resync, which converges on what its PDS holds.

import { INDEXER_TIMING } from '#src/indexer/timing.js'
import { GET_SESSION } from '../helpers/client.js'
import { shorten } from '../helpers/clock.js'
import { eventually } from '../helpers/loopback.js'
import t from '../helpers/tap.js'
import { frame, subscription } from './support/repo.js'
import { SOURCES } from './support/sources.js'
import { following, newPath, profile, SELF } from './support/world.js'

const post = () => ({ [newPath().replace(/^[^/]+/, 'app.bsky.feed.post')]: { text: 'Hello' } })

t.test('an inactive account is asked about again, with no event', async (t) => {
  const world = await following(t)
  const [back, still] = [await world.member('back'), await world.member('still')]
  for (const { account } of [back, still]) await world.setStatus(account, 'deactivated')
  const unseen = world.account('c-unseen.other.test')
  await unseen.commit({ [SELF]: profile('unseen') })
  unseen.user.deactivate('takendown')
  await world.subscribe(world.account(), unseen)
  t.has(await world.backfill([unseen.did]), { code: 0 })
  await world.expectCount(t, back.club, 0)

  await world.resynced()
  for (const { user } of [back.account, unseen]) user.activate()
  const dueIn = ({ due_at }) => Number(due_at) - Date.now()
  for (const row of await world.sql('select due_at from inactive_checks where attempts = 0')) {
    t.ok(dueIn(row) <= 5100, 'the first check is due within 5 s')
  }
  await world.sql('update inactive_checks set due_at = 0')
  await world.expectCount(t, back.club, 1, 'a missed reactivation', 60_000)
  await world.expectCount(t, unseen, 1, 'a community that a backfill found taken down', 60_000)
  await eventually(async () => (await world.server.outcome(GET_SESSION, back.token)) === 'ok')

  const waits = []
  const check = `inactive_checks where did = '${still.account.did}'`
  for (let i = 0; i < 2; i++) {
    await world.sql('update inactive_checks set due_at = 0')
    const next = async () => Number((await world.sql(`select due_at from ${check}`))[0].due_at)
    waits.push((await eventually(next)) - Date.now())
  }
  t.ok(waits[0] > 9000 && waits[1] > 1.8 * waits[0], `at growing waits: ${waits}`)
})

t.test('so is one that an earlier release closed', async (t) => {
  const world = await following(t)
  const { club, account } = await world.member('club')
  await world.sql(
    `insert into inactive_accounts (did, status, since) values ('${account.did}', 'throttled', ${Date.now()})`,
  )
  await world.expectCount(t, club, 0)
  shorten(t, INDEXER_TIMING, { inactiveCheckMs: 50 })
  await world.restart()
  await world.expectCount(t, club, 1, 'within a minute', 60_000)
})

t.test('an account that was first seen inactive is read as far as was first wanted', async (t) => {
  const world = await following(t)
  const club = await world.community('club')
  const [listed, named] = [world.account(), world.account()]
  for (const account of [listed, named]) {
    await account.commit({ [newPath()]: subscription(club.did) })
    account.user.deactivate()
  }
  await world.subscribe(world.account(), named)
  t.has(await world.backfill([listed.did]), { code: 0 })
  await world.resynced()

  for (const { user } of [listed, named]) user.activate()
  world.source.onConnect = (socket) => socket.send(frame('#info', { name: 'OutdatedCursor' }))
  world.source.drop()
  await eventually(async () => (await world.sql('select did from inactive_accounts')).length === 0)
  await world.resynced()
  await world.expectCount(t, club, 1, 'the listed one is read in full, and the named one is not')
})

t.test('a withheld commit shows at the next one', async (t) => {
  const world = await following(t)
  const { club, account } = await world.member('club')
  const stranger = world.account()
  const toggle = () => {
    const path = [...account.records.keys()].find((each) => each.includes('subscription'))
    return account.commit(path ? { [path]: null } : { [newPath()]: subscription(club.did) })
  }

  for (let i = 0; i < 3; i++) await world.write(account, post())
  await stranger.commit(post())
  await world.write(stranger, post())
  await world.restart(() => world.write(account, post()))
  await world.write(account, { [newPath()]: subscription('nobody') })
  await world.write(account, { [[...account.records.keys()].at(-1)]: null })
  await world.resynced()
  t.strictSame([world.reads(account), world.reads(stranger)], [0, 0], 'an unbroken chain')

  await toggle()
  await world.write(account, post())
  await world.expectCount(t, club, 0, 'at a commit to another collection')
  await world.restart(toggle)
  await world.write(account, post())
  await world.expectCount(t, club, 1, 'after a restart')
  await world.write(account, post())
  await world.resynced()
  t.equal(world.reads(account), 2, 'once for each')

  const backfilled = world.account()
  const path = newPath()
  await backfilled.commit({ [path]: subscription(club.did) })
  await world.backfill([backfilled.did])
  await backfilled.commit({ [path]: null })
  await eventually(async () => {
    await world.write(backfilled, post())
    return (await world.count(club)) === 1
  })
})

for (const Source of SOURCES) {
  t.test(`${Source.name}: events out of order end as if in order`, async (t) => {
    const world = await following(t, Source)
    const [one, two] = [await world.community('one'), await world.community('two')]
    const reversed = async (repo, ...writes) => {
      const commits = []
      for (const each of writes) commits.unshift(await repo.commit(each))
      for (const commit of commits) await world.source.emit(commit)
      await world.resynced()
    }
    const [alice, first, second] = [world.account(), newPath(), newPath()]
    await reversed(alice, { [first]: subscription(one.did) }, { [second]: subscription(two.did) })
    t.strictSame([await world.count(one), await world.count(two)], [1, 1], 'two records')
    const third = newPath()
    await reversed(alice, { [first]: null }, { [third]: subscription(one.did) }, { [third]: null })
    t.equal(await world.count(one), 0, 'a delete before its create')
    await reversed(
      two,
      ...['Old', 'New'].map((displayName) => ({ [SELF]: profile('two', { displayName }) })),
    )
    t.has(await world.view(two), { displayName: 'New' })
  })
}
