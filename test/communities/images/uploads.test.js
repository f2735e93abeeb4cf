import { once } from 'node:events'
import { request } from 'node:http'
import { json } from 'node:stream/consumers'
import { setImmediate as nextTurn } from 'node:timers/promises'
import { KeyedQueue } from '#src/lib/keyed-queue.js'
import { UPLOAD_TIMING } from '../../../dist/plugins/uploads.js'
import { build } from '../../helpers/build.js'
import { nsidOf } from '../../helpers/client.js'
import { fakeClock, SECOND, shorten } from '../../helpers/clock.js'
import { imageInput, png } from '../../helpers/images.js'
import { eventually } from '../../helpers/loopback.js'
import t from '../../helpers/tap.js'

const KIB = 1024
const TIMERS = ['setTimeout', 'clearTimeout', 'setInterval', 'clearInterval']

async function start(t) {
  const arrived = []
  const extend = (app) => app.addHook('preParsing', async ({ raw }) => void arrived.push(raw))
  const { server, network, alice, bob } = await build(t, {}, { extend })
  let count = 0

  /** Sends the first 100 KiB of a create, and resolves when the server has come to a stop. */
  async function begin(user, { length = 200 * KIB, chunked = false } = {}) {
    const body = JSON.stringify({ name: `club${count++}` }).padEnd(length)
    const headers = {
      authorization: `Bearer ${user.service(nsidOf('create'))}`,
      ...(!chunked && { 'content-length': length }),
    }
    const sent = request(`${server.url}/xrpc/${nsidOf('create')}`, { method: 'POST', headers })
    const answer = once(sent, 'response').then(
      async ([response]) => ({ status: response.statusCode, ...(await json(response)) }),
      () => 'hung up',
    )
    const index = arrived.length
    sent.write(body.slice(0, 100 * KIB))
    const raw = await eventually(
      () => arrived[index]?.socket.bytesRead > 65 * KIB && arrived[index],
    )
    let offset = 100 * KIB
    return {
      answer,
      isBeingRead: () => !raw.isPaused(),
      hangUp: () => sent.destroy(),
      async send(bytes) {
        sent.write(body.slice(offset, offset + bytes))
        offset += bytes
        await eventually(() => raw.socket.bytesRead > offset)
      },
      finish: () => sent.end(body.slice(offset)) && answer,
    }
  }
  return { server, network, alice, bob, begin }
}

for (const chunked of [false, true]) {
  t.test(
    `a caller's third upload waits unread, and nobody else does (chunked: ${chunked})`,
    async (t) => {
      const { server, alice, bob, begin } = await start(t)
      const uploads = []
      for (let i = 0; i < 4; i++) uploads.push(await begin(alice, { chunked }))
      const reading = () => uploads.map(({ isBeingRead }) => isBeingRead())
      t.strictSame(reading(), [true, true, false, false])
      t.has(await (await begin(bob, { chunked })).finish(), { status: 200 })
      t.equal(await server.outcome('create', alice, { name: 'small' }), 'ok')

      uploads[2].hangUp()
      uploads[0].hangUp()
      t.has(await uploads[3].finish(), { status: 200 }, 'those who hang up leave their places')
      t.has(await uploads[1].finish(), { status: 200 })
    },
  )
}

t.test('a wait is bounded, for a small body with an image too', async (t) => {
  shorten(t, UPLOAD_TIMING, { maxWaitMs: 50 })
  const { server, alice, begin } = await start(t)
  const slow = [await begin(alice), await begin(alice)]
  const waiting = server.call('create', alice, { name: 'small', ...imageInput('avatar', png()) })
  t.has(await waiting, { status: 429, headers: { 'retry-after': '5' } })
  for (const { finish } of slow) t.has(await finish(), { status: 200 })
})

t.test('a slow upload keeps its slot only while nobody else wants it', async (t) => {
  const { network, bob, begin } = await start(t)
  const clock = fakeClock(t, ['setTimeout', 'clearTimeout'])
  const brisk = await begin(network.user(), { length: 2048 * KIB })
  const slow = []
  for (let i = 0; i < 5; i++) slow.push(await begin(network.user()))
  await clock.tickAsync(10 * SECOND)
  const seventh = await begin(bob)
  t.notOk(seventh.isBeingRead())

  await brisk.send(1100 * KIB)
  await clock.tickAsync(2 * SECOND)
  t.has(await seventh.finish(), { status: 200 })
  t.has(await brisk.finish(), { status: 200 })
  t.has(await slow[0].answer, { status: 408, error: 'RequestTimeout' })
  slow[0].hangUp()
  for (const { finish } of slow.slice(1))
    t.has(await finish(), { status: 200 }, 'one slot was enough')
})

t.test('a caller who hangs up during the work frees the slot at its end', async (t) => {
  const working = []
  const extend = (app) =>
    app.addHook('preHandler', ({ raw }, _reply, done) => void working.push({ raw, done }))
  const { server, alice } = await build(t, {}, { extend })
  const create = (name) =>
    server.call('create', alice, { name, ...imageInput('avatar', png()) }).catch(() => 'hung up')
  const answers = [create('first'), create('second')]
  await eventually(() => working.length === 2)
  for (const { raw } of working) raw.socket.destroy()
  t.strictSame(await Promise.all(answers), ['hung up', 'hung up'])

  const third = create('third')
  for (const { done } of working) done()
  await eventually(() => working[2])
  working[2].done()
  t.has(await third, { status: 200 })
})

t.test('a body that is too large gets its answer, and frees its slot', async (t) => {
  const { alice, begin } = await start(t)
  for (const chunked of [true, true, true, false]) {
    const { finish } = await begin(alice, { chunked, length: 18 * KIB * KIB + 1 })
    t.has(await finish(), { status: 413 })
  }
})

t.test('keys take turns at the slots, and the line is bounded', async (t) => {
  const clock = fakeClock(t, TIMERS)
  const slots = new KeyedQueue({ total: 1, maxWaiting: 8, maxWaitingPerKey: 2, maxWaitMs: SECOND })
  const order = []
  const run = (key, job = nextTurn) =>
    slots
      .runJobWhenSlotIsFree(key, () => order.push(key) && job())
      .catch(({ status }) => `${key}: ${status}`)
  const refused = await Promise.all([...'aaaabbccdde'].map((key) => run(key)))
  t.strictSame(refused.filter(Boolean), ['a: 503', 'e: 503'])
  t.equal(order.join(''), 'abcdabcda')

  run('a', () => new Promise(() => {}))
  const late = Promise.all([run('a'), run('b')])
  clock.tick(SECOND)
  t.strictSame(await late, ['a: 503', 'b: 503'])
})
