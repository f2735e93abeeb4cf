import { TID } from '@atproto/common-web'
import { loadConfig } from 'coves-appview'
import { STALENESS_TIMING } from '#src/auth/identity/caller-resolver.js'
import { runBackfillCommand } from '#src/commands/backfill.js'
import { SqlRevocationStore } from '#src/database/auth-store/revocations.js'
import { TABLES } from '#src/database/schema.js'
import { applyBlocklistToAccounts } from '#src/indexer/blocks.js'
import { INDEXER_TIMING } from '#src/indexer/timing.js'
import { LOOKUP_TIMING } from '#src/lib/cache/lookup-deadline.js'
import { OperatorError } from '#src/lib/errors.js'
import { BACK_OFF_TIMING } from '#src/lib/http/back-off.js'
import { GuardedFetcher } from '#src/lib/http/guarded-fetch.js'
import { build, settings } from '../../helpers/build.js'
import { Client, GET_SESSION } from '../../helpers/client.js'
import { shorten } from '../../helpers/clock.js'
import { recordCodes } from '../../helpers/codes.js'
import { query } from '../../helpers/databases.js'
import { eventually, freePort, queryOf, Site, status } from '../../helpers/loopback.js'
import { Network, Pds, randomDid } from '../../helpers/network.js'
import { PROFILE, Repo, SUBSCRIPTION, subscription } from './repo.js'
import { Firehose } from './sources.js'

export const SELF = `${PROFILE}/self`
export const newPath = () => `${SUBSCRIPTION}/${TID.nextStr()}`

const CLOSED = { error: 'InvalidRequest' }

/** A profile as the Go AppView writes it. */
export const profile = (name, fields) => ({
  $type: PROFILE,
  name,
  visibility: 'public',
  hostedBy: 'did:web:other.test',
  createdBy: 'did:plc:uuuuuuuuuuuuuuuuuuuuuuuu',
  createdAt: '2026-01-05T01:30:00-08:00',
  federation: { allowExternalDiscovery: true },
  displayName: '',
  description: '',
  ...fields,
})

/** Shortens the polls and the waits between tries. Deadlines stay, so a slow machine misses none. */
function shortenWaits(t) {
  const polls = { heartbeatMs: 40, pollMs: 20, blocksEveryMs: 200 }
  shorten(t, INDEXER_TIMING, { ...polls, reconnectMs: 20, retryMs: 40 })
  shorten(t, LOOKUP_TIMING, { failureMemoryMs: 40 })
  shorten(t, BACK_OFF_TIMING, { firstPauseMs: 40, maxPauseMs: 200 })
  shorten(t, STALENESS_TIMING, { maxMs: 100 })
}

/** The test network, with repositories on its PDS, a handle resolver and a stream. */
export class World {
  /** DID → Repo. */
  repos = new Map()
  /** Handle → DID. */
  handles = new Map()

  async start(t, Source = Firehose, sourceOptions = {}) {
    this.t = t
    shortenWaits(t)
    this.network = await new Network().start(t)
    this.source = await new Source().start(t, sourceOptions)
    this.resolver = await new Site().start(t)
    this.resolver.routes.set('/xrpc/com.atproto.identity.resolveHandle', (request, response) => {
      const did = this.handles.get(queryOf(request).get('handle'))
      return did ? { did } : status(400, { error: 'HandleNotFound' })(request, response)
    })
    this.serveRepos(this.network.pds)
    const own = { ...this.source.env, HANDLE_RESOLVER_URL: this.resolver.url }
    this.env = await settings(t, this.network, own)
    return this
  }

  serveRepos(pds) {
    const route = (method, answer) =>
      pds.routes.set(`/xrpc/com.atproto.${method}`, (request, response) => {
        const params = Object.fromEntries(queryOf(request))
        const did = params.did ?? params.repo
        const [repo, state] = [this.repos.get(did), pds.inactive.get(did)]
        const isGone = !repo || state === 'deleted'
        const body = isGone ? { error: 'RepoNotFound' } : answer(repo, params, state)
        return body.error ? status(400, body)(request, response) : body
      })
    route('sync.getRepoStatus', ({ did, rev }, _, status) => ({
      did,
      active: !status,
      status,
      rev,
    }))
    route('repo.getRecord', ({ records }, _, status) =>
      status ? CLOSED : (records.get(SELF) ?? { error: 'RecordNotFound' }),
    )
    route('repo.listRecords', ({ did, records }, { collection, limit, cursor = '' }, status) => {
      if (status) return CLOSED
      const paths = [...records.keys()].filter(
        (path) => path.startsWith(collection) && path > cursor,
      )
      const page = paths.sort().slice(0, Number(limit))
      return {
        records: page.map((path) => ({ uri: `at://${did}/${path}`, ...records.get(path) })),
        cursor: page.at(-1),
      }
    })
    return pds
  }

