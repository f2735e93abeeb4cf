import { CHECK_TIMING, probeEventStream, probeHandleResolver } from '#src/indexer/checks.js'
import { Report } from '#src/indexer/context.js'
import { classifyFailure } from '#src/indexer/failures.js'
import { createIsServerAPdsCheck } from '#src/indexer/sources/firehose.js'
import { INDEXER_TIMING } from '#src/indexer/timing.js'
import { Writer } from '#src/indexer/writer.js'
import { GuardedFetcher } from '#src/lib/http/guarded-fetch.js'
import { callXrpc } from '#src/lib/http/xrpc.js'
import { build } from '../helpers/build.js'
import { shorten } from '../helpers/clock.js'
import { eventually, freePort, Site, status } from '../helpers/loopback.js'
import t from '../helpers/tap.js'
import { plant } from './support/loads.js'
import { frame, subscription } from './support/repo.js'
import { Firehose, Jetstream, JetstreamV2 } from './support/sources.js'
import { following, newPath, profile, SELF, World } from './support/world.js'

const fetcher = new GuardedFetcher({ operatorUrls: [], allowPrivateNetwork: true })
const { fetch } = fetcher
t.teardown(() => fetcher.close())

t.test("each server's answers are sorted by what they mean", async (t) => {
  const site = await new Site().start(t)
  const ANSWERS = [
    [400, 'RepoNotFound', 'gone'],
    [400, 'RepoTakendown', 'gone'],
    [404, 'RepoNotFound', 'gone'],
    [400, 'RecordNotFound', 'gone'],
    [404, undefined, 'unsupported'],
    [501, 'MethodNotImplemented', 'unsupported'],
    [400, 'InvalidRequest', 'try-again'],
    [401, 'AuthMissing', 'try-again'],
    [403, undefined, 'try-again'],
    [500, 'InternalServerError', 'try-again'],
    [502, 'UpstreamFailure', 'try-again'],
  ]
  const classify = () => callXrpc(fetch, site.url, 'a.b.c').catch(classifyFailure)
  for (const [code, error, kind] of ANSWERS) {
    site.override = status(code, { error })
    t.has(await classify(), { kind, isThrottled: false }, `${code} ${error}`)
  }
  site.override = (request, response) => status(429)(request, response.setHeader('retry-after', 15))
  const { kind, isThrottled, waitMs } = await classify()
  t.strictSame([kind, isThrottled, waitMs > 10_000 && waitMs <= 15_000], ['try-again', true, true])
})

t.test('one refusal does not make a PDS pass for a relay', async (t) => {
  shorten(t, INDEXER_TIMING, { retryMs: 0 })
  const site = await new Site().start(t)
  const isPds = createIsServerAPdsCheck(fetch, site.url)
  site.override = status(403)
  t.equal(await isPds(), undefined)
  site.override = () => ({ availableUserDomains: [] })
  t.equal(await isPds(), true)
})

t.test('no single failed call ends a repair', async (t) => {
  const world = await following(t)
  const { source, network } = world
  const club = await world.community('club')
  const failOnce = (site, handler) => {
    site.override = (...call) => {
      site.override = undefined
      return handler(...call)
    }
  }
  const FAULTS = {
    'the directory has not heard of the DID yet': () => failOnce(network.plc, status(404)),
    'the PDS has not either': () => failOnce(network.pds, status(400, { error: 'RepoNotFound' })),
    'the PDS sends too much': () => {
      const [path, route] = [...network.pds.routes].find(([path]) => path.endsWith('getRecord'))
      const tooMuch = { padding: 'x'.repeat(3_000_000) }
      network.pds.routes.set(path, () => network.pds.routes.set(path, route) && tooMuch)
    },
  }
  for (const [index, [name, causeFault]] of Object.entries(FAULTS).entries()) {
    const unseen = world.account(`c-unseen${index}.other.test`)
    plant(unseen, SELF, profile('unseen'))
    const subscriber = world.account()
    await world.subscribe(subscriber, club)
    await world.resynced()
    causeFault()
    await world.subscribe(subscriber, unseen)
    await world.expectCount(t, unseen, 1, name)
  }

  world.listRepos()
  const list = source.methods.get('sync.listReposByCollection')
  for (const code of [400, 403, 404, 503]) {
    const before = await world.count(club)
    plant(world.account(), newPath(), subscription(club.did))
    const codes = [code]
    source.methods.set('sync.listReposByCollection', (query) => codes.pop() ?? list(query))
    await world.crawl()
    await world.expectCount(t, club, before + 1, `the relay's list answers ${code}`)
  }
})

t.test('no repair is dropped while a PDS has not said that it is one', async (t) => {
  const world = await new World().start(t)
  const { source } = world
  source.methods.set('server.describeServer', () => 503)
  await world.serve()
  const club = await world.community('club')
  const [arrival, listed] = [world.account(), world.account()]
  for (const account of [arrival, listed]) plant(account, newPath(), subscription(club.did))

  await source.emit({ kind: 'sync', did: arrival.did, blocks: { $bytes: '' } })
  await world.expectCount(t, club, 1, 'an account that has moved in')

  source.methods.set('sync.listRepos', (query) =>
    query.get('cursor') === 'a' ? { repos: [], cursor: 'b' } : { repos: [{ did: listed.did }] },
  )
  await eventually(async () => (await world.sql('select stage from repo_listings')).length > 0)
  await world.sql(`update repo_listings set stage = 'all', cursor = 'a', due_at = 0`)
  await world.expectCount(t, club, 2, 'the rest of a crawl that a restart cut short')
})

