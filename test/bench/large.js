// How long other callers wait while a community with very many subscribers is changed.
import assert from 'node:assert/strict'
import { setTimeout as sleep } from 'node:timers/promises'
import { Client } from '../helpers/client.js'
import { addSubscribers, countOf } from '../helpers/crowd.js'
import { Network } from '../helpers/network.js'
import { cli } from '../helpers/process.js'
import { postgresUrl, sqliteUrl, TEST_DATABASE_URL } from '../helpers/stores.js'
import { CLI, printTable, scoped, startServer, withRig } from './rig.js'
import { accessToken, population, settings } from './workloads.js'

const SUBSCRIBERS = 100_000
const PAUSE_MS = 5
const AT_LEAST_MS = 500

/** The longest call of any of these callers, who each call over and over until `job` is done. */
async function longestWait(callers, job) {
  let longest = 0
  let isDone = false
  const calling = callers.map(async (call) => {
    while (!isDone) {
      const startedAt = performance.now()
      await call()
      longest = Math.max(longest, performance.now() - startedAt)
      await sleep(PAUSE_MS)
    }
  })
  await Promise.all([job(), sleep(AT_LEAST_MS)]).finally(() => {
    isDone = true
  })
  await Promise.all(calling)
  return longest
}

/** Each change's name, the longest wait of another caller, and the time until all its work is done. */
async function measure(t, network, DATABASE_URL) {
  const env = { ...settings(network), DATABASE_URL }
  const client = new Client(t, (await startServer(t, CLI, env)).url)
  const [creator, writer] = population(network, 2).map((user) => accessToken(user))
  const { did: community } = await client.ok('create', creator, { name: 'large' })
  await client.ok('create', creator, { name: 'small' })
  await addSubscribers(DATABASE_URL, community, SUBSCRIBERS)

  let turn = 0
  const others = [
    () => client.ok('list'),
    () => client.ok(turn++ % 2 ? 'unsubscribe' : 'subscribe', writer, { community: 'small' }),
  ]
  const update = (fields) => async () => {
    await client.ok('update', creator, { community, ...fields })
    assert.equal((await client.ok('get', creator, { community })).subscriberCount, SUBSCRIBERS)
  }
  const command = (verb) => async () =>
    assert.equal((await cli(t, ['community', verb, community], env)).code, 0)
  const changes = {
    'nothing, for comparison': () => {},
    edit: update({ description: 'Public' }),
    'make private': update({ visibility: 'private' }),
    'edit while private': update({ description: 'Private' }),
    'make public': update({ visibility: 'public' }),
    takedown: command('takedown'),
    restore: command('restore'),
    delete: () => client.ok('delete', creator, { community }),
  }

  await longestWait(others, () => {})
  const results = []
  for (const [name, change] of Object.entries(changes)) {
    let tookMs
    const waitMs = await longestWait(others, async () => {
      const startedAt = performance.now()
      await change()
      const unfinished = 'communities where purge_at is not null'
      while (await countOf(DATABASE_URL, unfinished)) await sleep(250)
      tookMs = performance.now() - startedAt
    })
    results.push([name, waitMs, tookMs])
  }
  assert.equal(await countOf(DATABASE_URL, 'subscription_records'), 0)
  return results
}

await withRig(async (t) => {
  const network = await new Network().start(t)
  const engines = { SQLite: sqliteUrl, ...(TEST_DATABASE_URL && { PostgreSQL: postgresUrl }) }
  if (!TEST_DATABASE_URL) console.log('Set TEST_DATABASE_URL to measure PostgreSQL too.\n')
  const columns = []
  for (const emptyDatabase of Object.values(engines)) {
    columns.push(await scoped(async (t) => measure(t, network, await emptyDatabase(t))))
  }
  printTable(
    [
      `with ${SUBSCRIBERS.toLocaleString('en')} subscribers`,
      ...Object.keys(engines).flatMap((name) => [`${name}: longest other call, ms`, 'done in, ms']),
    ],
    columns[0].map(([name], row) => [name, ...columns.flatMap((each) => each[row].slice(1))]),
  )
})
