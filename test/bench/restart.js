// How soon a new process serves, and what its first callers wait.
import { setTimeout as sleep } from 'node:timers/promises'
import { Client, GET_SESSION } from '../helpers/client.js'
import { Network } from '../helpers/network.js'
import { sqliteUrl } from '../helpers/stores.js'
import { median } from './load.js'
import { ROUNDS, times } from './race.js'
import { CLI, ENGINES, isChosen, printTable, scoped, startServer, withRig } from './rig.js'
import * as work from './workloads.js'

const USERS = 50
const DIRECTORY_DELAY_MS = 80

/** The servers take turns. Each one's first start, which makes its tables, is not counted. */
async function start(t, network) {
  const servers = [['Bare Fastify', 'bare.js', {}]]
  for (const [name, emptyDatabase] of Object.entries(ENGINES)) {
    const env = { ...work.settings(network), DATABASE_URL: await emptyDatabase(t) }
    servers.push([`This server, on ${name}`, CLI, env])
  }
  const starts = servers.map(() => [])
  for (let round = 0; round <= ROUNDS; round++) {
    for (const [index, [, script, env]] of servers.entries()) {
      starts[index].push((await scoped((t) => startServer(t, script, env))).readyMs)
    }
  }
  const medians = starts.map((each) => median(each.slice(1)))
  printTable(
    ['start to first `/health`', 'ms', 'ratio'],
    servers.map(([name], index) => [name, medians[index], times(medians[index] / medians[0])]),
  )
}

async function restart(t, network) {
  const { plc } = network
  const users = work.population(network, USERS)
  const env = { ...work.settings(network), DATABASE_URL: sqliteUrl(t) }
  plc.override = ({ path }) => sleep(DIRECTORY_DELAY_MS).then(plc.routes.get(path))

  /** Each user calls once, one after another. */
  async function round(title, client) {
    const lookups = plc.requests.length
    const waits = []
    for (const user of users) {
      const headers = work.bearer(user.service(GET_SESSION))
      const startedAt = performance.now()
      const { status } = await client.send(`/xrpc/${GET_SESSION}`, { headers })
      waits.push(performance.now() - startedAt)
      if (status !== 200) throw new Error(`getSession answered ${status}`)
    }
    return [title, median(waits).toFixed(2), plc.requests.length - lookups]
  }

  const rows = []
  for (const titles of [['Never seen before'], ['First after a restart', 'Warm']]) {
    await scoped(async (t) => {
      const client = new Client(t, (await startServer(t, CLI, env)).url)
      for (const title of titles) rows.push(await round(title, client))
    })
  }
  printTable(["a user's call", 'median, ms', 'directory lookups'], rows)
}

await withRig(async (t) => {
  const network = await new Network().start(t)
  if (isChosen('start')) await start(t, network)
  if (isChosen('restart')) await restart(t, network)
})
