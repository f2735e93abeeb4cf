import { once } from 'node:events'
import t from 'tap'
import { Socket } from '#src/indexer/sources/socket.js'
import { fakeClock, SECOND } from '../helpers/clock.js'
import { eventually } from '../helpers/loopback.js'
import { Firehose } from './support/sources.js'

async function connect(t, options) {
  const source = await new Firehose().start(t, options)
  const seen = { frames: 0, failures: [] }
  const socket = new Socket({
    url: () => source.url,
    opened() {},
    frame: () => seen.frames++,
    closed: (error) => seen.failures.push(error?.message),
  })
  t.teardown(() => socket.close())
  socket.connect()
  await eventually(() => socket.isOpen)
  return { source, socket, seen }
}

t.test('pongs, and not events, show that the source is alive', async (t) => {
  const clock = fakeClock(t, ['setInterval', 'clearInterval'])
  const { source, socket, seen } = await connect(t, { autoPong: false })
  const [peer] = source.sockets.clients
  for (let i = 0; i < 3; i++) {
    clock.tick(10 * SECOND)
    await once(peer, 'ping')
    peer.pong()
    // Its answer to this shows that the pong has been read.
    peer.ping()
    await once(peer, 'pong')
  }
  socket.pause()
  clock.tick(60 * SECOND)
  t.ok(socket.isOpen, 'nor is a pong missed while reading is paused')
  socket.resume()
  clock.tick(20 * SECOND)
  await eventually(() => source.connections.length === 2)
  t.strictSame(seen, { frames: 0, failures: ['the source does not answer pings'] })
})

t.test('the wait between connections doubles', async (t) => {
  const { source } = await connect(t)
  const times = [performance.now()]
  source.onConnect = (peer) => {
    times.push(performance.now())
    peer.terminate()
  }
  source.drop()
  await eventually(() => times.length === 4)
  for (const [index, least] of [120, 245, 495].entries()) {
    t.ok(times[index + 1] - times[index] >= least)
  }
})
