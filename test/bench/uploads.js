// Floods a server at its default limits with large bodies while a bystander reads (part `uploads`), and
// measures what a page of communities with photos costs to show (part `thumbnails`).
import { readFileSync } from 'node:fs'
import { request } from 'node:http'
import { setTimeout as sleep } from 'node:timers/promises'
import { isMainThread, parentPort, Worker, workerData } from 'node:worker_threads'
import sharp from 'sharp'
import { BODY_LIMITS } from '../../dist/plugins/body.js'
import { Client, nsidOf } from '../helpers/client.js'
import { download, imageInput } from '../helpers/images.js'
import { Network } from '../helpers/network.js'
import { blackPng, photo } from '../helpers/photos.js'
import { CLI, isChosen, printTable, scoped, startServer, withRig } from './rig.js'

const BODIES = 100
const PAGE_SIZE = 50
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

async function start(t) {
  const network = await new Network().start(t)
  const server = await startServer(t, CLI, {
    INSTANCE_DID: network.audience,
    INSTANCE_DOMAIN: 'coves.test',
    PLC_DIRECTORY_URL: network.plc.url,
    AUTH_ALLOW_PRIVATE_NETWORK: 'true',
  })
  return { network, ...server }
}

/** The peak memory of the server's image decoder process, or 0 if it has none. */
function readDecoderMegabytes(pid) {
  const child = readFileSync(`/proc/${pid}/task/${pid}/children`, 'utf8').trim()
  if (!child) return 0
  return (/VmHWM:\s+(\d+)/.exec(readFileSync(`/proc/${child}/status`, 'utf8'))[1] * 1024) / 1e6
}

/** Loads a page of communities and all of its images at once, as a browser over HTTP/2 would. */
async function measurePage(t) {
  const { network, url } = await start(t)
  const client = new Client(t, url)
  // Coarse grain survives scaling, as a real photo's detail does. Fine grain would be smoothed away.
  const coarse = await photo({ width: 240, height: 240, grain: 34 })
  const avatar = await sharp(coarse).resize(2000, 2000).jpeg({ quality: 90 }).toBuffer()
  for (let n = 0; n < PAGE_SIZE; n++) {
    await client.ok('create', network.user(), { name: `club${n}`, ...imageInput('avatar', avatar) })
  }
  async function load(field) {
    const startedAt = performance.now()
    const page = await client.ok('list', undefined, { limit: PAGE_SIZE })
    const images = await Promise.all(page.communities.map((view) => download(client, view[field])))
    if (images.some(({ status }) => status !== 200)) throw new Error(`an ${field} was not served`)
    const bytes = images.reduce((sum, { body }) => sum + body.length, JSON.stringify(page).length)
    return [bytes / 1000, performance.now() - startedAt]
  }
  return [
    ['`avatar`', ...(await load('avatar'))],
    ['`avatarThumb`, the first time', ...(await load('avatarThumb'))],
    ['`avatarThumb`, later', ...(await load('avatarThumb'))],
  ]
}

async function measure(t, body, { chunked = false, callers = 1 } = {}) {
  const { network, url, pid, peakMegabytes } = await start(t)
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
  return [
    body.length / 1e6,
    summary.join(', '),
    reads,
    slowestMs,
    shed,
    peakMegabytes(),
    readDecoderMegabytes(pid),
  ]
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
    if (isChosen('thumbnails')) {
      printTable([`a page of ${PAGE_SIZE} with photos`, 'KB', 'ms'], await scoped(measurePage))
    }
    if (!isChosen('uploads')) return
    const rows = []
    for (const [name, ...flood] of await floods()) {
      // BENCH_FLOOD picks the floods whose names contain it.
      if (!name.includes(process.env.BENCH_FLOOD ?? '')) continue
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
        'decoder, peak MB',
      ],
      rows,
    )
  })
} else await readUntilStopped(workerData)
