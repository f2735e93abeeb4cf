// How honest events and API calls fare while three things happen at once: one account sends 30
// commits of 200 subscriptions, one commit names 40 accounts on a PDS that takes 4 s a call, and one
// subscription names the first of ten accounts that each have 2,000 subscriptions of their own.
import { setTimeout as sleep } from 'node:timers/promises'
import { Client } from '../helpers/client.js'
import { eventually } from '../helpers/loopback.js'
import {
  createChain,
  createHeavyAccount,
  createSlowHost,
  hasExactRecords,
  subscribeToAll,
} from '../indexer/support/loads.js'
import { subscription } from '../indexer/support/repo.js'
import { newPath, World } from '../indexer/support/world.js'
import { CLI, ENGINES, printTable, scoped, startServer, withRig } from './rig.js'

const COMMUNITIES = 200
const HEAVY_COMMITS = 30
const SLOW = { accounts: 40, callMs: 4000 }
const RUN_MS = 6000
/** The heavy account sends one commit in this time, so that many are applied and not just resynced. */
const HEAVY_EVERY_MS = 100
const GIVE_UP_MS = 30_000

/** Runs `job` again and again until `isOver`, and returns how long each run took. */
async function timeRuns(isOver, job) {
  const times = []
  while (!isOver()) {
    const startedAt = performance.now()
    await job()
    times.push(performance.now() - startedAt)
    await sleep(20)
  }
  return times
}

async function measure(t, createDatabase) {
  const world = await new World().start(t)
  const env = { DATABASE_URL: await createDatabase(t), REDIS_URL: '', LOG_LEVEL: 'warn' }
  world.env = { ...world.env, ...env }
  const server = await startServer(t, CLI, world.env)
  const client = new Client(t, server.url)
  world.server = client
  const { source } = world
  await eventually(() => source.sockets.clients.size === 1, GIVE_UP_MS)

  const communities = []
  for (let n = 0; n < COMMUNITIES; n++) communities.push(await world.community(`bench${n}`))
  const [subscribed, synced] = [await world.community('events'), await world.community('syncs')]
  const syncer = world.account()
  await world.subscribe(syncer, synced)
  const heavy = await createHeavyAccount(world, communities, HEAVY_COMMITS)
  const slow = await createSlowHost(world, SLOW.accounts, () =>
    sleep(SLOW.callMs, 0, { ref: false }),
  )
  const chain = await createChain(world, 2000)
  await world.caughtUp(GIVE_UP_MS)

  const waitForCount = (community, count) =>
    eventually(async () => (await world.count(community)) === count, GIVE_UP_MS)
  let subscribers = 0
  async function subscribeHonestly() {
    await world.subscribe(world.account(), subscribed)
    await waitForCount(subscribed, ++subscribers)
  }
  async function syncHonestly() {
    const [path] = syncer.records.keys()
    await syncer.commit(path ? { [path]: null } : { [newPath()]: subscription(synced.did) })
    await source.emit({ kind: 'sync', did: syncer.did, blocks: { $bytes: '' } })
    await waitForCount(synced, path ? 0 : 1)
  }
  const caller = world.account().user.oauth()
  const community = communities[0].did
  let [calls, failedCalls] = [0, 0]
  async function callApi() {
    const [method, input] = [
      ['create', { name: `made${calls}` }],
      ['subscribe', { community }],
      ['list', {}],
      ['unsubscribe', { community }],
    ][calls++ % 4]
    const { status, body } = await client.call(method, caller, input)
    if (status === 200) return
    failedCalls++
    console.error(`${method} answered ${status}: ${body.message}`)
  }
  // The first call of each kind loads code, which is not what is measured.
  for (let n = 0; n < 4; n++) await callApi()
  await Promise.all([subscribeHonestly(), syncHonestly()])

  let isOver = false
  const probes = [subscribeHonestly, syncHonestly, callApi].map((job) =>
    timeRuns(() => isOver, job),
  )
  const leastTime = sleep(RUN_MS)
  await world.write(world.account(), subscribeToAll(slow.accounts))
  await world.subscribe(world.account(), chain.accounts[0])
  for (const [index, commit] of heavy.commits.entries()) {
    await source.emit(commit)
    // The first half come all at once.
    if (index >= HEAVY_COMMITS / 2) await sleep(HEAVY_EVERY_MS)
  }
  const sentAt = performance.now()
  await eventually(() => sleep(200).then(() => hasExactRecords(world, heavy.account)), GIVE_UP_MS)
  const heavyMs = performance.now() - sentAt
  await leastTime
  isOver = true
  const [eventMs, syncMs, callMs] = (await Promise.all(probes)).map((times) => Math.max(...times))

  const chainDids = chain.accounts.map(({ did }) => `'${did}'`)
  const chainRows = await world.sql(
    `select rkey from subscription_records where subscriber in (${chainDids})`,
  )
  const memory = server.peakMegabytes()
  return [eventMs, syncMs, callMs, `${failedCalls} of ${calls}`, heavyMs, chainRows.length, memory]
}

await withRig(async () => {
  const columns = []
  for (const createDatabase of Object.values(ENGINES)) {
    columns.push(await scoped((t) => measure(t, createDatabase)))
  }
  const ROWS = [
    ['slowest honest event, ms', 2000],
    ['slowest honest #sync, ms', 2000],
    ['slowest API call, ms', 250],
    ['failed API calls', 0],
    ["until the heavy account's records are right, ms", ''],
    ["records stored from the subject's chain", 0],
    ['peak memory, MB', 300],
  ]
  printTable(
    ['beside a heavy account and a slow host', ...Object.keys(ENGINES), 'goal, at most'],
    ROWS.map(([name, goal], row) => [name, ...columns.map((column) => column[row]), goal]),
  )
})
