// Floods a server at its default limits with large bodies, while a bystander reads.
import { request } from 'node:http'
import { setTimeout as sleep } from 'node:timers/promises'
import { isMainThread, parentPort, Worker, workerData } from 'node:worker_threads'
import { BODY_LIMITS } from '../../dist/plugins/body.js'
import { Client, nsidOf } from '../helpers/client.js'
import { Network } from '../helpers/network.js'
import { blackPng, photo } from '../helpers/photos.js'
import { CLI, printTable, scoped, startServer, withRig } from './rig.js'

const BODIES = 100
const community = '!gaming@coves.test'

const update = (fields) => Buffer.from(JSON.stringify({ community, ...fields }))
const junk = (bytes) => update({ avatarBlob: 'A'.repeat(bytes - 100) })
const images = (file) =>
  update({ avatarBlob: file.toString('base64'), bannerBlob: file.toString('base64') })

async function floods() {
  const atLimit = junk(BODY_LIMITS.profile)
  return [
    ['4.9 MB', junk(4_900_000)],
    ['18 MiB', atLimit],
    ['18 MiB, chunked', atLimit, { chunked: true }],
    ['18 MiB, 100 DIDs', atLimit, { callers: BODIES }],
    ['18 MiB, no token', atLimit, { callers: 0 }],
    [
      '18 MiB, not Latin',
      update({ description: '猫', avatarBlob: 'A'.repeat(BODY_LIMITS.profile - 100) }),
    ],
    ['18 MiB of small values', update({ rules: Array(BODY_LIMITS.profile / 3 - 100).fill({}) })],
    ['two 12-megapixel photos', images(await photo({ width: 4000, height: 3000, grain: 34 }))],
    ['two 52-megapixel PNGs', images(blackPng(8000, 6500))],
  ]
}

async function measure(t, body, { chunked = false, callers = 1 } = {}) {
  const network = await new Network().start(t)
  const { url, peakMegabytes } = await startServer(t, CLI, {
    INSTANCE_DID: network.audience,
    INSTANCE_DOMAIN: 'coves.test',
    PLC_DIRECTORY_URL: network.plc.url,
    AUTH_ALLOW_PRIVATE_NETWORK: 'true',
  })
  const users = Array.from({ length: callers || 1 }, () => network.user())
  await new Client(t, url).ok('create', users[0], { name: 'gaming' })

  // In a thread of its own, so that sending the flood does not delay it.
  const bystander = new Worker(new URL(import.meta.url), { workerData: url })
  const message = () => new Promise((resolve) => bystander.once('message', resolve))
  await message()

  const send = (index) =>
    new Promise((resolve) => {
      const token = callers && users[index % callers].service(nsidOf('update'))
      const headers = {
        ...(token && { authorization: `Bearer ${token}` }),
        ...(chunked && { 'transfer-encoding': 'chunked' }),
      }
      const sent = request(`${url}/xrpc/${nsidOf('update')}`, { method: 'POST', headers })
      let status
      sent.on('response', (response) => {
        status = response.resume().statusCode
      })
      sent.on('error', ({ code }) => resolve(status ?? code)).on('close', () => resolve(status))
      sent.end(body)
    })
  const answers = {}
  for (const status of await Promise.all(Array.from({ length: BODIES }, (_, i) => send(i)))) {
    answers[status] = (answers[status] ?? 0) + 1
  }
  bystander.postMessage('stop')
  const { reads, shed, slowestMs } = await message()
  const summary = Object.entries(answers).map(([status, count]) => `${count} × ${status}`)
  return [body.length / 1e6, summary.join(', '), reads, slowestMs, shed, peakMegabytes()]
}

async function readUntilStopped(url) {
  const read = async () => {
    const response = await fetch(`${url}/xrpc/${nsidOf('list')}`)
    await response.arrayBuffer()
    return response.ok
  }
  let isStopped = false
  parentPort.once('message', () => {
    isStopped = true
  })
  await read()
  parentPort.postMessage('ready')
  const result = { reads: 0, shed: 0, slowestMs: 0 }
  for (; !isStopped; result.reads++) {
    const startedAt = performance.now()
    if (!(await read())) result.shed++
    result.slowestMs = Math.max(result.slowestMs, performance.now() - startedAt)
    await sleep(25)
  }
  parentPort.postMessage(result)
}

if (isMainThread) {
  await withRig(async () => {
    const rows = []
    for (const [name, ...flood] of await floods()) {
      if (!name.includes(process.argv[2] ?? '')) continue
      rows.push([name, ...(await scoped((t) => measure(t, ...flood)))])
    }
    printTable(
      [
        `${BODIES} bodies at once`,
        'MB each',
        'answers',
        'reads',
        'slowest read, ms',
        'reads shed',
        'peak MB',
      ],
      rows,
    )
  })
} else await readUntilStopped(workerData)
