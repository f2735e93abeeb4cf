import { setTimeout as sleep } from 'node:timers/promises'
import { Client, GET_SESSION } from '../helpers/client.js'
import { Network } from '../helpers/network.js'
import { databaseUrl } from '../helpers/stores.js'
import { median } from './load.js'
import { CLI, printTable, scoped, startServer, withRig } from './rig.js'
import * as work from './workloads.js'

const USERS = 200
const DIRECTORY_DELAY_MS = 80

await withRig(async (t) => {
  const network = await new Network().start(t)
  const { plc } = network
  const users = work.population(network, USERS)
  const env = { ...work.settings(network), DATABASE_URL: await databaseUrl(t) }
  plc.override = ({ path }) => sleep(DIRECTORY_DELAY_MS).then(plc.routes.get(path))

  /** Each user calls once, one after another. */
  async function round(title, client) {
    const lookups = plc.requests.length
    const times = []
    for (const user of users) {
      const headers = work.bearer(user.service(GET_SESSION))
      const startedAt = performance.now()
      const { status } = await client.send(`/xrpc/${GET_SESSION}`, { headers })
      times.push(performance.now() - startedAt)
      if (status !== 200) throw new Error(`getSession answered ${status}`)
    }
    return { title, ms: median(times), lookups: plc.requests.length - lookups }
  }

  const rounds = []
  for (const titles of [['never seen'], ['first after a restart', 'warm']]) {
    await scoped(async (t) => {
      const client = new Client(t, (await startServer(t, CLI, env)).url)
      for (const title of titles) rounds.push(await round(title, client))
    })
  }
  const warm = rounds.at(-1).ms
  console.log(`${USERS} users, with the directory ${DIRECTORY_DELAY_MS} ms away\n`)
  printTable(
    ["a user's call", 'median, ms', 'of the warm time', 'directory lookups'],
    rounds.map(({ title, ms, lookups }) => [
      title,
      ms.toFixed(2),
      `${(ms / warm).toFixed(1)}×`,
      lookups,
    ]),
  )
})
