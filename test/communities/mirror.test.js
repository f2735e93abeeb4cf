import { TID } from '@atproto/common-web'
import { computeRecordCid } from '#src/communities/cid.js'
import * as mirror from '#src/communities/mirror.js'
import {
  runSubscriptionBackfillsAndPurges,
  softDeleteRemoteCommunity,
} from '#src/communities/profile/removal.js'
import {
  countWrongSubscriberCounts,
  fixWrongSubscriberCounts,
} from '#src/communities/subscriptions/counts.js'
import { markAccountActive, markAccountInactive } from '#src/database/auth-store/changes.js'
import { loadSubscriptionCidsByRkey } from '#src/indexer/records.js'
import { SWEEP_TIMING } from '../../dist/plugins/housekeeping.js'
import { times } from '../helpers/auth.js'
import { build } from '../helpers/build.js'
import { fakeClock, MINUTE, shorten } from '../helpers/clock.js'
import { addRecords, addSubscribers, countOf } from '../helpers/crowd.js'
import { query } from '../helpers/databases.js'
import { eventually } from '../helpers/loopback.js'
import { randomDid } from '../helpers/network.js'
import t from '../helpers/tap.js'

const DAY = 24 * 60 * MINUTE
const revAt = (at) => TID.fromTime(at * 1000 + 999, 1).toString()

async function putSubscription(db, { subscriber, ...found }) {
  const changes = { put: [found], remove: [] }
  return (await mirror.applySubscriptions(db, subscriber, changes, found.rev))[0]
}

const removeSubscription = (db, subscriber, rkey, rev) =>
  mirror.applySubscriptions(db, subscriber, { put: [], remove: [rkey] }, rev)

/** Makes the edits that a resync would. */
async function replaceSubscriptions(db, subscriber, put, rev) {
  const stored = await loadSubscriptionCidsByRkey(db, subscriber)
  for (const { rkey } of put) stored.delete(rkey)
  return mirror.applySubscriptions(db, subscriber, { put, remove: [...stored.keys()] }, rev)
}

async function start(t) {
  const built = await build(t)
  const { server, app, alice, bob } = built
  const { did: community } = await server.ok('create', alice, { name: 'gaming' })
  const apply = (step, ...args) => app.database.writeExclusive((db) => step(db, ...args))
  const found = (fields, at = Date.now()) => {
    const record = { subject: community, createdAt: new Date(at).toISOString(), ...fields }
    const rev = revAt(at)
    return { subscriber: bob.did, rkey: rev, rev, record, cid: computeRecordCid(record) }
  }
  const state = async (reference = community) => {
    const { subscriberCount, viewer } = await server.ok('get', bob, { community: reference })
    return [subscriberCount, viewer.subscriptionUri?.split('/').at(-1)]
  }
  const profile = (handle, fields, did = randomDid()) => {
    const record = { $type: 'social.coves.community.profile', createdBy: alice.did, ...fields }
    return { did, handle, record, cid: computeRecordCid(record) }
  }
  const put = (each) => apply(mirror.indexRemoteProfile, each, 'coves.test')
  const names = async (input, method = 'list') =>
    (await server.ok(method, undefined, input)).communities.map(
      ({ displayHandle }) => displayHandle,
    )
  return { ...built, input: { community }, apply, found, state, profile, put, names }
}

t.test('records and a held subscription are one, which ends with the last record', async (t) => {
  const { server, bob, input, apply, found, state } = await start(t)
  await server.ok('subscribe', bob, input)
  const [first, second] = [found({}, Date.now() - 2000), found()]
  for (const record of [second, first, second]) await apply(putSubscription, record)
  t.strictSame(await state(), [1, first.rkey])
  t.has(await server.ok('subscribe', bob, input), { existing: true, published: true })
  await apply(removeSubscription, bob.did, first.rkey)
  t.strictSame(await state(), [1, second.rkey])
  await apply(removeSubscription, bob.did, second.rkey)
  t.strictSame(await state(), [0, undefined])
})

