// Random account lives, through a faulty stream. Set SEED and STEPS for other or longer runs.
import { hash } from 'node:crypto'
import { setTimeout as sleep } from 'node:timers/promises'
import { eventually, status } from '../helpers/loopback.js'
import { sized } from '../helpers/size.js'
import t from '../helpers/tap.js'
import { SUBSCRIPTION, subscription } from './support/repo.js'
import { SOURCES } from './support/sources.js'
import { newPath, profile, SELF, World } from './support/world.js'

const { SEED = 20261224, STEPS = sized(160, 400) } = process.env
const [CLUBS, WRITERS, HOLDERS] = [6, 12, 4]

class Model {
  #draws = 0
  /** Events that have happened, and that the stream has yet to send. */
  #backlog = []
  #sent = []
  #stalledFor = 0
  #failingFor = 0
  /** `user club` for each subscription held here, and the paths that an unsubscribe has ended. */
  #held = new Set()
  #ended = new Set()
  /** Each blocked DID or PDS URL, with the function that lifts its block. */
  #blocks = new Map()

  constructor(world, hosts, seed) {
    Object.assign(this, { world, hosts, seed })
  }

  below(count) {
    return hash('sha256', `${this.seed} ${this.#draws++}`, 'buffer').readUInt32BE() % count
  }

  pick(list) {
    return list[this.below(list.length)]
  }

  /** Each account's first event arrives: Jetstream has no list in which to find the others. */
  async begin() {
    const { world } = this
    this.clubs = []
    for (let n = 0; n < CLUBS; n++) this.clubs.push(await world.community(`club-${n}`))
    this.writers = Array.from({ length: WRITERS }, () => world.account())
    this.holders = Array.from({ length: HOLDERS }, () => world.account())
    for (const writer of this.writers) await world.subscribe(writer, this.pick(this.clubs))
    await world.resynced()
    for (const { user } of this.holders) await this.#call('subscribe', user, this.clubs[0])
  }