t.test('a fault of ours is logged even if the write succeeds when it is repeated', async (t) => {
  const { app } = await following(t)
  const logged = []
  const report = new Report({ error: ({ err }) => logged.push(err.message) })
  const { signal } = new AbortController()
  let runs = 0
  await new Writer({ database: app.database, report, signal }).enqueueDatabaseWrite(async () => {
    if (++runs === 1) throw new TypeError('a bug')
  })
  t.strictSame(logged, ['a bug'])
})

t.test('a subscriber who is stored only here, and deleted unseen, stops counting', async (t) => {
  const world = await following(t)
  const [club, leaver, service] = [await world.community('club'), world.account(), world.account()]
  await world.expectCount(t, club, 0)
  await world.server.ok('subscribe', leaver.user, { community: club.did })
  await world.server.ok('getSession', service.user)
  for (const { did } of [leaver, service]) world.repos.delete(did)
  await world.sql(`insert into rereads (did, owner, due_at, attempts, version)
    values ('${service.did}', 'stream', 0, 0, 0)`)
  await world.crawl()
  await world.expectCount(t, club, 0)
  t.equal(await world.server.outcome('getSession', service.user), 'ok', 'a service is not affected')

  const isErased = async () => !(await world.tablesWith(leaver)).includes('subscriptions')
  await world.sql('update inactive_accounts set since = 0')
  await world.crawl()
  t.notOk(await isErased(), 'a step of the clock alone erases nothing')
  await world.sql('update inactive_checks set attempts = 15, due_at = 0')
  await t.resolves(eventually(isErased), 'three days of checks do')
})

t.test('the log names the other setting if a source never opens its stream', async (t) => {
  const relay = await new Firehose().start(t)
  const { server } = await build(t, { JETSTREAM_URL: relay.url })
  const line = await eventually(() => server.logs.find(({ msg }) => /disconnected/.test(msg)))
  t.match(line.advice, /set FIREHOSE_URL/)
})

t.test("doctor's checks fail for a wrong but plausible address, with no database", async (t) => {
  shorten(t, CHECK_TIMING, { firstEventMs: 20_000 })
  const [relay, jetstream, v2] = await Promise.all(
    [Firehose, Jetstream, JetstreamV2].map((Source) => new Source().start(t)),
  )
  const event = { kind: 'identity', did: 'did:web:someone.test' }
  for (const source of [relay, jetstream, v2]) {
    source.onConnect = async (socket) => socket.send((await source.entriesOf(event))[0][1])
  }
  const [pds, closing, failing] = await Promise.all([1, 2, 3].map(() => new Firehose().start(t)))
  pds.methods.set('server.describeServer', () => ({ availableUserDomains: [] }))
  closing.onConnect = (socket) => socket.close()
  failing.onConnect = (socket) => socket.send(frame('#info', { name: 'Misconfigured' }))
  const website = await new Site().start(t)
  const websiteUrl = website.url.replace('http', 'ws')
  const nobody = `ws://127.0.0.1:${await freePort()}`
  const check = (network, warn) => probeEventStream({ config: { network }, fetch }, warn)

  t.match(await check({ firehoseUrl: relay.url }), /^the source answers$/)
  t.match(await check({ firehoseUrl: pds.url }), /only its own accounts/)
  t.match(await check({ jetstreamUrl: `${v2.url}/` }), /v2 endpoint/)
  t.match(await check({ jetstreamUrl: `${jetstream.url}/` }), /legacy endpoint/)
  for (const firehoseUrl of [jetstream.url, websiteUrl, nobody, closing.url, failing.url]) {
    await t.rejects(check({ firehoseUrl }), /Check FIREHOSE_URL/)
  }
  const relayStream = `${relay.url}/xrpc/com.atproto.sync.subscribeRepos`
  for (const jetstreamUrl of [`${relay.url}/`, relayStream, `${v2.url}/v2`, `${websiteUrl}/`]) {
    await t.rejects(check({ jetstreamUrl }), /Check JETSTREAM_URL.+set FIREHOSE_URL/)
  }
  CHECK_TIMING.firstEventMs = 20
  relay.onConnect = undefined
  const warnings = []
  await check({ firehoseUrl: relay.url }, (text) => warnings.push(text))
  t.match(warnings, [/sent no event/])

  const checkResolver = (handleResolverUrl) =>
    probeHandleResolver({ config: { network: { handleResolverUrl } }, fetch })
  const refuse = (message) => status(400, { error: 'InvalidRequest', message })
  website.override = refuse('Params must have the property "handle"')
  t.match(await checkResolver(website.url), /resolves handles/)
  const lacksMethod = refuse('No service configured for com.atproto.identity.resolveHandle')
  for (const answer of [status(404), status(401), () => ({ page: 'home' }), lacksMethod]) {
    website.override = answer
    await t.rejects(checkResolver(website.url), /Check HANDLE_RESOLVER_URL/)
  }
  await t.rejects(checkResolver(nobody.replace('ws', 'http')), /Check HANDLE_RESOLVER_URL/)
})
