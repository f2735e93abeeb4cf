import { STATUS_CODES } from 'node:http'
import type { Socket } from 'node:net'
import type { FastifyHttpOptions, FastifyInstance, RawServerDefault } from 'fastify'
import fp from 'fastify-plugin'
import { OperatorError, rootCause } from '../src/lib/errors.js'

declare module 'fastify' {
  interface FastifyInstance {
    /** Set to fail `/health`, so that a proxy stops sending requests before the port closes. */
    isDraining: boolean
  }
}

const HEADER_BYTES = 16 * 1024
const SECONDS = { headers: 10, request: 30, shutdown: 8 }

export const connectionOptions = {
  http: {
    maxHeaderSize: HEADER_BYTES,
    headersTimeout: SECONDS.headers * 1000,
    connectionsCheckingInterval: 1000,
  },
  requestTimeout: SECONDS.request * 1000,
  // Fastify's own 503 is not in our error format, and a request that has arrived can be served.
  return503OnClosing: false,
  clientErrorHandler: refuse,
} satisfies FastifyHttpOptions<RawServerDefault>

/** On close, lets requests finish. Node would then keep their idle connections open for a minute. */
export default fp(async (app) => {
  app.decorate('isDraining', false)
  const { server } = app
  const sockets = new Set<Socket>()
  server.on('connection', (socket) => {
    sockets.add(socket.once('close', () => sockets.delete(socket)))
  })

  function closeIdle(): void {
    server.closeIdleConnections()
    // Node counts one that was opened ahead of need, as browsers and proxies do, as busy.
    for (const socket of sockets) if (socket.bytesRead === 0) socket.destroy()
  }

  app.addHook('preClose', async () => {
    if (!server.listening) return
    const idle = setInterval(closeIdle, 50).unref()
    const all = setTimeout(() => server.closeAllConnections(), SECONDS.shutdown * 1000).unref()
    server.once('close', () => {
      clearInterval(idle)
      clearTimeout(all)
    })
  })
})

/** `setting` is the port's name, for the error. */
export async function listen(
  app: FastifyInstance,
  host: string,
  port: number,
  setting: string,
): Promise<void> {
  await app.ready()
  try {
    // For `localhost` Fastify adds a second server, which the limits and the draining would miss.
    await app.listen({ host: host === 'localhost' ? '127.0.0.1' : host, port })
  } catch (error) {
    throw new OperatorError(`HOST and ${setting} cannot be listened on: ${rootCause(error)}`)
  }
}

type Answer = [status: number, error: string, message: string]

const ANSWERS: Record<string, Answer> = {
  HPE_HEADER_OVERFLOW: [
    431,
    'HeadersTooLarge',
    `The headers must not exceed ${HEADER_BYTES} bytes`,
  ],
  ERR_HTTP_REQUEST_TIMEOUT: [
    408,
    'RequestTimeout',
    `Send the headers within ${SECONDS.headers} s, and the whole request within ${SECONDS.request} s`,
  ],
}

/** Answers what Node's HTTP parser turns down before there is a request. */
function refuse({ code = '' }: NodeJS.ErrnoException, socket: Socket): void {
  const [status, error, message] = ANSWERS[code] ?? [
    400,
    'InvalidRequest',
    'The request is not valid HTTP',
  ]
  const body = JSON.stringify({ error, message })
  const head = [
    `HTTP/1.1 ${status} ${STATUS_CODES[status]}`,
    'content-type: application/json; charset=utf-8',
    `content-length: ${body.length}`,
    'access-control-allow-origin: *',
    'connection: close',
  ]
  if (socket.writable) socket.write(`${head.join('\r\n')}\r\n\r\n${body}`)
  socket.destroy()
}