  /** Has the source list every repository that has records of a collection. */
  listRepos() {
    this.source.methods.set('sync.listReposByCollection', (query) => {
      const has = (path) => path.startsWith(query.get('collection'))
      const repos = [...this.repos.values()].filter(({ records }) => [...records.keys()].some(has))
      return { repos: repos.map(({ did }) => ({ did })) }
    })
  }

  /** Makes the source describe itself as a PDS. */
  beAPds() {
    this.source.methods.set('server.describeServer', () => ({ availableUserDomains: [] }))
  }

  async anotherPds() {
    return this.serveRepos(await new Pds().start(this.t))
  }

  /** Changes the document, and tells no one. */
  move({ user }, pds) {
    user.deactivate()
    user.pds = pds
    user.activate()
  }

  tombstone({ did }) {
    this.network.plc.routes.delete(`/${did}`)
    this.network.plc.routes.set(`/${did}/log/last`, { type: 'plc_tombstone' })
  }

  /** Starts a replica. The first becomes `this.server`. */
  async serve(env) {
    const port = await freePort()
    const all = { ...this.env, METRICS_PORT: String(port), ...env }
    const { app, server } = await build(this.t, all, { network: this.network })
    const metrics = new Client(this.t, `http://127.0.0.1:${port}`)
    /** `name` follows `coves_stream_`. */
    const metric = async (name) => {
      const lines = String((await metrics.send('/metrics')).body).split('\n')
      return Number(
        lines.find((line) => line.startsWith(`coves_stream_${name} `))?.split(' ')[1] ?? 0,
      )
    }
    const replica = { app, server, metric }
    if (!this.app) Object.assign(this, replica)
    return replica
  }

  async restart(whileDown, env) {
    await this.app.close()
    this.app = undefined
    await whileDown?.()
    return this.serve(env)
  }

  account(handle, template) {
    const user = this.network.user()
    const repo = new Repo(user, template)
    this.repos.set(user.did, repo)
    this.network.plc.routes.set(`/${user.did}`, () => ({
      ...user.document,
      alsoKnownAs: repo.handle ? [`at://${repo.handle}`] : [],
    }))
    if (handle) this.rename(repo, handle)
    return repo
  }

  rename(repo, handle) {
    repo.handle = handle
    this.handles.set(handle, repo.did)
  }

  async write(repo, writes, options) {
    return this.source.emit(await repo.commit(writes, options))
  }

  /** A community of another host. */
  async community(name, fields) {
    const repo = this.account(`c-${name.toLowerCase()}.other.test`)
    await this.write(repo, { [SELF]: profile(name, fields) })
    return repo
  }

  /** Returns the record's path. */
  async subscribe(repo, { did }) {
    const path = newPath()
    await this.write(repo, { [path]: subscription(did) })
    return path
  }

  /** Changes the account at its PDS, and tells the stream. No status means active. */
  setStatus({ user, did }, status) {
    if (status) user.deactivate(status)
    else user.activate()
    return this.source.emit({ kind: 'account', did, active: !status, status })
  }

  /** Runs the command in this process. The result is what running it as a program would give. */
  async backfill(dids = [], env = {}, options = {}) {
    const { log } = console
    let stdout = ''
    console.log = (line) => {
      stdout += `${line}\n`
    }
    try {
      const isComplete = await runBackfillCommand(
        loadConfig({ ...this.env, ...env }),
        dids,
        options,
      )
      return { code: isComplete ? 0 : 1, stdout }
    } catch (error) {
      if (!(error instanceof OperatorError)) throw error
      return { code: 1, stdout, stderr: error.message }
    } finally {
      console.log = log
    }
  }

  /** Blocks a DID or a URL as `revoke block` does. Returns the function that lifts the block. */
  async block(subject) {
    const getStore = () => new SqlRevocationStore(this.app.database)
    const { id } = await getStore().blockDidOrServer(subject)
    await this.applyBlocks()
    return async () => {
      await getStore().deleteRevocation(id)
      await this.applyBlocks()
    }
  }

