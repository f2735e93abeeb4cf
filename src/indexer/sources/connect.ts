import type { IncomingMessage } from 'node:http'
import WebSocket from 'ws'
import { createResponseError, FetchError } from '../../lib/http/fetch.js'
import { manifest } from '../../manifest.js'
import { classifyFailure } from '../failures.js'
import { INDEXER_TIMING } from '../timing.js'

/**
 * The largest WebSocket message that is accepted. A larger one closes the connection. The limit is
 * far above what a firehose or Jetstream may send, so that an event that is somewhat too large can
 * be skipped without losing the connection.
 */
const MAX_PAYLOAD_BYTES = 32 * 1024 * 1024
/**
 * How much of the response body is read when a server refuses the WebSocket handshake, and for how
 * long. This is enough to get an XRPC error.
 */
const MAX_REFUSAL = { bytes: 4096, ms: 1000 }

/** The callbacks for when a stream's WebSocket opens, and for each message that it receives. */
export interface ConnectionListener {
  onOpen(socket: WebSocket): void
  onFrame(frame: Buffer, socket: WebSocket): void
}

/**
 * Opens a WebSocket to the first URL, and tries the next URL if the server lacks that endpoint.
 * Resolves when the connection closes or the signal aborts. The result is the error that ended the
 * connection, if there was one.
 */
export async function connectAndListenUntilClosed(
  [url = '', ...fallbacks]: string[],
  listener: ConnectionListener,
  signal: AbortSignal,
): Promise<NodeJS.ErrnoException | undefined> {
  if (signal.aborted) return undefined
  const socket = new WebSocket(url, {
    handshakeTimeout: INDEXER_TIMING.pingMs,
    maxPayload: MAX_PAYLOAD_BYTES,
    perMessageDeflate: false,
    skipUTF8Validation: true,
    headers: { 'user-agent': `${manifest.name}/${manifest.version}` },
  })
  let firstError: Error | undefined
  const terminate = () => socket.terminate()
  signal.addEventListener('abort', terminate)
  socket.on('open', () => listener.onOpen(socket))
  socket.on('message', (frame: Buffer) => signal.aborted || listener.onFrame(frame, socket))
  socket.on('unexpected-response', async (_request, response) => {
    const { statusCode: status = 0, headers } = response
    const body = await readStartOfBody(response)
    socket.emit('error', createResponseError('the source', { status, headers, body }, []))
  })
  socket.on('error', (error) => {
    firstError ??= error
    terminate()
  })
  await new Promise((resolve) => socket.on('close', resolve))
  signal.removeEventListener('abort', terminate)

  const mayFallBack = fallbacks.length > 0 && isEndpointUnsupportedOrRefused(firstError)
  return mayFallBack ? connectAndListenUntilClosed(fallbacks, listener, signal) : firstError
}

/**
 * Whether the error from a WebSocket handshake shows that the endpoint does not exist at the
 * server, or is refused by a proxy in front of the server.
 */
function isEndpointUnsupportedOrRefused(error: unknown): boolean {
  if (!(error instanceof FetchError)) return false
  const { kind, isThrottled } = classifyFailure(error)
  const isRefusal = Number(error.status) < 500 && !isThrottled && error.code !== 'CursorTooOld'
  return kind === 'unsupported' || isRefusal
}

function readStartOfBody(response: IncomingMessage): Promise<Buffer> {
  return new Promise((resolve) => {
    let body = Buffer.alloc(0)
    const finish = () => resolve(body)
    response.on('data', (chunk) => {
      if (body.length < MAX_REFUSAL.bytes) body = Buffer.concat([body, chunk])
    })
    response.on('end', finish).on('error', finish)
    setTimeout(finish, MAX_REFUSAL.ms).unref()
  })
}
