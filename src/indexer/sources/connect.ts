import type { IncomingMessage } from 'node:http'
import WebSocket from 'ws'
import { createResponseError, FetchError } from '../../lib/http/fetch.js'
import { manifest } from '../../manifest.js'
import { classifyFailure } from '../failures.js'
import { INDEXER_TIMING } from '../timing.js'

/** This is well over the protocols' limits, so that an oversized frame can be read and skipped. */
const MAX_PAYLOAD_BYTES = 32 * 1024 * 1024
/** The body of a refused handshake is read only this far, which is enough for an XRPC error. */
const MAX_REFUSAL = { bytes: 4096, ms: 1000 }

/** What a caller of `connect` is told about the connection. */
export interface ConnectionListener {
  onOpen(socket: WebSocket): void
  onFrame(frame: Buffer, socket: WebSocket): void
}

/**
 * Connects to the first of the URLs that the server has, and stays until the connection closes or
 * the signal aborts. Resolves to the error that ended it, if there was one.
 */
export async function connect(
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

  const mayFallBack = fallbacks.length > 0 && isEndpointMissing(firstError)
  return mayFallBack ? connect(fallbacks, listener, signal) : firstError
}

/** Whether a refused handshake shows that the server, or a proxy before it, lacks this endpoint. */
function isEndpointMissing(error: unknown): boolean {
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
