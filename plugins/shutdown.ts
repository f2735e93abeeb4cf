// Closes the server without losing a request or cutting an answer short.
import type { Server } from 'node:http'
import type { Socket } from 'node:net'
import { finished } from 'node:stream'
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises'
import fp from 'fastify-plugin'

declare module 'fastify' {
  interface FastifyInstance {
    /**
     * Whether the server is about to shut down. Set this to true some time before calling
     * `close()`. `/health` then fails, so that a load balancer stops sending requests, and each
     * connection is closed after its next response.
     */
    isDraining: boolean
  }
}

/**
 * The timing of a graceful shutdown. `pollMs` is the interval between checks for new or idle
 * connections. The other durations are measured from the call to `app.close()`.
 */
export const SHUTDOWN_TIMING = {
  pollMs: 50,
  /**
   * How long to wait, at most, for new connections to stop arriving before the port is closed.
   * Closing the port just as a connection arrives would reset that connection.
   */
  maxPortWaitMs: 500,
  /**
   * How long idle connections stay open during shutdown, in case a request is already on its way.
   * This delay applies only if the server announced its shutdown beforehand by failing its health
   * check.
   */
  idleGraceMs: 1000,
  /** How long until all remaining connections are closed, even those with a request in progress. */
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
  /**
   * The callbacks of requests that are held back until the listening port has closed. It is
   * undefined except during that short stage of a shutdown.
   */
  let pausedRequests: (() => void)[] | undefined

  app.addHook('onRequest', (_request, _reply, done) => {
    if (pausedRequests) pausedRequests.push(done)
    else done()
  })

  app.addHook('onSend', (request, reply, _payload, done) => {
    if (!app.isDraining && !isClosing) return done()
    reply.header('connection', 'close')
    // If the client is still uploading, wait for the rest of the body before responding. Closing
    // the connection earlier would reset it, and the client would lose the response.
    if (request.raw.complete === false) finished(request.raw.resume(), () => done())
    else done()
  })

  app.addHook('preClose', async () => {
    if (!server.listening) return
    isClosing = true
    const closeIdleAt = performance.now() + (app.isDraining ? SHUTDOWN_TIMING.idleGraceMs : 0)
    const deadline = setTimeout(() => server.closeAllConnections(), SHUTDOWN_TIMING.deadlineMs)
    server.once('close', () => clearTimeout(deadline))

    // Node calls `closeIdleConnections` when it closes the port. Node counts a connection as idle
    // once the whole response is queued, even if a slow client is still downloading it. Replace the
    // method with one that does nothing while any response is still being sent.
    const closeIdleConnections = server.closeIdleConnections.bind(server)
    server.closeIdleConnections = () => {
      const isSending = [...sockets].some((socket) => socket.writableLength > 0)
      if (isSending || performance.now() < closeIdleAt) return
      closeIdleConnections()
      // Node does not close connections that have never carried a request, such as those that a
      // browser opens in advance. Close them here.
      for (const socket of sockets) if (socket.bytesRead === 0) socket.destroy()
    }

    if (app.isDraining) {
      // The port can close safely only during a pause in new connections. Hold back new requests so
      // that such a pause comes sooner: a client that is waiting for a response does not open its
      // next connection.
      pausedRequests = []
      await waitUntilNoNewConnectionsArrive(server)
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
 * Resolves when no new connection has arrived for a moment, or when a time limit is reached. Call
 * this before closing the port. Closing the port resets any connection that the kernel has accepted
 * but Node has not yet seen. After a quiet moment, there are no such connections.
 */
async function waitUntilNoNewConnectionsArrive(server: Server): Promise<void> {
  const giveUpAt = performance.now() + SHUTDOWN_TIMING.maxPortWaitMs
  let hasArrived = true
  const noteArrival = () => {
    hasArrived = true
  }
  server.on('connection', noteArrival)
  while (hasArrived && performance.now() < giveUpAt) {
    hasArrived = false
    await sleep(SHUTDOWN_TIMING.pollMs)
    // In each turn, Node's event loop first runs timers, such as the sleep above, and then accepts
    // pending connections. Wait until it has accepted them, so that the `hasArrived` flag is up to
    // date.
    await nextTurn()
  }
  server.off('connection', noteArrival)
}