  async step() {
    const pick = (list) => this.pick(list)
    const anyone = () => pick([...this.clubs, ...this.writers, ...this.holders])
    const STEPS_BY_WEIGHT = [
      [14, () => this.#write(pick(this.writers), newPath(), subscription(pick(this.clubs).did))],
      [8, () => this.#deleteRecord(pick(this.writers))],
      [4, () => this.#write(anyone(), `app.bsky.feed.post/${this.#draws}`, { text: 'Hello' })],
      [8, () => this.#edit(pick(this.clubs))],
      [8, () => this.#call('subscribe', pick(this.holders).user, pick(this.clubs))],
      [
        6,
        () =>
          this.#call(
            'unsubscribe',
            pick([...this.holders, ...this.writers]).user,
            pick(this.clubs),
          ),
      ],
      [3, () => this.#setStatus(anyone(), pick(['deactivated', 'takendown']))],
      [12, () => this.#setStatus(anyone(), undefined)],
      [4, () => this.#move(anyone())],
      [4, () => this.#tell(anyone(), pick(['throttled', 'takendown', 'deactivated', 'deleted']))],
      [1, () => this.below(2) && this.#deleteAccount(anyone())],
      [2, () => this.#failLookups()],
      [1, () => this.#flood(this.writers[0])],
      [2, () => this.#slowDown(pick(this.hosts))],
      [3, () => this.#toggleBlock(pick([...this.clubs.slice(-1), ...this.writers.slice(-3)]).did)],
      [2, () => this.#toggleBlock(this.hosts[1].url)],
      [1, () => (this.#stalledFor = 15)],
      [1, () => this.world.source.drop()],
      [1, () => this.world.restart()],
    ]
    await pick(STEPS_BY_WEIGHT.flatMap(([weight, step]) => Array(weight).fill(step)))()
    if (--this.#failingFor === 0) this.#healLookups()
    if (--this.#stalledFor <= 0) await this.#deliver()
    await sleep(3)
  }

  /** Ends the faults, and runs the weekly resync. */
  async settle() {
    const { world } = this
    this.#healLookups()
    while (this.#backlog.length > 0) await this.#deliver()
    // A repeat takes the cursor back, so the last frame must be a new one.
    await world.write(world.account(), { [newPath()]: subscription('nobody') })
    await world.caughtUp(30_000)
    await eventually(() => world.applyBlocks(), 30_000)
    await world.queueCrawl(30_000)
    // A DID that has gone is asked about for a week, so the queue need not empty.
    await eventually(async () => {
      await world.hastenResyncs(5)
      return (await world.sql('select did from rereads where attempts < 5')).length === 0
    }, 30_000)
  }

  /** For each community: undefined if it should be hidden, or else what it should show. */
  expected() {
    return this.clubs.map((club) => {
      const record = club.records.get(SELF)?.value
      if (!this.#counts(club) || record?.visibility !== 'public') return undefined
      const subscribers = [...this.writers, ...this.holders].filter(
        (account) =>
          this.#counts(account) &&
          (this.#held.has(`${account.did} ${club.did}`) ||
            pathsOf(account, club).some((path) => !this.#ended.has(path))),
      )
      const dids = subscribers.map(({ did }) => this.#describe(did)).sort()
      return { description: record.description || undefined, count: dids.length, dids }
    })
  }

  async actual() {
    const views = []
    for (const club of this.clubs) {
      const view = await this.world.view(club)
      const rows = await this.world.sql(`select subscriber from subscriptions
        join communities on id = community_id where did = '${club.did}' and active = 1
        and subscriber not in (select did from inactive_accounts)`)
      const dids = rows.map(({ subscriber }) => this.#describe(subscriber)).sort()
      views.push(view && { description: view.description, count: view.subscriberCount, dids })
    }
    return views
  }

  async #write(repo, path, record) {
    if (isActive(repo)) this.#backlog.push(await repo.commit({ [path]: record }))
  }

  /** Names an account by its role and state, so that a failure can be understood. */
  #describe(did) {
    const account = this.world.repos.get(did)
    const role = this.writers.includes(account) ? 'writers' : 'holders'
    const host = this.hosts.indexOf(account.user.pds)
    return `${role}[${this[role].indexOf(account)}] on host ${host}, ${statusOf(account) ?? 'active'}`
  }

  #counts(account) {
    const isBlocked = this.#blocks.has(account.did) || this.#blocks.has(account.user.pds.url)
    return isActive(account) && !isBlocked
  }

  /** Makes more changes at once than an account's share of the backlog. The last commit leaves few. */
  async #flood(repo) {
    if (!isActive(repo)) return
    const paths = Array.from({ length: 110 }, newPath)
    const writes = paths.map((path) => [path, subscription(this.pick(this.clubs).did)])
    const deletes = paths.slice(2).map((path) => [path, null])
    for (const each of [writes, deletes]) {
      this.#backlog.push(await repo.commit(Object.fromEntries(each)))
    }
  }

  #slowDown(pds) {
    pds.override = async (request, response) => {
      await sleep(150)
      return pds.routes.get(request.path)(request, response)
    }
    this.#failingFor = 20
  }

  async #toggleBlock(subject) {
    const lift = this.#blocks.get(subject)
    if (lift) await lift()
    if (!this.#blocks.delete(subject)) this.#blocks.set(subject, await this.world.block(subject))
  }

  #deleteRecord(repo) {
    const paths = pathsOf(repo)
    return paths.length > 0 && this.#write(repo, this.pick(paths), null)
  }

  #edit(club) {
    if (club.records.has(SELF) && this.below(8) === 0) return this.#write(club, SELF, null)
    const visibility = this.below(6) === 0 ? 'private' : 'public'
    const fields = { visibility, description: `Edit ${this.#draws}` }
    return this.#write(club, SELF, profile(`club-${this.clubs.indexOf(club)}`, fields))
  }

  /** What the server has agreed to must outlive every fault. */
  async #call(method, user, club) {
    const { status } = await this.world.server.call(method, user, { community: club.did })
    if (status !== 200) return
    this.#held[method === 'subscribe' ? 'add' : 'delete'](`${user.did} ${club.did}`)
    for (const path of pathsOf(this.world.repos.get(user.did), club)) this.#ended.add(path)
  }

  #setStatus(account, status) {
    if (statusOf(account) === 'deleted' || statusOf(account) === status) return
    if (status) account.user.deactivate(status)
    else account.user.activate()
    this.#tell(account, status)
  }

  #tell({ did }, status) {
    this.#backlog.push({ kind: 'account', did, active: !status, status })
  }

  #move(account) {
    if (!isActive(account)) return
    const other = this.hosts.find((pds) => pds !== account.user.pds)
    this.world.move(account, other)
    this.#backlog.push({ kind: 'identity', did: account.did })
    this.#tell(account, undefined)
    this.#tell(account, 'deactivated')
  }

  #deleteAccount(account) {
    this.#setStatus(account, 'deleted')
    if (this.below(2)) this.world.tombstone(account)
  }

  #failLookups() {
    const { network, resolver } = this.world
    const [site, code] = this.pick([
      ...[500, 404].map((code) => [network.plc, code]),
      ...this.hosts.map((pds) => [pds, 500]),
      ...[500, 400].map((code) => [resolver, code]),
    ])
    site.override = status(code)
    this.#failingFor = 10
  }

  #healLookups() {
    const { network, resolver } = this.world
    for (const site of [network.plc, resolver, ...this.hosts]) site.override = undefined
  }

  /** One in eight events is dropped, one repeated, and one left to be overtaken. */
  async #deliver() {
    const { source } = this.world
    for (const event of this.#backlog.splice(0)) {
      const fate = this.below(8)
      if (fate === 0) this.#backlog.push(event)
      else if (fate !== 1) this.#sent.push(...(await source.emit(event)))
      if (fate === 2) source.send(this.pick(this.#sent))
    }
  }
}

const statusOf = ({ did, user }) => user.pds.inactive.get(did)
const isActive = (account) => !statusOf(account)
const pathsOf = ({ records }, club) =>
  [...records]
    .filter(
      ([path, { value }]) => path.startsWith(SUBSCRIPTION) && (!club || value.subject === club.did),
    )
    .map(([path]) => path)

for (const Source of SOURCES) {
  t.test(`${Source.name}: the index is the PDSes' state plus what is held here`, async (t) => {
    const world = await new World().start(t, Source)
    world.listRepos()
    await world.serve()
    const hosts = [world.network.pds, await world.anotherPds()]
    const model = new Model(world, hosts, `${SEED} ${Source.name}`)
    await model.begin()
    for (const round of [1, 2]) {
      for (let step = 0; step < STEPS / 2; step++) await model.step()
      await model.settle()
      t.strictSame(await model.actual(), model.expected(), `round ${round} of seed ${SEED}`)
    }
  })
}