t.test('only a record written after an unsubscribe brings the subscription back', async (t) => {
  const { server, bob, input, apply, found, state } = await start(t)
  const known = found({ createdAt: '9999-01-01T00:00:00Z' })
  const late = found({}, Date.now() - 1000)
  await apply(putSubscription, known)
  t.match((await server.ok('unsubscribe', bob, input)).uri, known.rkey)
  for (const record of [known, late]) await apply(putSubscription, record)
  const unseen = { ...found({}, Date.now() - 5000), rev: undefined }
  await apply(replaceSubscriptions, bob.did, [known, late, unseen])
  t.strictSame(await state(), [0, undefined])

  await server.ok('subscribe', bob, input)
  await apply(removeSubscription, bob.did, known.rkey)
  t.equal((await state())[0], 1, 'nor does deleting an old record end a new subscription')
  await server.ok('unsubscribe', bob, input)

  const slowPds = { ...found(), rev: found({}, Date.now() - 95_000).rev }
  slowPds.record.createdAt = new Date(Date.now() + 1).toISOString()
  await apply(putSubscription, slowPds)
  t.strictSame(await state(), [1, slowPds.rkey])
})

t.test('our own writes change nothing when they come back, however late', async (t) => {
  const { server, network, bob, input, apply, found, state } = await start(t)
  const { uri, cid } = await server.ok('subscribe', bob.session(), input)
  const rkey = uri.split('/').at(-1)
  const echo = {
    ...found({}, Date.now() + 95_000),
    rkey,
    cid,
    record: network.pds.records.get(uri),
  }
  await server.ok('unsubscribe', bob.session(), input)
  await apply(putSubscription, echo)
  t.strictSame(await state(), [0, undefined])
})

t.test('unsubscribing with a session deletes every record', async (t) => {
  const { server, network, bob, input, apply, found } = await start(t)
  for (const age of [1000, 2000, 3000]) await apply(putSubscription, found({}, Date.now() - age))
  t.strictSame(await server.ok('unsubscribe', bob.session(), input), { success: true })
  t.equal(network.pds.count('/xrpc/com.atproto.repo.deleteRecord'), 3)
})

t.test('a record may be rewritten, unusable, or one too many', async (t) => {
  const { server, alice, bob, apply, found, state } = await start(t)
  const { did: other } = await server.ok('create', alice, { name: 'other' })
  const { rkey } = found()
  const write = (fields) => apply(putSubscription, { ...found(fields), rkey })
  t.equal(await write({ contentVisibility: 'high', createdAt: 7 }), undefined)
  await write({ subject: other })
  t.strictSame(
    [await state(), await state(other)],
    [
      [0, undefined],
      [1, rkey],
    ],
  )
  t.equal(await write({ subject: 'gaming' }), 'invalid_record')
  t.strictSame(await state(other), [0, undefined])

  const { MAX_RECORDS_PER_ACCOUNT: max } = mirror
  const flood = Array.from({ length: max + 1 }, (_, age) =>
    found({}, Date.now() - 1000 * (age + 1)),
  )
  t.strictSame(await apply(replaceSubscriptions, bob.did, flood), ['too_many_records'])
  t.equal(await apply(putSubscription, found()), 'too_many_records')
  t.equal((await state())[0], 1)
})

t.test("a stranger's record does not count while the community is private", async (t) => {
  const { server, alice, input, apply, found } = await start(t)
  const count = async () => (await server.ok('get', alice, input)).subscriberCount
  await server.ok('update', alice, { ...input, visibility: 'private' })
  await apply(putSubscription, found())
  t.equal(await count(), 0)
  await server.ok('update', alice, { ...input, visibility: 'public' })
  t.equal(await count(), 1)
})

