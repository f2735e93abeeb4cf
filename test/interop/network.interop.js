import t from 'tap'
import { probeEventStream, probeHandleResolver } from '../../dist/src/indexer/checks.js'
import { GuardedFetcher } from '../../dist/src/lib/http/guarded-fetch.js'
import { query } from '../helpers/databases.js'
import { imageInput, png } from '../helpers/images.js'
import { eventually } from '../helpers/loopback.js'
import { cli } from '../helpers/process.js'
import { PROFILE, SUBSCRIPTION, subscription } from '../indexer/support/repo.js'
import { profile } from '../indexer/support/world.js'
import { pdsSettings, startAppView } from './support/appview.js'
import { oauthLogin } from './support/oauth.js'
import { Reference } from './support/reference.js'

const reference = await new Reference().start(t)
const { api, asAdmin } = reference
const stream = {
  FIREHOSE_URL: reference.url.replace('http', 'ws'),
  HANDLE_RESOLVER_URL: reference.url,
}
const home = await startAppView(t, reference, { ...stream, ...pdsSettings(reference) })

async function view({ server }, community) {
  const { status, body } = await server.call('get', undefined, { community })
  return status === 200 ? body : undefined
}
const counts = (instance, community, count, ms) =>
  eventually(async () => (await view(instance, community))?.subscriberCount === count, ms)

async function write({ agent, did }, collection, record, rkey) {
  const { data } = await agent.com.atproto.repo.createRecord({
    repo: did,
    collection,
    rkey,
    record,
  })
  return data.uri
}
const subscribe = (user, community) => write(user, SUBSCRIPTION, subscription(community))
const remove = ({ agent, did }, uri) =>
  agent.com.atproto.repo.deleteRecord({
    repo: did,
    collection: SUBSCRIPTION,
    rkey: uri.split('/').at(-1),
  })

/** A community as the Go AppView makes one. */
async function foreignCommunity(name) {
  const account = await reference.signUp(`c-${name}`)
  await write(account, PROFILE, profile(name), 'self')
  return account
}

t.test("an OAuth client's own record is a subscription", async (t) => {
  const [{ did: club }, user] = [await foreignCommunity('oauth'), await reference.signUp()]
  const { agent } = await oauthLogin(t, reference, user, `atproto repo:${SUBSCRIPTION}`)
  const uri = await subscribe({ agent, did: user.did }, club)
  await counts(home, club, 1)
  t.has(await home.server.ok('get', user.token, { community: club }), {
    hostedBy: 'did:web:coves.test',
    viewer: { subscribed: true, subscriptionUri: uri },
  })
  await remove({ agent, did: user.did }, uri)
  await t.resolves(counts(home, club, 0))
})

t.test(
  "two instances see each other's communities, and their own writes change nothing",
  async (t) => {
    const away = await startAppView(t, reference, { ...stream, ...pdsSettings(reference) })
    const user = await reference.signUp()
    for (const [name, from, to] of [
      ['north', home, away],
      ['south', away, home],
    ]) {
      const avatar = png(7)
      const input = { name, ...imageInput('avatar', avatar) }
      const { did: community } = await from.server.ok('create', user.token, input)
      await from.server.ok('update', user.token, { communityDid: community, description: 'Hello' })
      await from.server.ok('subscribe', user.token, { community })
      const made = await view(from, community)
      await counts(to, community, 1)
      const seen = await eventually(async () => {
        const seen = await view(to, community)
        return seen.description && seen
      })
      t.has(seen, { name, handle: made.handle, description: 'Hello', createdBy: user.did })
      t.same(Buffer.from(await (await fetch(seen.avatar)).arrayBuffer()), avatar)
      t.strictSame(await view(from, community), made)
      t.equal((await to.server.call('delete', user.token, { community })).status, 403)

      await from.server.ok('delete', user.token, { community })
      await t.resolves(counts(to, community, undefined))
    }
  },
)

