import { INDEXER_TIMING } from '#src/indexer/timing.js'
import { BACK_OFF_TIMING } from '#src/lib/http/back-off.js'
import { shorten } from '../helpers/clock.js'
import { freePort, hang, queryOf, Site, status } from '../helpers/loopback.js'
import { cli, launch } from '../helpers/process.js'
import t from '../helpers/tap.js'
import { PROFILE, subscription } from './support/repo.js'
import { newPath, profile, SELF, World } from './support/world.js'

const LIST_RECORDS = '/xrpc/com.atproto.repo.listRecords'
const NO_STREAM = { FIREHOSE_URL: '' }

/** A community and its subscribers, of which the stream has said nothing. */
async function deployment(t, subscribers, env) {
  const world = await new World().start(t)
  await world.serve(env)
  const club = world.account('c-club.other.test')
  await club.commit({ [SELF]: profile('club') })
  const members = Array.from({ length: subscribers }, () => world.account())
  for (const member of members) await member.commit({ [newPath()]: subscription(club.did) })
  return { world, club, members }
}

const pageOf = (repos, query, size = 4) => {
  const from = Number(query.get('cursor'))
  const page = repos.slice(from, from + size).map(({ did }) => ({ did }))
  return { repos: page, cursor: page.length > 0 ? String(from + size) : undefined }
}

t.test('it reads what a relay lists, beside the live stream, and resumes', async (t) => {
  const { world, club, members } = await deployment(t, 10)
  const { pds } = world.network
  world.source.methods.set('sync.listReposByCollection', (query) =>
    pageOf(query.get('collection') === PROFILE ? [club] : members, query),
  )
  const last = members.at(-1)
  const listRecords = pds.routes.get(LIST_RECORDS)
  const isOf = (request, { did }) => queryOf(request).get('repo') === did
  pds.routes.set(LIST_RECORDS, (request, ...rest) =>
    isOf(request, last) ? hang() : listRecords(request, ...rest),
  )
  const first = launch(t, ['backfill'], world.env)
  await world.expectCount(t, club, 9, 'one slow account holds up no other', 30_000)
  await first.stop('SIGKILL')

  // The PDS answers with what it had before the account unsubscribed.
  pds.requests.length = 0
  pds.routes.set(LIST_RECORDS, async (request, ...rest) => {
    const answer = listRecords(request, ...rest)
    if (isOf(request, last) && last.records.size > 0) {
      await world.write(last, { [[...last.records.keys()][0]]: null })
      await world.caughtUp()
    }
    return answer
  })
  const { code, stdout } = await world.backfill()
  t.match({ code, stdout }, { code: 0, stdout: /^Resuming.*\nRead \d repositor/s })
  t.notOk(
    pds.requests.some((request) => isOf(request, members[0])),
    'the rest is not read again',
  )
  t.equal(await world.count(club), 9, 'an older read does not undo a newer event')
})

t.test("it lists a PDS's repositories, and keeps within the rate limit", async (t) => {
  const { world, club, members } = await deployment(t, 6, NO_STREAM)
  const { pds } = world.network
  const idle = world.account()
  world.source.methods.set('sync.listRepos', (query) => pageOf([idle, ...members], query))
  const window = { ends: 0, used: 0, over: 0 }
  pds.override = (request, response) => {
    if (Date.now() > window.ends) Object.assign(window, { ends: Date.now() + 900, used: 0 })
    if (++window.used > 20) window.over++
    response.setHeader('ratelimit-limit', 20).setHeader('ratelimit-reset', 1)
    response.setHeader('ratelimit-remaining', Math.max(0, 20 - window.used))
    return pds.routes.get(request.path)(request, response)
  }
  t.match(await world.backfill(), { code: 0, stdout: /Read 8 repositories/ })
  t.strictSame([await world.count(club), window.over], [6, 0])
  t.strictSame(await world.tablesWith(idle), [])
})

t.test('with Jetstream it lists the repositories of PDS_URL', async (t) => {
  const { world, club, members } = await deployment(t, 2, NO_STREAM)
  const { network, source } = world
  network.pds.routes.set('/xrpc/com.atproto.sync.listRepos', (request) =>
    pageOf(members, queryOf(request)),
  )
  const env = {
    ...world.env,
    ...NO_STREAM,
    JETSTREAM_URL: `${source.url}/subscribe`,
    PDS_URL: network.pds.url,
    ENCRYPTION_KEY: Buffer.alloc(32).toString('base64'),
  }
  t.match(await world.backfill([], env), { code: 0, stdout: /^Jetstream lists no.*Read 3 /s })
  t.equal(await world.count(club), 2)

  const elsewhere = world.account()
  await elsewhere.commit({ [newPath()]: subscription(club.did) })
  world.listRepos()
  const run = await cli(t, ['backfill', '--relay', source.origin], env)
  t.match(run, { code: 0, stdout: /^Read \d+ repositories/m }, "or those in a relay's list")
  t.equal(await world.count(club), 3)
  t.match(await world.backfill([], env, { relay: 'bsky.network' }), { stderr: /--relay must be/ })
})