t.test('counts stay exact while accounts close and open among subscribes', async (t) => {
  const { server, network, input, apply, state } = await start(t)
  const users = Array.from({ length: 12 }, () => network.user())
  await times(users.length, (i) =>
    Promise.all([
      server.call('subscribe', users[i], input),
      apply(markAccountInactive, users[i].did, 'deactivated').then(
        () => i % 2 && apply(markAccountActive, users[i].did),
      ),
    ]),
  ).then(async (answers) => {
    const subscribed = answers.map(([{ status }]) => status === 200)
    t.equal((await state())[0], subscribed.filter((yes, i) => yes && i % 2).length)
    for (const { did } of users) await apply(markAccountActive, did)
    t.equal((await state())[0], subscribed.filter(Boolean).length)
  })
})

t.test('a remote community is what its handle proves', async (t) => {
  const { server, alice, bob, apply, found, state, profile, put, names } = await start(t)
  const remote = profile('c-gaming.forum.test', {
    name: 'Official',
    subscriberCount: 99,
    handle: 'x.test',
  })
  const early = found({ subject: remote.did })
  await apply(putSubscription, early)
  t.equal(await put(remote), undefined)
  t.strictSame(await state('gaming@forum.test'), [1, early.rkey], 'a subscription may come first')
  t.has(await server.ok('get', bob, { community: remote.did }), {
    name: 'gaming',
    handle: remote.handle,
  })
  const both = ['!gaming@coves.test', '!gaming@forum.test']
  t.strictSame(await names({ q: 'gaming' }, 'search'), both.toReversed())
  const { cursor } = await server.ok('list', undefined, { sort: 'alphabetical', limit: 1 })
  t.strictSame(await names({ sort: 'alphabetical', cursor }), [both[1]])
  for (const method of ['update', 'delete']) {
    t.equal(await server.outcome(method, alice, { community: remote.did }), 'NotAuthorized')
  }

  for (const [claimed, shown = claimed] of [
    ['did:web:api.eu.forum.test'],
    ['did:web:forum.test'],
    ['did:web:coves.test', 'did:web:eu.forum.test'],
    ['did:web:xeu.forum.test', 'did:web:eu.forum.test'],
    ['did:web:evil.test:eu.forum.test', 'did:web:eu.forum.test'],
  ]) {
    await put(profile('c-hosted.eu.forum.test', { hostedBy: claimed }))
    t.has(
      await server.ok('get', undefined, { community: 'hosted@eu.forum.test' }),
      { hostedBy: shown },
      claimed,
    )
  }
})

t.test("a bare name finds an indexed community of this instance's domain only", async (t) => {
  const { server, alice, bob, profile, put } = await start(t)
  const ours = profile('c-chess.coves.test')
  for (const each of [ours, profile('c-go.other.test')]) await put(each)
  t.has(await server.ok('get', undefined, { community: 'Chess' }), { did: ours.did })
  for (const method of ['subscribe', 'unsubscribe']) {
    t.equal(await server.outcome(method, bob, { community: 'chess' }), 'ok', method)
  }
  t.equal(await server.outcome('update', alice, { community: 'chess' }), 'NotAuthorized')
  t.equal(await server.outcome('get', undefined, { community: 'go' }), 'NotFound')
})

t.test('a display name with nothing visible counts as none', async (t) => {
  const { server, app, alice, input, profile, put } = await start(t)
  const shown = async (community) => (await server.ok('get', alice, { community })).displayName
  const blanks = ['\u200b', ' \t\n', '\u3164', '\u2800\u00a0', '\u202e\ufe0f', '\u{e0041}']
  for (const [index, displayName] of blanks.entries()) {
    await server.ok('create', alice, { name: `made${index}`, displayName })
    await server.ok('update', alice, { ...input, displayName: 'Games' })
    await server.ok('update', alice, { ...input, displayName })
    await put(profile(`c-far${index}.other.test`, { displayName }))
    t.strictSame(
      await Promise.all([`made${index}`, 'gaming', `far${index}@other.test`].map(shown)),
      [`made${index}`, 'gaming', `far${index}`],
    )
  }
  for (const displayName of ['👩‍👩‍👧', '\u200bA', 'می‌خواهم', '.']) {
    await server.ok('update', alice, { ...input, displayName })
    t.equal(await shown('gaming'), displayName)
  }

  // As an earlier release stored it.
  await app.database.write(async (db) => {
    const gaming = db.selectFrom('communities').select('record').where('name_key', '=', 'gaming')
    const stored = JSON.parse((await gaming.executeTakeFirst()).record)
    const record = JSON.stringify({ ...stored, displayName: '\u200b' })
    await db.updateTable('communities').set({ record }).where('name_key', '=', 'gaming').execute()
  })
  const { communities } = await server.ok('list', undefined)
  t.equal(communities.find(({ name }) => name === 'gaming').displayName, 'gaming')
})

