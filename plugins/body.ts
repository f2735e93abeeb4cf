/// <reference lib="es2024.arraybuffer" />
import type { Readable } from 'node:stream'
import { errorCodes, type FastifyRequest, type onSendHookHandler } from 'fastify'
import fp from 'fastify-plugin'
import { invalidRequest, unsupportedMediaType, XrpcError } from '../src/lib/errors.js'
import { JsonError, type JsonObject, parseJsonObject } from '../src/lib/json.js'
import { KeyedQueue } from '../src/lib/keyed-queue.js'
import { decodeText, readsAsUtf8 } from '../src/text.js'

/** What any request may send at once. More stays in the network until the request has a slot. */
const SMALL_BODY_BYTES = 64 * 1024

export const BODY_LIMITS = {
  default: SMALL_BODY_BYTES,
  /** Two images of 6 MiB in base64, wrapped in lines, and every text field at its longest. */
  profile: 18 * 1024 * 1024,
}

/** An upload that waits has half of its 30 s left to send its body. */
const UPLOADS = { total: 6, perKey: 2, maxWaiting: 512, maxWaitingPerKey: 128, maxWaitMs: 15_000 }
/** What a body must bring in each period to keep its slot while others wait for one. */
const PACE = { bytes: 1024 * 1024, periodMs: 2000 }

const TooLarge = errorCodes.FST_ERR_CTP_BODY_TOO_LARGE

/** `curl -d` sends the form type, and `fetch` sends text/plain, unless told otherwise. */
const READ_AS_JSON =
  /^(application\/([\w.-]+\+)?json|text\/plain|application\/x-www-form-urlencoded)?\s*(;|$)/i

export default fp(async (app) => {
  app.removeAllContentTypeParsers()
  const uploads = new Uploads()
  app.addContentTypeParser('*', async (request: FastifyRequest, stream: Readable) => {
    const body = await readBody(request, stream, uploads)
    // A small file can hold many pixels.
    const hasImage = body.avatarBlob || body.bannerBlob
    if (hasImage && takesUploads(request.routeOptions)) await uploads.admit(request)
    return body
  })

  // On the answer, and not when the caller hangs up: the work on their body goes on.
  const release: onSendHookHandler = (request, _reply, _payload, done) => {
    uploads.release(request)
    done()
  }
  app.addHook('onRoute', (route) => {
    if (takesUploads(route)) route.onSend = [route.onSend ?? [], release].flat()
  })
  app.addHook('onError', (request, _reply, _error, done) => {
    if (request.method === 'POST') discard(request.raw)
    done()
  })
})

function takesUploads({ bodyLimit = 0 }: { bodyLimit?: number }): boolean {
  return bodyLimit > SMALL_BODY_BYTES
}

function parseBody(body: Buffer, { headers }: FastifyRequest): JsonObject {
  const { 'content-type': type = '', 'content-encoding': encoding = 'identity' } = headers
  if (!READ_AS_JSON.test(type) || encoding.toLowerCase() !== 'identity')
    throw unsupportedMediaType()
  if (body.length === 0) return {}
  try {
    const charset = /;\s*charset="?([\w-]+)/i.exec(type)?.[1]
    return parseJsonObject(readsAsUtf8(body, charset) ? body : decodeText(body, charset))
  } catch (error) {
    if (error instanceof RangeError) throw unsupportedMediaType()
    throw invalidRequest(`The body ${error instanceof JsonError ? error.message : 'must be UTF-8'}`)
  }
}

interface Received {
  buffer: Buffer
  length: number
}

/**
 * Reads a body into one buffer. Fastify's reader would hold it twice, and cannot wait halfway,
 * which is where a chunked body shows that it is large.
 */
async function readBody(
  request: FastifyRequest,
  body: Readable,
  uploads: Uploads,
): Promise<JsonObject> {
  const limit = request.routeOptions.bodyLimit
  const room = Number(request.headers['content-length'] ?? limit)
  if (room > limit) throw new TooLarge()

  const start = { buffer: Buffer.allocUnsafe(Math.min(room, SMALL_BODY_BYTES)), length: 0 }
  if (await fill(start, body)) return parseBody(start.buffer.subarray(0, start.length), request)
  if (room <= SMALL_BODY_BYTES) throw new TooLarge()

  await uploads.admit(request)
  const memory = new ArrayBuffer(room, { maxByteLength: room })
  const whole = { buffer: Buffer.from(memory), length: start.length }
  start.buffer.copy(whole.buffer)
  try {
    if (!(await uploads.paced(whole, (evicted) => fill(whole, body, evicted)))) throw new TooLarge()
    return parseBody(whole.buffer.subarray(0, whole.length), request)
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
function discard(body: Readable): void {
  body.on('data', () => {
    body.pause()
    setImmediate(() => body.resume())
  })
  // The read tells Node that the body has a reader.
  body.resume().read(0)
}

/** Bounds the uploads in flight: the requests with a large body, or with an image. */
class Uploads {
  readonly #queue = new KeyedQueue(UPLOADS)
  readonly #waiting = new Set<FastifyRequest>()
  /** Each request that has a slot, and what frees it. */
  readonly #running = new Map<FastifyRequest, () => void>()

  /** Waits until the request has a slot, which it keeps until `release`. */
  async admit(request: FastifyRequest): Promise<void> {
    if (this.#running.has(request)) return
    this.#waiting.add(request)
    try {
      await new Promise((admitted, refused) => {
        const hold = () => new Promise<void>((free) => admitted(this.#running.set(request, free)))
        this.#queue.run(uploaderOf(request), hold).catch(refused)
      })
    } catch (overloaded) {
      const isLineFull = this.#queue.size(uploaderOf(request)) >= UPLOADS.maxWaitingPerKey
      throw isLineFull || this.#waitsForOwn(request) ? tooMany() : overloaded
    } finally {
      this.#waiting.delete(request)
    }
  }

  release(request: FastifyRequest): void {
    this.#running.get(request)?.()
    this.#running.delete(request)
  }

  /** Runs `read`, and aborts it if the body falls behind while its slot is wanted. */
  paced<T>(received: Received, read: (signal: AbortSignal) => Promise<T>): Promise<T> {
    const eviction = new AbortController()
    let before = received.length
    const timer = setInterval(() => {
      const isWanted = [...this.#waiting].some((request) => !this.#waitsForOwn(request))
      if (isWanted && received.length - before < PACE.bytes) eviction.abort(tooSlow())
      before = received.length
    }, PACE.periodMs)
    return read(eviction.signal).finally(() => clearInterval(timer))
  }

  /** Whether the caller's other uploads have all the slots that one caller may have. */
  #waitsForOwn(request: FastifyRequest): boolean {
    const own = [...this.#running.keys()].filter(
      (other) => uploaderOf(other) === uploaderOf(request),
    )
    return own.length >= UPLOADS.perKey
  }
}

function uploaderOf(request: FastifyRequest): string {
  return request.userDid ?? request.ip
}

function tooMany(): XrpcError {
  const message = 'You have too many uploads under way; send this one when they are done'
  return new XrpcError(429, 'RateLimitExceeded', message, {
    reason: 'too_many_uploads',
    headers: { 'retry-after': 5 },
  })
}

function tooSlow(): XrpcError {
  const message = 'The body arrived too slowly while other uploads waited; try again'
  return new XrpcError(408, 'RequestTimeout', message, { reason: 'slow_upload' })
}
