// No account or host delays the others. These tests count and order work, and time nothing.

import { FairQueue, FairShare } from '#src/indexer/scheduler.js'
import { INDEXER_TIMING } from '#src/indexer/timing.js'
import { FETCH_TIMING } from '#src/lib/http/fetch.js'
import { shorten } from '../helpers/clock.js'
import { eventually } from '../helpers/loopback.js'
import { sized } from '../helpers/size.js'
import t from '../helpers/tap.js'
import {
  createChain,
  createHeavyAccount,
  createSlowHost,
  hasExactRecords,
  plant,
  subscribeToAll,
} from './support/loads.js'
import { subscription } from './support/repo.js'
import { Firehose, JetstreamV2 } from './support/sources.js'
import { following, newPath, profile, SELF } from './support/world.js'

const sync = ({ source }, { did }) => source.emit({ kind: 'sync', did, blocks: { $bytes: '' } })

/** Notes, for each transaction from now on, the authors of the subscription records that it changed. */
function watchTransactions({ app: { database } }) {
  const { writeExclusive } = database
  const transactions = []
  async function listRecords(db) {
    const rows = await db.selectFrom('subscription_records').selectAll().execute()
    return new Map(rows.map((row) => [`${row.subscriber} ${row.rkey}`, row.cid]))
  }
  database.writeExclusive = (job) =>
    writeExclusive(async (db) => {
      const [before, result, after] = [await listRecords(db), await job(db), await listRecords(db)]
      const keys = [...new Set([...before.keys(), ...after.keys()])]
      const changed = keys.filter((key) => before.get(key) !== after.get(key))
      transactions.push(changed.map((key) => key.split(' ')[0]))
      return result
    })
  return transactions
}

t.test('greedy parties leave room for a newcomer', async (t) => {
  const share = new FairShare(1000, 1)
  const held = ['a', 'b', 'c', 'd', 'e'].map((party) => {
    let count = 0
    for (; share.isPartyWithinFairShare(party); count++) {
      share.reserveCapacity()
      share.chargeCostToParty(party)
    }
    return count
  })
  t.strictSame(held, [200, 160, 128, 102, 82])
  t.ok(share.isPartyWithinFairShare('newcomer', 50))
  t.strictSame(share.listPartiesAtFairShareLimit(), ['a', 'b', 'c', 'd', 'e'])
})

t.test("a small job overtakes another party's backlog, and never its own", async (t) => {
  const queue = new FairQueue()
  for (const job of ['heavy 1', 'heavy 2', 'heavy 3']) queue.enqueueJobInFairOrder('heavy', 50, job)
  queue.enqueueJobInFairOrder('heavy', 1, 'heavy 4')
  const order = [queue.dequeueNextJob()]
  queue.enqueueJobInFairOrder('light', 1, 'light')
  while (queue.size > 0) order.push(queue.dequeueNextJob())
  t.strictSame(order, ['heavy 1', 'light', 'heavy 2', 'heavy 3', 'heavy 4'])
})

for (const Source of [Firehose, JetstreamV2]) {
  t.test(`${Source.name}: a heavy account takes short turns, and ends up right`, async (t) => {
    const world = await following(t, Source)
    const clubs = [await world.community('one'), await world.community('two')]
    const { account, commits } = await createHeavyAccount(world, clubs, sized(6, 30))
    await world.resynced()
    const transactions = watchTransactions(world)
    const release = world.holdWrites()
    for (const commit of commits) await world.source.emit(commit)
    const honest = world.account()
    await world.subscribe(honest, clubs[0])
    const { length: sent } = world.source.log
    await t.resolves(
      eventually(async () => (await world.metric('frames_total')) === sent),
      'the stream is still read, though nothing can be written',
    )
    release()

    await world.resynced(60_000)
    t.ok(await hasExactRecords(world, account))
    t.strictSame([await world.count(clubs[0]), await world.count(clubs[1])], [2, 1])
    t.ok(Math.max(...transactions.map(({ length }) => length)) < 100, 'no transaction is large')
    const writes = transactions.flat()
    t.ok(writes.length <= 401, `one commit and one resync stood for all: ${writes.length} writes`)
    // A firehose's events are verified first, so there the order also depends on the directory.
    if (Source !== Firehose) t.ok(writes.indexOf(honest.did) < 50, 'the honest event went first')
  })
}