t.test('what is skipped, and what is not listed', async (t) => {
  const { server, alice, apply, profile, put, names } = await start(t)
  t.equal(await put(profile('alice.forum.test')), 'invalid_handle')
  t.equal(await put(profile('c-gaming.coves.test')), 'name_taken')
  const shy = profile('c-shy.forum.test', { federation: { allowExternalDiscovery: false } })
  await put(shy)
  await put(profile('c-ours.coves.test', shy.record))
  t.strictSame(await names({ sort: 'alphabetical' }), ['!gaming@coves.test', '!ours@coves.test'])
  t.equal(await server.outcome('create', alice, { name: 'ours' }), 'NameTaken')
  t.has(await server.ok('get', undefined, { community: shy.did }), { visibility: 'public' })
  t.strictSame((await server.ok('list', alice, { visibility: 'unlisted' })).communities, [])

  const get = () => server.outcome('get', alice, { community: shy.did })
  await apply(markAccountInactive, shy.did, 'takendown')
  t.equal(await get(), 'NotFound')
  await apply(markAccountActive, shy.did)
  t.equal(await get(), 'ok')
  t.equal(await put(profile(shy.handle, { visibility: 'private' }, shy.did)), 'private')
  t.equal(await get(), 'NotFound')
})

t.test('a date sorts a community, but cannot pin it to the top', async (t) => {
  const { server, alice, profile, put, names } = await start(t)
  await put(profile('c-future.forum.test', { createdAt: '9999-01-01T00:00:00Z' }))
  await put(profile('c-past.forum.test', { createdAt: '2020-01-01T00:00:00Z' }))
  await server.ok('create', alice, { name: 'latest' })
  const order = [
    '!latest@coves.test',
    '!future@forum.test',
    '!gaming@coves.test',
    '!past@forum.test',
  ]
  for (const sort of ['new', 'active', 'popular']) t.strictSame(await names({ sort }), order, sort)
})

t.test(
  'a community whose handle lapses is hidden, and comes back with its subscribers',
  async (t) => {
    const { server, bob, state, profile, put, names } = await start(t)
    const remote = profile('c-birds.forum.test')
    const input = { community: remote.did }
    await put(remote)
    await server.ok('subscribe', bob, input)
    for (const lapse of [{ ...remote, handle: undefined }, profile(remote.handle)]) {
      await put(lapse)
      t.equal(await server.outcome('get', bob, input), 'NotFound')
      t.equal((await names({ q: 'birds' }, 'search')).length, lapse.handle ? 1 : 0)
      await put(remote)
      t.equal((await state(remote.did))[0], 1)
    }
  },
)

t.test('unsubscribe names every record that it leaves', async (t) => {
  const { server, network, bob, input, apply, found } = await start(t)
  const uriOf = ({ rkey }) => `at://${bob.did}/social.coves.community.subscription/${rkey}`
  const clock = fakeClock(t)
  for (const [caller, written, deleted] of [
    [bob, 2, 0],
    [bob.session(), 23, 20],
  ]) {
    const records = Array.from({ length: written }, () => found({}, clock.tick(10)))
    for (const record of records.toReversed()) await apply(putSubscription, record)
    const uris = records.slice(deleted).map(uriOf)
    t.strictSame(await server.ok('unsubscribe', caller, input), {
      success: true,
      uri: uris[0],
      uris,
    })
    t.equal(network.pds.count('/xrpc/com.atproto.repo.deleteRecord'), deleted)
  }
})