t.test('named repositories need no stream', async (t) => {
  const { world, club, members } = await deployment(t, 2, NO_STREAM)
  const { pds } = world.network
  const [alice] = members
  for (let i = 0; i < 150; i++) await alice.store(newPath(), subscription(i < 149 ? 'x' : club.did))
  pds.override = (...call) => {
    pds.override = undefined
    call[1].setHeader('retry-after', 1)
    return status(429)(...call)
  }
  const env = { ...world.env, ...NO_STREAM }
  t.match(await world.backfill([alice.did], env), {
    code: 0,
    stdout: /Read 2 repositories.\nSkipped as invalid_record: 149\n$/,
  })
  t.equal(await world.count(club), 1)
  t.equal((await world.sql('select rkey from subscription_records')).length, 2, 'both pages')

  const refusals = [await world.backfill([], env), await world.backfill(['a.test'], env)]
  t.match(refusals, [
    { code: 1, stderr: /give the DIDs to read, or set FIREHOSE_URL/ },
    { code: 1, stderr: /"a.test" is not a did:plc/ },
  ])
})

t.test('one that cannot be read is named, and left for the server', async (t) => {
  const { world, members } = await deployment(t, 1, NO_STREAM)
  const [{ did }] = members
  world.network.pds.override = status(500)
  const run = await world.backfill([did])
  t.equal(run.code, 1)
  t.match(run.stdout, new RegExp(`${did} could not be read: .+sync.getRepoStatus answered 500`))
  t.same(await world.sql('select did, owner from rereads'), [{ did, owner: 'stream' }])
})

t.test('at a relay, it turns to listRepos only if there is no other list', async (t) => {
  const { world, club, members } = await deployment(t, 1, NO_STREAM)
  const { methods } = world.source
  let listed = 0
  methods.set('sync.listRepos', (query) => ++listed && pageOf(members, query))
  const refusals = [400, 401, 403, 500]
  methods.set('sync.listReposByCollection', () => refusals.pop() ?? 400)
  const refused = await world.backfill()
  t.match(refused, { code: 1, stderr: /cannot be listed: .+ answered 400/ })
  t.equal(listed, 0)

  for (const answer of [405, 410, { padding: 'x'.repeat(1_100_000) }]) {
    methods.set('sync.listReposByCollection', () => answer)
    t.match(await world.backfill(), { code: 1, stderr: /cannot be listed/ })
  }
  t.equal(listed, 0, 'nor after another refusal, or a page that is too large')

  for (const code of [404, 501]) {
    methods.set('sync.listReposByCollection', () => code)
    t.match(await world.backfill(), { code: 0, stdout: /whole network.*Read /s })
  }
  t.equal(await world.count(club), 1)

  methods.set('sync.listReposByCollection', () => 400)
  world.beAPds()
  listed = 0
  t.has(await world.backfill(), { code: 0 }, 'a PDS says so with 400')
  t.equal(listed, 2)
})

t.test("a stranger's dead did:web does not fail the run", async (t) => {
  const { world, club, members } = await deployment(t, 1, NO_STREAM)
  const dead = async () => `did:web:localhost%3A${await freePort()}`
  const [listed, named] = [await dead(), await dead()]
  await members[0].commit({ [newPath()]: subscription(named) })
  world.source.methods.set('sync.listReposByCollection', (query) =>
    pageOf([{ did: listed }, ...members], query),
  )
  const { code, stdout } = await world.backfill()
  t.equal(code, 0)
  for (const did of [listed, named]) t.match(stdout, `${did} could not be read`)
  t.equal(await world.count(club), 1)
})

t.test('it waits for as long as a 429 asks, and that uses up no attempt', async (t) => {
  for (const name of ['directory', 'PDS', 'relay']) {
    await t.test(name, async (t) => {
      const { world, club } = await deployment(t, 1, NO_STREAM)
      // The directory's one pause outlasts all four attempts. The others pause more than four times.
      const [pauses, maxRetryAfterMs] = name === 'directory' ? [1, 800] : [10, 20]
      shorten(t, BACK_OFF_TIMING, { maxRetryAfterMs })
      world.listRepos()
      let refusals = 0
      const { plc, pds } = world.network
      const site = { directory: plc, PDS: pds }[name]
      if (site) {
        site.override = (request, response) => {
          if (++refusals === pauses) site.override = undefined
          return status(429)(request, response.setHeader('retry-after', 15))
        }
      } else {
        const list = world.source.methods.get('sync.listReposByCollection')
        const throttledList = (query) => (++refusals <= 5 ? 429 : list(query))
        world.source.methods.set('sync.listReposByCollection', throttledList)
      }
      t.has(await world.backfill(), { code: 0 })
      t.equal(await world.count(club), 1)
    })
  }
})

t.test('it gives up on a server that does nothing but ask it to wait', async (t) => {
  const { world, members } = await deployment(t, 1, NO_STREAM)
  shorten(t, INDEXER_TIMING, { maxThrottledMs: 100 })
  world.network.pds.override = status(429)
  t.match(await world.backfill([members[0].did]), { code: 1, stdout: /could not be read/ })
})

t.test('it also gives up on such a PDS when that serves its own did:web', async (t) => {
  const { world } = await deployment(t, 0, NO_STREAM)
  shorten(t, INDEXER_TIMING, { maxThrottledMs: 100 })
  const site = await new Site().start(t)
  const { port } = new URL(site.url)
  const did = `did:web:localhost%3A${port}`
  const serviceEndpoint = `http://localhost:${port}`
  const service = [{ id: '#atproto_pds', type: 'AtprotoPersonalDataServer', serviceEndpoint }]
  site.routes.set('/.well-known/did.json', { id: did, service })
  site.routes.set('/xrpc/com.atproto.sync.getRepoStatus', status(429))
  t.match(await world.backfill([did]), { code: 1, stdout: /could not be read: .*(429|wait|rate)/ })
})
