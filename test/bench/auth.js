import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { tally } from '../helpers/auth.js'
import { Client } from '../helpers/client.js'
import { Network } from '../helpers/network.js'
import { scratchFolder } from '../helpers/stores.js'
import { race, times } from './race.js'
import { CLI, isChosen, printTable, scoped, startServer, withRig } from './rig.js'
import * as work from './workloads.js'

const USERS = 1024
const PEERS = {
  atcute: '`@atcute/xrpc-server`',
  reference: '`@atproto/xrpc-server`',
  'fast-jwt': '`fast-jwt` and its cache',
  jose: '`jose`',
  oauth4webapi: '`oauth4webapi`',
  none: 'no auth',
}

await withRig(async (t) => {
  const network = await new Network().start(t)
  const env = work.settings(network)
  const users = work.population(network, USERS)

  async function ours(t, LOG_LEVEL) {
    const server = await startServer(t, CLI, { ...env, LOG_LEVEL })
    const client = new Client(t, server.url)
    for (let n = 0; n < work.COMMUNITIES; n++)
      await client.ok('create', users[0], { name: `bench${n}` })
    return server
  }

  const service = work.freshServiceTokens
  const contests = {
    service: ['A new ES256K service token', service, ['atcute', 'reference']],
    oauth: ['A reused ES256 OAuth token', work.reusedOAuthTokens, ['fast-jwt', 'jose', 'none']],
    dpop: ['A new DPoP proof', work.freshProofs, ['oauth4webapi']],
    writes: ['`subscribe` and `unsubscribe`', work.subscriptions, ['reference'], service],
  }
  const rows = []
  for (const [name, [title, workloadOf, peers, peersWorkloadOf]] of Object.entries(contests)) {
    if (!isChosen(name)) continue
    await scoped(async (t) => {
      const workload = workloadOf(users)
      const entrants = [
        { server: await ours(t, 'warn'), workload },
        { server: await ours(t, 'info'), workload },
      ]
      for (const PEER of peers) {
        const peer = await startServer(t, 'peer.js', { ...env, PEER, ISSUER: network.pds.url })
        entrants.push({ server: peer, workload: peersWorkloadOf?.(users) ?? workload })
      }
      const [warn, info, ...theirs] = await race(entrants)
      for (const [index, rate] of theirs.entries()) {
        const own = index === 0 ? [title, warn, info] : ['', '', '']
        rows.push([...own, PEERS[peers[index]], rate, times(warn / rate)])
      }
    })
  }
  if (rows.length > 0)
    printTable(['work', 'req/s', 'at `info`', 'Fastify with', 'its req/s', 'ratio'], rows)

  if (isChosen('profile')) {
    const folder = scratchFolder(t)
    const flags = ['--cpu-prof', `--cpu-prof-dir=${folder}`, '--cpu-prof-name=server.json']
    await scoped(async (t) => {
      const server = await startServer(t, CLI, env, flags)
      await race([{ server, workload: service(users), warmUp: 30_000 }])
    })
    printTable(['function', 'share of busy time'], sharesIn(join(folder, 'server.json')))
  }

  if (!isChosen('scale')) return
  const entrants = []
  const sizes = [1000, 10_000, 100_000]
  for (const size of sizes) {
    const server = await startServer(t, CLI, env)
    // Enough for the compiler to have settled in the small ones too.
    const warmUp = Math.max(size, 20_000)
    entrants.push({ server, workload: service(work.population(network, size)), warmUp })
  }
  const rates = await race(entrants)
  printTable(
    ['active DIDs', 'req/s', 'peak memory, MB'],
    entrants.map(({ server }, i) => [sizes[i], rates[i], server.peakMegabytes()]),
  )
})

/** The functions that took the most time in the last third of a profile, when all was warm. */
function sharesIn(file, count = Number(process.env.BENCH_FUNCTIONS ?? 4)) {
  const { nodes, samples } = JSON.parse(readFileSync(file))
  const names = new Map(
    nodes.map(({ id, callFrame }) => [
      id,
      callFrame.functionName || `${callFrame.url.split('/').at(-1)}:${callFrame.lineNumber + 1}`,
    ]),
  )
  const busy = samples.map((id) => names.get(id)).filter((name) => name !== '(idle)')
  const warm = busy.slice((busy.length * 2) / 3)
  return Object.entries(tally(warm))
    .sort(([, a], [, b]) => b - a)
    .slice(0, count)
    .map(([name, hits]) => [`\`${name}\``, `${((100 * hits) / warm.length).toFixed(1)}%`])
}