t.test('the latest wish wins, however late its events come', async (t) => {
  const { server, network, input, apply, found } = await start(t)
  const clock = fakeClock(t)
  const ways = {
    event: ({ subscriber, rkey }, rev) => apply(removeSubscription, subscriber, rkey, rev),
    resync: ({ subscriber }, rev) => {
      const published = [...network.pds.records]
        .filter(([uri]) => uri.includes(subscriber))
        .map(([uri, record]) => ({
          rkey: uri.split('/').at(-1),
          record,
          cid: computeRecordCid(record),
        }))
      return apply(replaceSubscriptions, subscriber, published, rev)
    },
    rewrite: (record, rev) =>
      apply(putSubscription, {
        ...record,
        ...found({ subject: randomDid() }),
        subscriber: record.subscriber,
        rkey: record.rkey,
        rev,
      }),
  }
  // A record is written (w) and deleted (d), and that is heard of (W, D). The user unsubscribes (u)
  // and subscribes (s) here, also with a session (S).
  const lives = {
    'wWd s D': true,
    'wd s WD': true,
    'wd S WD': true,
    'wWd S D': true,
    'swd s WD': true,
    'w s d WD': false,
    'wW s dD': false,
    's wd WD': false,
    'wWd s u D': false,
  }
  for (const [way, deleted] of Object.entries(ways)) {
    for (const [life, isSubscribed] of Object.entries(lives)) {
      const user = network.user()
      let record
      let rev
      const steps = {
        w: () => {
          record = { ...found(), subscriber: user.did }
        },
        d: () => {
          rev = revAt(Date.now())
        },
        s: () => server.ok('subscribe', user, input),
        S: () => server.ok('subscribe', user.session(), input),
        u: () => server.ok('unsubscribe', user, input),
        W: () => apply(putSubscription, record),
        D: () => deleted(record, rev),
      }
      for (const step of life.replaceAll(' ', '')) {
        clock.tick(100)
        await steps[step]()
      }
      t.has(
        await server.ok('get', user, input),
        { viewer: { subscribed: isSubscribed } },
        `${way}: ${life}`,
      )
    }
  }
})

t.test('a subscription that outlived its record can be published again', async (t) => {
  const { server, network, bob, input, apply, found } = await start(t)
  const record = found({ via: 'another client' }, Date.now() - 2000)
  await apply(putSubscription, record)
  await server.ok('subscribe', bob, input)
  await apply(removeSubscription, bob.did, record.rkey, revAt(Date.now() - 1000))
  t.has(await server.ok('subscribe', bob, input), { existing: true, published: false })
  const { uri, cid, published } = await server.ok('subscribe', bob.session(), input)
  t.strictSame([published, cid], [true, computeRecordCid(network.pds.records.get(uri))])

  await apply(removeSubscription, bob.did, record.rkey, revAt(Date.now() - 95_000))
  t.has(await server.ok('get', bob, input), { subscriberCount: 0 }, "a slow PDS's delete ends it")
})

