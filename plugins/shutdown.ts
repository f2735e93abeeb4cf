// Closes the server without losing a request or cutting an answer short.
import type { Server } from 'node:http'
import type { Socket } from 'node:net'
import { finished } from 'node:stream'
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises'
import fp from 'fastify-plugin'

declare module 'fastify' {
  interface FastifyInstance {
    /**
     * Set this some time before `close()`. `/health` then fails, so that a proxy stops sending
     * requests, and each answer closes its connection.
     */
    isDraining: boolean
  }
}

/** The waits of a shutdown. The last three count from the call of `close()`. */
export const SHUTDOWN_TIMING = {
  pollMs: 50,
  /** The longest wait for a pause in new connections, during which the port can close safely. */
  maxPortWaitMs: 500,
  /** How long an idle connection stays open after draining, in case a request is on its way. */
  idleGraceMs: 1000,
  /** When the connections that are still open are cut. */
  deadlineMs: 8000,
}

export default fp(async (app) => {
  app.decorate('isDraining', false)
  const { server } = app
  const sockets = new Set<Socket>()
  server.on('connection', (socket) => {
    sockets.add(socket.once('close', () => sockets.delete(socket)))
  })

  let isClosing = false
  /** While this is a list, new requests wait in it for the port to close. */
  let pausedRequests: (() => void)[] | undefined

  app.addHook('onRequest', (_request, _reply, done) => {
    if (pausedRequests) pausedRequests.push(done)
    else done()
  })

  app.addHook('onSend', (request, reply, _payload, done) => {
    if (!app.isDraining && !isClosing) return done()
    reply.header('connection', 'close')
    // Closing a connection while its client still uploads would reset it, and lose the answer.
    if (request.raw.complete === false) finished(request.raw.resume(), () => done())
    else done()
  })

  app.addHook('preClose', async () => {
    if (!server.listening) return
    isClosing = true
    const closeIdleAt = performance.now() + (app.isDraining ? SHUTDOWN_TIMING.idleGraceMs : 0)
    const deadline = setTimeout(() => server.closeAllConnections(), SHUTDOWN_TIMING.deadlineMs)
    server.once('close', () => clearTimeout(deadline))

    // Node calls this as it closes the port. It takes a connection for idle as soon as the whole
    // answer is queued, so it would cut off a slow download.
    const closeIdleConnections = server.closeIdleConnections.bind(server)
    server.closeIdleConnections = () => {
      const isSending = [...sockets].some((socket) => socket.writableLength > 0)
      if (isSending || performance.now() < closeIdleAt) return
      closeIdleConnections()
      // Node leaves a connection open if it has never been used, as a browser's spare one is.
      for (const socket of sockets) if (socket.bytesRead === 0) socket.destroy()
    }

    if (app.isDraining) {
      // Clients that get no answer open no new connection, so the pause comes quickly.
      pausedRequests = []
      await waitForPauseInConnections(server)
    }
    const poll = setInterval(() => {
      const resumed = pausedRequests ?? []
      pausedRequests = undefined
      for (const resume of resumed) resume()
      server.closeIdleConnections()
    }, SHUTDOWN_TIMING.pollMs)
    server.once('close', () => clearInterval(poll))
  })
})

/**
 * Resolves when no connection has arrived for a moment. Closing a port resets the connections that
 * the kernel has accepted and Node has not yet seen, and after such a pause there are none.
 */
async function waitForPauseInConnections(server: Server): Promise<void> {
  const giveUpAt = performance.now() + SHUTDOWN_TIMING.maxPortWaitMs
  let hasArrived = true
  const noteArrival = () => {
    hasArrived = true
  }
  server.on('connection', noteArrival)
  while (hasArrived && performance.now() < giveUpAt) {
    hasArrived = false
    await sleep(SHUTDOWN_TIMING.pollMs)
    // Node accepts connections after its timers have run, and before this resumes.
    await nextTurn()
  }
  server.off('connection', noteArrival)
}