  async applyBlocks() {
    const fetcher = new GuardedFetcher({ operatorUrls: [], allowPrivateNetwork: true })
    const context = { config: loadConfig(this.env), database: this.app.database }
    return applyBlocklistToAccounts({ ...context, fetch: fetcher.fetch }).finally(() =>
      fetcher.close(),
    )
  }

  /** Holds back the indexer's transactions until the returned function is called. */
  holdWrites() {
    const { database } = this.app
    const { writeExclusive } = database
    let release
    const released = new Promise((resolve) => {
      release = resolve
    })
    database.writeExclusive = (job) => released.then(() => writeExclusive(job))
    return release
  }

  /** Sends Jetstream events that each delete a record of another account. */
  sendCrowd(count) {
    const ops = [{ action: 'delete', path: newPath() }]
    for (let n = 0; n < count; n++) {
      const event = { kind: 'commit', did: randomDid(), rev: TID.nextStr(), ops, writes: {} }
      this.source.send(this.source.entriesOf(event)[0][1])
    }
  }

  sql(text) {
    return query(this.env.DATABASE_URL, text)
  }

  async cursor() {
    return Number((await this.sql('select position from stream_state'))[0].position)
  }

  /** Waits until all that the stream has sent is committed. */
  caughtUp(ms) {
    const { position = 0 } = this.source
    // Until its first event, a numbered Jetstream's cursor is a time.
    const isPast = (cursor) => cursor >= position && (!position || cursor < position + 1e14)
    return eventually(async () => isPast(await this.cursor()), ms)
  }

  /** Makes resyncs due now. It takes the writers' lock, since it could otherwise deadlock with them. */
  hastenResyncs(maxAttempts = 100) {
    const lock = this.env.DATABASE_URL.startsWith('sqlite:')
      ? ''
      : 'select from change_counter for update;'
    return this.sql(
      `${lock} update rereads set due_at = 0 where due_at > 0 and attempts < ${maxAttempts}`,
    )
  }

  /** Waits for the resync queue to empty, with no pause before a retry. */
  async resynced(ms) {
    await this.caughtUp(ms)
    await eventually(async () => {
      await this.hastenResyncs()
      return (await this.sql('select did from rereads')).length === 0
    }, ms)
  }

  /** Runs the weekly crawl now, and waits until it has queued all its accounts. */
  async queueCrawl(ms) {
    const isScheduled = async () => {
      const [crawl] = await this.sql('select due_at from repo_listings')
      return Number(crawl?.due_at) > Date.now()
    }
    await eventually(isScheduled, ms)
    await this.sql('update repo_listings set due_at = 0')
    await eventually(isScheduled, ms)
  }

  /** Runs the weekly crawl now, to its end. */
  async crawl() {
    await this.queueCrawl()
    await this.resynced()
  }

  /** How often the account's repository has been read. */
  reads({ did, user }) {
    const isRead = ({ url }) => /getRecord/.test(url) && decodeURIComponent(url).includes(did)
    return user.pds.requests.filter(isRead).length
  }

  hasLogged(pattern) {
    return this.server.logs.some(({ msg, detail }) => pattern.test(`${msg}: ${detail}`))
  }

  /** An account that has signed in, and that subscribes to a community of its own. */
  async member(name) {
    const [club, account] = [await this.community(name), this.account()]
    await this.subscribe(account, club)
    const token = account.user.oauth()
    await this.server.ok(GET_SESSION, token)
    await eventually(async () => (await this.count(club)) === 1)
    return { club, account, token }
  }

  /** The community as anyone sees it, or undefined. */
  async view({ did }) {
    const { status, body } = await this.server.call('get', undefined, { community: did })
    return status === 200 ? body : undefined
  }

  async count(community) {
    return (await this.view(community))?.subscriberCount
  }

  /** Waits for a count. Undefined waits for the community to be gone. */
  async expectCount(t, community, count, message, ms) {
    let found = 'no answer'
    await eventually(async () => {
      found = await this.count(community)
      return found === count
    }, ms).catch(() => {})
    t.equal(found, count, message)
  }

  async skipped(reason) {
    const count = await this.metric(`skipped_total{reason="${reason}"}`)
    if (count > 0) recordCodes({ reason })
    return count
  }

  /** The tables that hold this DID anywhere. */
  async tablesWith({ did }) {
    const found = []
    for (const table of Object.keys(TABLES)) {
      const rows = await this.sql(`select * from ${table}`)
      if (rows.some((row) => Object.values(row).join().includes(did))) found.push(table)
    }
    return found
  }
}

export async function following(t, ...options) {
  const world = await new World().start(t, ...options)
  await world.serve()
  return world
}