t.test('a remote community that goes away keeps what is held here for 30 days', async (t) => {
  const { server, network, app, env, alice, bob, apply, found, profile, put, names } =
    await start(t)
  const clock = fakeClock(t)
  const remote = profile('c-birds.forum.test', { description: 'Owls', categories: ['nature'] })
  const input = { community: remote.did }
  const subscribers = async () => {
    const views = await Promise.all([alice, bob].map((user) => server.ok('get', user, input)))
    return [views[0].subscriberCount, ...views.map(({ viewer }) => viewer.subscribed)]
  }
  await put(remote)
  await server.ok('subscribe', alice, input)
  await apply(putSubscription, found({ subject: remote.did }, Date.now() - 1000))
  await server.ok('unsubscribe', bob, input)

  const departures = {
    private: () => put(profile(remote.handle, { visibility: 'private' }, remote.did)),
    deleted: () => apply(softDeleteRemoteCommunity, remote.did),
  }
  for (const [how, depart] of Object.entries(departures)) {
    await depart()
    clock.tick(29 * DAY)
    await runSubscriptionBackfillsAndPurges(app.database)
    t.equal(await server.outcome('get', alice, input), 'NotFound', how)
    t.equal(await server.outcome('subscribe', bob, input), 'CommunityNotFound')
    t.strictSame((await server.ok('list', alice, { subscribed: true })).communities, [])
    t.strictSame(await names({ q: 'owls' }, 'search'), [])
    t.equal(await countOf(env.DATABASE_URL, "communities where record like '%Owls%'"), 0)
    await put(remote)
    t.strictSame(await subscribers(), [1, true, false], 'its return brings back no leaver')
    t.strictSame(await names({ category: 'nature' }), ['!birds@forum.test'])
  }
  clock.tick(31 * DAY)
  await runSubscriptionBackfillsAndPurges(app.database)
  t.equal((await subscribers())[0], 1, 'nothing is purged from one that has returned')

  await departures.deleted()
  await apply(putSubscription, {
    ...found({ subject: remote.did }),
    subscriber: network.user().did,
  })
  await put(remote)
  t.equal((await subscribers())[0], 2, 'a record written meanwhile counts')

  await query(env.DATABASE_URL, `insert into takedowns values ('${remote.did}', 1)`)
  for (const days of [20, 11]) {
    await departures.deleted()
    clock.tick(days * DAY)
  }
  await runSubscriptionBackfillsAndPurges(app.database)
  t.equal(await countOf(env.DATABASE_URL, 'subscriptions'), 0, 'a repeat does not restart the wait')
  await put(remote)
  t.equal(await server.outcome('get', alice, input), 'NotFound', 'a takedown outlives all this')
})

t.test("a subscriber's visibility filter agrees with the views", async (t) => {
  const { server, bob, profile, put } = await start(t)
  const description = '"visibility":"public"'
  for (const [name, fields] of Object.entries({
    shy: { allowExternalDiscovery: false },
    quiet: { visibility: 'unlisted', description },
  })) {
    await put(profile(`c-${name}.forum.test`, fields))
    await server.ok('subscribe', bob, { community: `${name}@forum.test` })
  }
  for (const [visibility, name] of Object.entries({ public: 'shy', unlisted: 'quiet' })) {
    const { communities } = await server.ok('list', bob, { subscribed: true, visibility })
    t.strictSame(
      communities.map((view) => [view.name, view.visibility]),
      [[name, visibility]],
    )
  }
})

t.test('those who wait for a private community count from the moment that it opens', async (t) => {
  const { server, network, app, alice, bob, input, apply, found } = await start(t)
  const count = async () => (await server.ok('get', alice, input)).subscriberCount
  const set = (visibility) => server.ok('update', alice, { ...input, visibility })
  const write = async (subscriber) => {
    const record = { ...found(), subscriber }
    await apply(putSubscription, record)
    return record
  }
  for (const before of [0, 3]) {
    await set('private')
    const [stays, leaves, closes, reopens] = Array.from({ length: 4 }, () => network.user())
    for (const { did } of [stays, closes, reopens]) await write(did)
    await apply(removeSubscription, leaves.did, (await write(leaves.did)).rkey)
    for (const { did } of [closes, reopens]) await apply(markAccountInactive, did, 'deactivated')
    await apply(markAccountActive, reopens.did)
    t.equal(await server.outcome('unsubscribe', stays, input), 'CommunityNotFound')
    await server.ok('update', alice, { ...input, description: `Round ${before}` })
    t.equal(await count(), before)
    await set('unlisted')
    t.equal(await count(), before + 2)
    t.has(await server.ok('get', stays, input), { viewer: { subscribed: true } })
    await apply(markAccountActive, closes.did)
    t.equal(await countWrongSubscriberCounts(app.database), 0)
  }

  await set('private')
  await write(bob.did)
  await app.communities.editor.transferCommunityOwnership(input.community, bob.did)
  t.has(await server.ok('get', bob, input), { subscriberCount: 7, viewer: { subscribed: true } })
})

