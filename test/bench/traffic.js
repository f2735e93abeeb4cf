import { Client, nsidOf } from '../helpers/client.js'
import { query } from '../helpers/databases.js'
import { now } from '../helpers/keys.js'
import { Network } from '../helpers/network.js'
import { httpRequest } from './load.js'
import { race, times } from './race.js'
import { CLI, ENGINES, isChosen, printTable, startServer, withRig } from './rig.js'
import { accessToken, bearer, population, settings } from './workloads.js'

const COMMUNITIES = 500
const VIEWERS = 200
const SUBSCRIPTIONS_EACH = 5
const WRITES_A_SECOND = 100
const SUBSCRIBERS = 8192
const LIST = `/xrpc/${nsidOf('list')}`

async function seed(client, creator, viewers) {
  const token = accessToken(creator)
  for (let n = 0; n < COMMUNITIES; n++) {
    const fields = {
      displayName: `Community ${n}`,
      description: `A place to talk about subject ${n}, and all that goes with it.`,
    }
    await client.ok('create', token, { name: `bench${n}`, ...fields })
  }
  // Among the first hundred, so that about half of each viewer's are on the first page.
  for (const [index, viewer] of viewers.entries()) {
    for (let n = 0; n < SUBSCRIPTIONS_EACH; n++) {
      await client.ok('subscribe', viewer, { community: `bench${(index * 7 + n * 23) % 100}` })
    }
  }
}

/** Runs a round while users subscribe and unsubscribe. */
function amidWrites(client, writers) {
  const tokens = writers.map((user) => accessToken(user))
  const latest = []
  let turn = 0
  return async (round) => {
    const startedAt = performance.now()
    const writes = []
    const timer = setInterval(() => {
      while (writes.length < ((performance.now() - startedAt) * WRITES_A_SECOND) / 1000) {
        const method = Math.floor(turn / tokens.length) % 2 ? 'unsubscribe' : 'subscribe'
        const index = turn++ % tokens.length
        const write = () => client.ok(method, tokens[index], { community: 'bench0' })
        latest[index] = latest[index]?.then(write) ?? write()
        writes.push(latest[index])
      }
    }, 1000 / WRITES_A_SECOND)
    const rate = await round().finally(() => clearInterval(timer))
    await Promise.all(writes)
    return rate
  }
}

/** Each request is a user's first subscription to the community, with a new service token. */
function newSubscribers(client, creator, users) {
  const nsid = nsidOf('subscribe')
  let round = 0
  return async () => {
    const names = Array.from({ length: 8 }, (_, n) => `popular${round}-${n}`)
    round++
    for (const name of names) await client.ok('create', creator, { name })
    return (n) => {
      const body = JSON.stringify({
        community: `!${names[Math.floor(n / users.length)]}@coves.test`,
      })
      return httpRequest(`/xrpc/${nsid}`, bearer(users[n % users.length].service(nsid)), body)
    }
  }
}

await withRig(async (t) => {
  const network = await new Network().start(t)
  const env = settings(network)
  const [creator, ...viewers] = population(network, 1 + VIEWERS)
  const ours = []
  for (const [engine, emptyDatabase] of Object.entries(ENGINES)) {
    const DATABASE_URL = await emptyDatabase(t)
    const server = await startServer(t, CLI, { ...env, DATABASE_URL })
    const client = new Client(t, server.url)
    await seed(client, creator, viewers)
    // Autovacuum would do this too, but not at a known moment.
    if (engine === 'PostgreSQL') await query(DATABASE_URL, 'analyze communities, subscriptions')
    ours.push({ server, client, beside: amidWrites(client, population(network, 100)) })
  }

  if (isChosen('list')) {
    const readers = {
      Anonymous: [{}],
      'Signed in': viewers.map((user) => bearer(accessToken(user, { exp: now() + 3600 }))),
    }
    const rows = []
    for (const [who, headers] of Object.entries(readers)) {
      const SAME_AS = JSON.stringify({ url: ours[0].server.url + LIST, headers: headers[0] })
      const bare = await startServer(t, 'bare.js', { SAME_AS })
      const requests = headers.map((each) => httpRequest(LIST, each))
      const workload = () => (n) => requests[n % requests.length]
      const [theirs, ...rates] = await race([
        { server: bare, workload },
        ...ours.map(({ server }) => ({ server, workload })),
        ...ours.map(({ server, beside }) => ({ server, workload, beside })),
      ])
      for (const title of [who, `${who}, ${WRITES_A_SECOND} writes a second`]) {
        rows.push([
          title,
          theirs,
          ...rates.splice(0, ours.length).flatMap((rate) => [rate, times(rate / theirs)]),
        ])
      }
    }
    printTable(
      ['`list`', 'bare Fastify, req/s', ...Object.keys(ENGINES).flatMap((name) => [name, 'ratio'])],
      rows,
    )
  }

  if (isChosen('subscribe')) {
    const users = population(network, SUBSCRIBERS)
    const rates = await race(
      ours.map(({ server, client }) => ({
        server,
        workload: newSubscribers(client, creator, users),
        warmUp: SUBSCRIBERS,
      })),
    )
    const rows = Object.keys(ENGINES).map((name, index) => [name, rates[index]])
    printTable(['`subscribe`, to one community', 'req/s'], rows)
  }
})
