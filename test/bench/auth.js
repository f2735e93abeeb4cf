import { Client } from '../helpers/client.js'
import { Network } from '../helpers/network.js'
import { median, send } from './load.js'
import { CLI, printTable, scoped, startServer, withRig } from './rig.js'
import * as work from './workloads.js'

const ROUNDS = 11
const ROUND_SECONDS = 1
const USERS = 1024
const chosen = process.argv.slice(2)

/** Warms each [server, workload, users] up, then lets them take turns, so that drift hits all alike. */
async function race(entrants) {
  const round = async ([server, workload], count) => {
    const pairs = Math.ceil(count / (2 * work.CONNECTIONS))
    const make = await workload(server)
    const requests = Array.from({ length: pairs * 2 * work.CONNECTIONS }, (_, n) => make(n))
    return send(server.port, requests, work.CONNECTIONS)
  }
  const rates = []
  for (const entrant of entrants) {
    const cold = await round(entrant, entrant[2] ?? 2 * USERS)
    rates.push([await round(entrant, cold * 3 * ROUND_SECONDS)])
  }
  for (let i = 0; i < ROUNDS; i++) {
    for (const [index, entrant] of entrants.entries()) {
      rates[index].push(await round(entrant, rates[index].at(-1) * ROUND_SECONDS))
    }
  }
  return rates.map(([_warm, ...measured]) => median(measured))
}

await withRig(async (t) => {
  const network = await new Network().start(t)
  const env = {
    APPVIEW_PUBLIC_URL: work.PUBLIC_URL,
    INSTANCE_DID: network.audience,
    INSTANCE_DOMAIN: 'coves.test',
    PLC_DIRECTORY_URL: network.plc.url,
    AUTH_ALLOW_PRIVATE_NETWORK: 'true',
    RATE_LIMIT_READS: 1e9,
    RATE_LIMIT_WRITES: 1e9,
    RATE_LIMIT_CREATES: 1e9,
    LOG_LEVEL: 'warn',
  }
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
    service: ['new ES256K service token', service, { reference: 15 }],
    oauth: ['reused ES256 OAuth token', work.reusedOAuthTokens, { jose: 3.5, none: 0.7 }],
    dpop: ['new DPoP proof', work.freshProofs, { oauth4webapi: 2 }],
    writes: ['subscribe and unsubscribe', work.subscriptions, { reference: 5 }, service],
  }
  const rows = []
  for (const [name, [title, workloadOf, goals, peersWorkloadOf]] of Object.entries(contests)) {
    if (chosen.length > 0 && !chosen.includes(name)) continue
    await scoped(async (t) => {
      const workload = workloadOf(users)
      const entrants = [
        [await ours(t, 'warn'), workload],
        [await ours(t, 'info'), workload],
      ]
      for (const PEER of Object.keys(goals)) {
        const peer = await startServer(t, 'peer.js', { ...env, PEER, ISSUER: network.pds.url })
        entrants.push([peer, peersWorkloadOf?.(users) ?? workload])
      }
      const [warn, info, ...peers] = await race(entrants)
      for (const [index, [peer, goal]] of Object.entries(goals).entries()) {
        rows.push([
          title,
          warn,
          info,
          peer,
          peers[index],
          `${(warn / peers[index]).toFixed(2)}×`,
          `${goal}×`,
        ])
      }
    })
  }
  printTable(['work', 'req/s at warn', 'at info', 'peer', "peer's req/s", 'ratio', 'goal'], rows)

  if (chosen.length > 0 && !chosen.includes('scale')) return
  const starts = []
  for (let i = 0; i < ROUNDS; i++)
    starts.push((await scoped((t) => startServer(t, CLI, env))).readyMs)
  console.log(`Ready in ${Math.round(median(starts))} ms\n`)

  const entrants = []
  for (const size of [1000, 10_000, 100_000]) {
    const server = await startServer(t, CLI, env)
    entrants.push([server, service(work.population(network, size)), size])
  }
  const rates = await race(entrants)
  printTable(
    ['active DIDs', 'req/s', 'peak memory, MB'],
    entrants.map(([server, , size], i) => [size, rates[i], server.peakMegabytes()]),
  )
})