t.test('a large community is changed without a write to its subscriptions', async (t) => {
  const { server, env, alice, input } = await start(t)
  const url = env.DATABASE_URL
  await addSubscribers(url, input.community, 1200)
  await server.ok('update', alice, { ...input, visibility: 'private' })
  await addRecords(url, input.community, 700, 'did:plc:stranger')
  for (const [fields, subscriberCount] of [
    [{ description: 'Members only' }, 1200],
    [{ visibility: 'public' }, 1900],
  ]) {
    await server.ok('update', alice, { ...input, ...fields })
    t.has(await server.ok('get', alice, input), { subscriberCount })
  }
  t.equal(await countOf(url, 'subscriptions where revision != 1'), 0)
})

t.test('a large delete shows at once, and another server finishes it', async (t) => {
  // The first server must not sweep.
  shorten(t, SWEEP_TIMING, { deletedCommunitiesMs: DAY })
  const { server, network, app, env, alice, bob, input, names } = await start(t)
  const url = env.DATABASE_URL
  await server.ok('create', alice, { name: 'other' })
  for (const community of ['gaming', 'other'])
    await server.ok('subscribe', bob.session(), { community })
  await addSubscribers(url, input.community, 1200)
  await server.ok('delete', alice, input)

  t.ok((await countOf(url, 'subscriptions')) > 500, 'work is left')
  for (const community of [input.community, 'gaming', 'gaming@coves.test']) {
    for (const method of ['get', 'update', 'delete', 'subscribe', 'unsubscribe']) {
      t.match(await server.outcome(method, alice, { community }), /NotFound$/, method)
    }
  }
  t.equal(await server.outcome('create', alice, { name: 'gaming' }), 'NameTaken')
  t.strictSame(await names(), ['!other@coves.test'])
  t.equal((await server.ok('list', bob, { subscribed: true })).communities.length, 1)
  t.strictSame((await server.ok('list', alice, { visibility: 'unlisted' })).communities, [])
  t.equal(await countWrongSubscriberCounts(app.database), 0)
  await app.close()

  SWEEP_TIMING.deletedCommunitiesMs = 20
  await build(t, { DATABASE_URL: url }, { network })
  await eventually(async () => (await countOf(url, 'communities')) === 1, 60_000)
  for (const table of ['subscriptions', 'subscription_records'])
    t.equal(await countOf(url, table), 1)
})

t.test('a newly found community with many records appears with all of them', async (t) => {
  shorten(t, SWEEP_TIMING, { deletedCommunitiesMs: 20 })
  const { server, env, profile, put } = await start(t)
  const remote = profile('c-crowded.forum.test')
  await addRecords(env.DATABASE_URL, remote.did, 1600)
  await put(remote)
  const get = async () => (await server.call('get', undefined, { community: remote.did })).body
  t.equal(await eventually(async () => (await get()).subscriberCount, 60_000), 1600)
})

t.test('counts that were spoiled by hand are found and mended', async (t) => {
  const { server, app, env, alice, bob, input, apply, state } = await start(t)
  await server.ok('create', alice, { name: 'fine' })
  for (const user of [alice, bob]) await server.ok('subscribe', user, input)
  await apply(markAccountInactive, alice.did, 'deactivated')
  for (const spoiled of ['subscriber_count = 2', 'subscriber_count = -1', 'waiting_count = 1']) {
    await query(env.DATABASE_URL, `update communities set ${spoiled} where name_key = 'gaming'`)
    t.equal(await countWrongSubscriberCounts(app.database), 1, spoiled)
    t.strictSame(
      [await fixWrongSubscriberCounts(app.database), await fixWrongSubscriberCounts(app.database)],
      [1, 0],
    )
    t.equal((await state())[0], 1)
  }
})
