import t from 'tap'
import { applySubscriptionRecordChanges } from '../../dist/src/communities/subscriptions/records.js'
import { build } from '../helpers/build.js'
import { nsidOf } from '../helpers/client.js'
import { fakeClock } from '../helpers/clock.js'
import { pdsSettings } from './support/appview.js'
import { Reference } from './support/reference.js'

const collection = 'social.coves.community.subscription'

const reference = await new Reference().start(t)
const { server, app, network } = await build(t, {
  ...pdsSettings(reference),
  PLC_DIRECTORY_URL: reference.plcUrl,
})
const serviceToken = async ({ agent }, name) =>
  (await agent.com.atproto.server.getServiceAuth({ aud: network.audience, lxm: nsidOf(name) })).data
    .token
const { did: community } = await server.ok('create', (await reference.signUp()).token, {
  name: 'gaming',
})

const bySession = (name, user, input) => server.ok(name, user.token, { community, ...input })
const byService = async (name, user) =>
  server.ok(name, await serviceToken(user, name), { community })
const isSubscribed = async (user) => (await bySession('get', user)).viewer.subscribed

async function recordsOf({ did }) {
  const { data } = await reference.api.repo.listRecords({ repo: did, collection })
  return data.records.map(({ uri, cid }) => ({ uri, cid }))
}

t.test("a session token writes and deletes the record in the user's repository", async (t) => {
  const user = await reference.signUp()
  const { uri, cid, ...rest } = await bySession('subscribe', user, { contentVisibility: 5 })
  t.strictSame(rest, { existing: false, published: true })
  t.has(await reference.record(uri), {
    cid,
    value: { $type: collection, subject: community, contentVisibility: 5 },
  })

  t.strictSame(await bySession('subscribe', user), { uri, cid, existing: true, published: true })
  t.strictSame(await recordsOf(user), [{ uri, cid }])

  t.strictSame(await bySession('unsubscribe', user), { success: true })
  t.equal(await reference.record(uri), undefined)
})

t.test('racing subscribes leave one record', async (t) => {
  const user = await reference.signUp()
  const answers = await Promise.all(Array.from({ length: 8 }, () => bySession('subscribe', user)))
  const [{ uri, cid }, ...others] = answers.filter(({ existing }) => !existing)
  t.strictSame(others, [])
  t.strictSame(await recordsOf(user), [{ uri, cid }])
})

t.test('a service token leaves the repository alone', async (t) => {
  const user = await reference.signUp()
  t.has(await byService('subscribe', user), { published: false })
  t.equal(await isSubscribed(user), true)
  t.strictSame(await recordsOf(user), [])
  t.strictSame(await byService('unsubscribe', user), { success: true })
})

t.test('a session token publishes a held subscription under the same uri and cid', async (t) => {
  const user = await reference.signUp()
  const { uri, cid } = await byService('subscribe', user)
  t.strictSame(await bySession('subscribe', user), { uri, cid, existing: true, published: true })
  t.strictSame(await recordsOf(user), [{ uri, cid }])
})

t.test('a service token unsubscribes, and names the record that it cannot delete', async (t) => {
  const user = await reference.signUp()
  const { uri, cid } = await bySession('subscribe', user)
  t.strictSame(await byService('unsubscribe', user), { success: true, uri, uris: [uri] })
  t.equal(await isSubscribed(user), false)
  t.strictSame(await recordsOf(user), [{ uri, cid }])
})

t.test('a record that its owner has deleted does not stop unsubscribe', async (t) => {
  const user = await reference.signUp()
  const rkey = (await bySession('subscribe', user)).uri.split('/').at(-1)
  await user.agent.com.atproto.repo.deleteRecord({ repo: user.did, collection, rkey })
  t.strictSame(await bySession('unsubscribe', user), { success: true })
})

t.test('when the PDS refuses writes, unsubscribe holds and subscribe does not', async (t) => {
  const user = await reference.signUp()
  const { uri } = await bySession('subscribe', user)
  // The session stays confirmed for a while yet, so only the writes fail.
  await user.agent.com.atproto.server.deactivateAccount({})
  t.strictSame(await bySession('unsubscribe', user), { success: true, uri, uris: [uri] })
  t.has(await server.call('subscribe', user.token, { community }), {
    status: 502,
    body: { error: 'UpstreamFailure' },
  })
  t.equal(await isSubscribed(user), false)

  await user.agent.com.atproto.server.activateAccount()
  t.has(await bySession('subscribe', user), { existing: false, published: true })
})

t.test("the repository's revisions order a user's actions, whatever our clocks say", async (t) => {
  const user = await reference.signUp()
  const { repo } = user.agent.com.atproto
  const clock = fakeClock(t)
  const start = clock.now
  const onReplica = (seconds) => clock.setSystemTime(start + 1000 * seconds)
  const hear = (changes, rev) =>
    app.database.writeExclusive((db) =>
      applySubscriptionRecordChanges(db, user.did, { put: [], remove: [], ...changes }, rev),
    )

  onReplica(+20)
  await bySession('subscribe', user)
  await bySession('unsubscribe', user)
  onReplica(-20)
  const record = { subject: community, createdAt: new Date().toISOString() }
  const { data } = await repo.createRecord({ repo: user.did, collection, record })
  const rkey = data.uri.split('/').at(-1)
  await hear({ put: [{ rkey, cid: data.cid, record, rev: data.commit.rev }] })
  t.equal(await isSubscribed(user), true, 'a record written after the unsubscribe counts')

  await bySession('unsubscribe', user)
  onReplica(+20)
  const own = (await bySession('subscribe', user)).uri.split('/').at(-1)
  const deleted = await repo.deleteRecord({ repo: user.did, collection, rkey: own })
  await hear({ remove: [own] }, deleted.data.commit.rev)
  t.equal(await isSubscribed(user), false, 'a delete after the subscribe ends it')
})
