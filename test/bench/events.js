// CPU per event on a flood of signed commits, of which one in a hundred is a new subscription.
import { readFileSync } from 'node:fs'
import { setTimeout as sleep } from 'node:timers/promises'
import { TID } from '@atproto/common-web'
import { eventually } from '../helpers/loopback.js'
import { sqliteUrl } from '../helpers/stores.js'
import { commitBody, frame, subscription } from '../indexer/support/repo.js'
import { Firehose } from '../indexer/support/sources.js'
import { newPath, World } from '../indexer/support/world.js'
import { median } from './load.js'
import { CLI, printTable, startServer, withRig } from './rig.js'

const ROUND = Number(process.argv[2] ?? 100_000)
const ROUNDS = { ours: 10, peer: 3 }
const ONE_IN = 100
const ACCOUNTS = 500
const COMMUNITIES = 20
const RECORDS_PER_REPOSITORY = 2000
/** From here a seq takes four bytes, so each frame's can be written in place. */
const FIRST_SEQ = 1_000_000
const SEQ_FIELD = Buffer.from('cseq\x1a', 'latin1')

const like = ({ did }) => ({
  [`app.bsky.feed.like/${TID.nextStr()}`]: {
    $type: 'app.bsky.feed.like',
    subject: { uri: `at://${did}/app.bsky.feed.post/${TID.nextStr()}`, cid: 'b'.repeat(59) },
    createdAt: new Date().toISOString(),
  },
})

async function frameOf(repo, writes) {
  const body = await commitBody(await repo.commit(writes))
  return frame('#commit', { ...body, seq: FIRST_SEQ, time: new Date().toISOString() })
}

function usage({ pid }) {
  const fields = readFileSync(`/proc/${pid}/stat`, 'utf8').split(' ')
  const rss = /VmRSS:\s+(\d+)/.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))[1]
  // User and system time of all threads, in hundredths of a second.
  return { micros: (Number(fields[13]) + Number(fields[14])) * 1e4, megabytes: (rss * 1024) / 1e6 }
}

/** Sends one round, as fast as the consumer reads, and waits until it has dealt with it all. */
async function flood(consumer, ours, others) {
  const { source, server, handled } = consumer
  const socket = await eventually(() => [...source.sockets.clients][0])
  const [before, target] = [usage(server), (await handled()) + ours.length]
  for (const [index, last] of ours.entries()) {
    const frames = [...others.slice((index % 10) * ONE_IN).slice(0, ONE_IN - 1), last]
    const sent = frames.map((template) => {
      const data = Buffer.from(template)
      data.writeUInt32BE(FIRST_SEQ + source.seq++, data.indexOf(SEQ_FIELD) + SEQ_FIELD.length)
      return new Promise((resolve) => socket.send(data, resolve))
    })
    await Promise.all(sent)
  }
  await eventually(async () => (await sleep(100, handled))().then((n) => n >= target), 120_000)
  const after = usage(server)
  consumer.rounds.push({ ...after, micros: (after.micros - before.micros) / ROUND })
}

await withRig(async (t) => {
  const world = await new World().start(t)
  world.env = { ...world.env, DATABASE_URL: sqliteUrl(t), REDIS_URL: '', LOG_LEVEL: 'warn' }
  const peerSource = await new Firehose().start(t)
  const count = 'select count(*) as total from subscription_records'
  const ours = {
    source: world.source,
    server: await startServer(t, CLI, world.env),
    handled: async () => (await world.sql(count))[0].total,
    rounds: [],
  }
  const peer = {
    source: peerSource,
    server: await startServer(t, 'events-peer.js', { ...world.env, ...peerSource.env }),
    handled: async () => Number(await (await fetch(peer.server.url)).text()),
    rounds: [],
  }

  const communities = []
  for (let n = 0; n < COMMUNITIES; n++) communities.push(await world.community(`bench${n}`))
  const template = world.account()
  for (let n = 0; n < RECORDS_PER_REPOSITORY; n++)
    await template.store(...Object.entries(like(template))[0])
  const accounts = Array.from({ length: ACCOUNTS }, () => world.account(undefined, template))
  // The peer asks for a DID with its colons escaped.
  const { routes } = world.network.plc
  for (const { did } of accounts) routes.set(`/${encodeURIComponent(did)}`, routes.get(`/${did}`))
  const others = []
  for (let n = 0; n < 10 * ONE_IN; n++) others.push(await frameOf(template, like(template)))

  let made = 0
  // The first round of each warms it up, and is not counted.
  for (let round = 0; round <= ROUNDS.ours; round++) {
    const frames = []
    while (frames.length < ROUND / ONE_IN) {
      const { did } = communities[Math.floor(made / ACCOUNTS) % COMMUNITIES]
      frames.push(await frameOf(accounts[made++ % ACCOUNTS], { [newPath()]: subscription(did) }))
    }
    await flood(ours, frames, others)
    if (round <= ROUNDS.peer) await flood(peer, frames, others)
  }

  const [us, them] = [ours, peer].map(({ rounds }) =>
    median(rounds.slice(1).map(({ micros }) => micros)),
  )
  printTable(
    ['bytes a frame', 'CPU µs an event', '@atproto/sync', 'ratio'],
    [
      [
        median(others.map(({ length }) => length)),
        us.toFixed(1),
        them.toFixed(1),
        `${(them / us).toFixed(2)}×`,
      ],
    ],
  )
  printTable(
    ['events', 'CPU µs an event', 'memory, MB'],
    ours.rounds.map(({ micros, megabytes }, n) => [(n + 1) * ROUND, micros.toFixed(1), megabytes]),
  )
})