t.test('a takedown, a deactivation, a new handle and a deletion', async (t) => {
  const [club, user] = [await foreignCommunity('events'), await reference.signUp()]
  await subscribe(user, club.did)
  await counts(home, club.did, 1)
  const { server, serviceToken } = home
  // Made beforehand, as by someone who knew what was coming.
  const token = await serviceToken(user, 'getSession')
  await server.ok('getSession', token)
  const answers = (status) =>
    eventually(async () => (await server.call('getSession', token)).status === status)
  const takedown = (applied) =>
    api.admin.updateSubjectStatus(
      {
        subject: { $type: 'com.atproto.admin.defs#repoRef', did: user.did },
        takedown: { applied },
      },
      asAdmin,
    )

  await takedown(true)
  await t.resolves(Promise.all([answers(401), counts(home, club.did, 0)]), 'taken down')
  await takedown(false)
  await t.resolves(Promise.all([answers(200), counts(home, club.did, 1)]), 'and back')

  const { server: own, identity } = club.agent.com.atproto
  await own.deactivateAccount({})
  await t.resolves(counts(home, club.did, undefined), 'a deactivated community is hidden')
  await own.activateAccount()
  await t.resolves(counts(home, club.did, 1))
  await identity.updateHandle({ handle: 'c-renamed.coves.test' })
  await t.resolves(counts(home, 'c-renamed.coves.test', 1))

  await api.admin.deleteAccount({ did: user.did }, asAdmin)
  await t.resolves(Promise.all([answers(401), counts(home, club.did, 0)]), 'deleted')
  const rows = `select rkey from subscription_records where subscriber = '${user.did}'`
  await eventually(async () => (await query(home.env.DATABASE_URL, rows)).length === 0)
})

t.test('after kill -9 in mid-stream another replica takes over, and loses nothing', async (t) => {
  const first = await startAppView(t, reference, stream)
  const second = await startAppView(t, reference, {
    ...stream,
    DATABASE_URL: first.env.DATABASE_URL,
  })
  const { did: club } = await foreignCommunity('killed')
  const users = []
  for (let i = 0; i < 6; i++) users.push(await reference.signUp())

  let killedAt
  const killing = counts(second, club, 1).then(() => {
    killedAt = performance.now()
    return first.run.stop('SIGKILL')
  })
  // Each user ends with one record, after many that come and go on both sides of the kill.
  const kept = []
  for (const [index, user] of users.entries()) {
    kept.push(await subscribe(user, club))
    for (let i = 0; i < 5; i++) await remove(user, await subscribe(user, club))
    if (index === 0) await killing
  }
  await counts(second, club, users.length, 20_000)
  t.ok(performance.now() - killedAt < 10_000)
  const rkeys = async () =>
    (
      await query(first.env.DATABASE_URL, 'select rkey from subscription_records order by rkey')
    ).map(({ rkey }) => rkey)
  await eventually(async () => (await rkeys()).length === kept.length)
  t.strictSame(
    await rkeys(),
    kept.map((uri) => uri.split('/').at(-1)),
  )
})

t.test('backfill brings in what was written before', async (t) => {
  const late = await startAppView(t, reference, stream)
  const list = async ({ server }) => {
    const { communities } = await server.ok('list', undefined, { sort: 'alphabetical' })
    return communities.map(({ handle, subscriberCount }) => [handle, subscriberCount])
  }
  t.strictSame(await list(late), [])
  t.match(await cli(t, ['backfill'], late.env), { code: 0, stdout: /^Read \d+ repositories/m })
  t.strictSame(await list(late), [
    ['c-killed.coves.test', 6],
    ['c-oauth.coves.test', 0],
    ['c-renamed.coves.test', 0],
  ])
  t.strictSame(await list(home), await list(late), 'as the stream had it')
})

t.test("doctor's checks pass for the PDS, and fail for the directory in its place", async (t) => {
  const plcUrl = home.env.PLC_DIRECTORY_URL
  const fetcher = new GuardedFetcher({ operatorUrls: [reference.url, plcUrl] })
  t.teardown(() => fetcher.close())
  const run = (check, network) => check({ config: { network }, fetch: fetcher.fetch })
  t.match(await run(probeEventStream, { firehoseUrl: stream.FIREHOSE_URL }), /it is a PDS/)
  t.match(await run(probeHandleResolver, { handleResolverUrl: reference.url }), /resolves handles/)
  await t.rejects(
    run(probeEventStream, { jetstreamUrl: `${stream.FIREHOSE_URL}/` }),
    /JETSTREAM_URL/,
  )
  await t.rejects(
    run(probeEventStream, { firehoseUrl: plcUrl.replace('http', 'ws') }),
    /FIREHOSE_URL/,
  )
  await t.rejects(run(probeHandleResolver, { handleResolverUrl: plcUrl }), /HANDLE_RESOLVER_URL/)
})
