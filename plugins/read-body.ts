/// <reference lib="es2024.arraybuffer" />
import type { Readable } from 'node:stream'
import { errorCodes, type FastifyRequest } from 'fastify'
import { invalidRequest } from '../src/errors.js'
import type { Uploads } from './uploads.js'

/** What any request may send at once. More stays in the network until the request has a slot. */
export const SMALL_BODY_BYTES = 64 * 1024

const TooLarge = errorCodes.FST_ERR_CTP_BODY_TOO_LARGE

interface Received {
  buffer: Buffer
  length: number
}

/**
 * Reads a body into one buffer. Fastify's reader would hold it twice, and cannot wait halfway,
 * which is where a chunked body shows that it is large.
 */
export async function readBody<T>(
  request: FastifyRequest,
  body: Readable,
  uploads: Uploads,
  parse: (bytes: Buffer, request: FastifyRequest) => T,
): Promise<T> {
  const limit = request.routeOptions.bodyLimit
  const room = Number(request.headers['content-length'] ?? limit)
  if (room > limit) throw new TooLarge()

  const start = { buffer: Buffer.allocUnsafe(Math.min(room, SMALL_BODY_BYTES)), length: 0 }
  if (await fill(start, body)) return parse(start.buffer.subarray(0, start.length), request)
  if (room <= SMALL_BODY_BYTES) throw new TooLarge()

  await uploads.admit(request)
  const memory = new ArrayBuffer(room, { maxByteLength: room })
  const whole = { buffer: Buffer.from(memory), length: start.length }
  start.buffer.copy(whole.buffer)
  try {
    if (!(await uploads.paced(whole, (evicted) => fill(whole, body, evicted)))) throw new TooLarge()
    return parse(whole.buffer.subarray(0, whole.length), request)
  } finally {
    // Frees it now. The garbage collector would let many of them pile up.
    memory.resize(0)
  }
}

/** True at the body's end. False, with the body paused, if the next piece does not fit. */
function fill(received: Received, body: Readable, signal?: AbortSignal): Promise<boolean> {
  return new Promise((resolve, reject) => {
    function stop(outcome: boolean | Error): void {
      body.pause().off('data', onData).off('end', onEnd).off('close', onClose)
      if (outcome instanceof Error) reject(outcome)
      else resolve(outcome)
    }
    function onData(piece: Buffer): void {
      if (received.length + piece.length > received.buffer.length) {
        stop(false)
        body.unshift(piece)
      } else received.length += piece.copy(received.buffer, received.length)
    }
    const onEnd = () => stop(true)
    const onClose = () => stop(invalidRequest('The body was cut short'))
    signal?.addEventListener('abort', () => stop(signal.reason))
    if (body.destroyed) onClose()
    else body.on('data', onData).on('end', onEnd).on('close', onClose).resume()
  })
}

/**
 * A refused body must still be read, or its sender may miss the answer. Node would read it as
 * fast as it comes, ahead of other requests. This takes one piece in each turn of the event loop.
 */
export function discard(body: Readable): void {
  body.on('data', () => {
    body.pause()
    setImmediate(() => body.resume())
  })
  // The read tells Node that the body has a reader.
  body.resume().read(0)
}
