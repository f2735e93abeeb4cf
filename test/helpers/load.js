import { setTimeout as sleep } from 'node:timers/promises'
import { nsidOf } from './client.js'
import { now, respell } from './keys.js'
import { eventually } from './loopback.js'

const USERS = 12
/** These users never pause, so some call is always under way. The others pause, to save time later. */
const BUSY_USERS = 2
const PAUSE_MS = 40
const MAX_STEPS = 2000
const COMMUNITIES = ['one', 'two', 'three']

const reference = (name) => `!${name}@coves.test`

async function forEachInBatches(items, job, size = 24) {
  for (let start = 0; start < items.length; start += size) {
    await Promise.all(items.slice(start, start + size).map(job))
  }
}

/** Users who create, subscribe and unsubscribe at once, and remember what was acknowledged. */
export class WriteLoad {
  acknowledged = []
  /** Statuses, and `lost` for a call that got no answer. */
  outcomes = new Set()
  /** Per user: community → subscribed. Absent when the last call's effect is unknown. */
  #expected = new Map()
  #stopped = false

  /** The users are spread over the servers. */
  async start(t, network, ...servers) {
    for (const name of COMMUNITIES) await this.#call(servers[0], network.user(), 'create', { name })
    this.running = Promise.all(
      Array.from({ length: USERS }, (_, index) =>
        this.#run(network.user(), servers[index % servers.length], index),
      ),
    )
    t.teardown(() => this.stop())
    await this.progress()
    return this
  }

  /** Waits until more writes have been acknowledged. */
  async progress(writes = 60) {
    const goal = this.acknowledged.length + writes
    await eventually(() => this.acknowledged.length >= goal, 30_000)
  }

  async stop() {
    this.#stopped = true
    await this.running
  }

  /** `server` is one from `build`, on the same stores. */
  async verify(t, server) {
    await this.stop()
    const lost = []
    for (const name of COMMUNITIES) {
      const input = { community: reference(name) }
      let subscribers = 0
      for (const [user, expected] of this.#expected) {
        const { subscribed } = (await server.ok('get', user, input)).viewer
        if (subscribed) subscribers++
        if (expected.get(name) === !subscribed) lost.push(`${user.did} in ${name}`)
      }
      const { subscriberCount } = await server.ok('get', undefined, input)
      t.equal(subscriberCount, subscribers, 'the count is exact')
    }
    const creates = this.acknowledged.filter(({ method }) => method === 'create')
    await forEachInBatches(creates, async ({ input }) => {
      const { status } = await server.call('get', undefined, { community: reference(input.name) })
      if (status !== 200) lost.push(input.name)
    })
    t.strictSame(lost, [], 'no acknowledged write is lost')

    const replays = new Set()
    await forEachInBatches(this.acknowledged, async ({ method, token, input }) => {
      const calls = [token, respell(token)].map((text) => server.outcome(method, text, input))
      for (const outcome of await Promise.all(calls)) replays.add(outcome)
    })
    t.strictSame([...replays], ['replayed'], 'used tokens stay used, in either spelling')
  }

  async #run(user, server, index) {
    const expected = new Map()
    this.#expected.set(user, expected)
    for (let step = 0; step < MAX_STEPS && !this.#stopped; step++) {
      if (index >= BUSY_USERS) await sleep(PAUSE_MS)
      const name = COMMUNITIES[(index + step) % (COMMUNITIES.length + 1)]
      if (!name) {
        await this.#call(server, user, 'create', { name: `made-${index}-${step}` })
        continue
      }
      const wanted = !expected.get(name)
      const method = wanted ? 'subscribe' : 'unsubscribe'
      expected.delete(name)
      if (await this.#call(server, user, method, { community: reference(name) })) {
        expected.set(name, wanted)
      }
    }
  }

  async #call(server, user, method, input) {
    const token = user.service(nsidOf(method), { exp: now() + 600 })
    const { status } = await server.call(method, token, input).catch((error) => {
      if (!/^(ECONN|EPIPE)/.test(error.code)) throw error
      return { status: 'lost' }
    })
    this.outcomes.add(status)
    if (status === 200) this.acknowledged.push({ method, token, input })
    else await sleep(50)
    return status === 200
  }
}