t.test('a large repository is replaced in short turns', async (t) => {
  const world = await following(t)
  const { club, account } = await world.member('club')
  const transactions = watchTransactions(world)
  for (const round of ['filled', 'replaced']) {
    account.records.clear()
    for (let n = 0; n < sized(300, 2000); n++) plant(account, newPath(), subscription(club.did))
    await sync(world, account)
    await world.resynced(120_000)
    t.ok(await hasExactRecords(world, account), round)
  }
  t.ok(Math.max(...transactions.map(({ length }) => length)) < 100)
  t.equal(await world.count(club), 1)
})

t.test('a record that is written here during a read is not removed by it', async (t) => {
  const world = await following(t)
  const { account } = await world.member('first')
  const second = await world.community('second')
  await world.expectCount(t, second, 0)
  const { routes, records } = world.network.pds
  const [path, listRecords] = [...routes].find(([path]) => path.endsWith('listRecords'))
  routes.set(path, async (...call) => {
    const page = listRecords(...call)
    if (page.records.length > 0) return page
    routes.set(path, listRecords)
    const input = { community: second.did }
    const { uri } = await world.server.ok('subscribe', account.user.session(), input)
    plant(account, uri.replace(`at://${account.did}/`, ''), records.get(uri))
    return page
  })
  const transactions = watchTransactions(world)
  await sync(world, account)
  await world.resynced()
  t.equal(await world.count(second), 1)
  t.strictSame(transactions.flat(), [account.did], 'it was written once, and never removed')
})

t.test('slow hosts hold only their share of the reads', async (t) => {
  const world = await following(t)
  shorten(t, FETCH_TIMING, { timeoutMs: 120_000 })
  const { club, account } = await world.member('club')
  let answer
  const answered = new Promise((resolve) => {
    answer = resolve
  })
  const named = await createSlowHost(world, 40, () => answered)
  const synced = await createSlowHost(world, 40, () => answered)
  await world.write(world.account(), subscribeToAll(named.accounts))
  for (const slow of synced.accounts) {
    await world.subscribe(slow, club)
    await sync(world, slow)
  }
  await world.caughtUp()
  await eventually(() => named.pds.requests.length > 0 && synced.pds.requests.length > 0)

  await account.commit({ [[...account.records.keys()][0]]: null })
  await sync(world, account)
  await world.expectCount(t, club, 40, "another host's #sync is read")
  const unseen = world.account('c-unseen.other.test')
  plant(unseen, SELF, profile('unseen'))
  await world.subscribe(world.account(), unseen)
  await world.expectCount(t, unseen, 1, "and so is another subscriber's subject")

  answer()
  await world.resynced(60_000)
  t.equal((await world.sql('select did from communities')).length, 82, 'the rest are read in turn')
})

t.test("a slow host's accounts cannot fill the backlog of events", async (t) => {
  shorten(t, INDEXER_TIMING, { eventWaitMs: 120_000 })
  shorten(t, FETCH_TIMING, { timeoutMs: 120_000 })
  const world = await following(t, JetstreamV2)
  const club = await world.community('club')
  const { accounts } = await createSlowHost(world, sized(30, 60), () => new Promise(() => {}))
  for (const account of accounts) await world.subscribe(account, { did: 'nobody' })
  await world.caughtUp()
  for (const { did } of accounts) {
    for (let n = 0; n < 100; n++) await world.source.emit({ kind: 'account', did, active: true })
  }
  await world.subscribe(world.account(), club)
  await world.expectCount(t, club, 1, undefined, 60_000)
})

t.test("a subscription's subject costs one look for its profile", async (t) => {
  const world = await following(t)
  const { pds, accounts } = await createChain(world, 5)
  const [person, community] = accounts
  world.rename(community, 'c-chained.other.test')
  plant(community, SELF, profile('chained'))
  await world.write(world.account(), subscribeToAll([person, community]))
  await world.resynced()
  const methods = () => pds.requests.map(({ path }) => path.split('.').at(-1)).sort()
  t.strictSame(methods(), ['getRecord', 'getRecord', 'getRepoStatus', 'getRepoStatus'])
  t.equal(await world.count(community), 1)
  t.strictSame(await world.tablesWith(person), ['subscription_records'], 'only as a subject')

  await world.sql(
    'update followed_accounts set profile_checked_at = 1 where profile_checked_at > 1',
  )
  await eventually(() => world.reads(community) === 2)
  await world.resynced()
  await world.crawl()
  t.equal(world.reads(community), 3)
  t.notOk(methods().includes('listRecords'), 'nor do the daily and weekly checks read any more')

  await world.write(community, { 'app.bsky.feed.post/1': { text: 'Hello' } })
  await t.resolves(
    eventually(() => methods().includes('listRecords')),
    'once the stream reports on it, it is read in full',
  )
})
