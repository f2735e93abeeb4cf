/// <reference lib="es2024.arraybuffer" />
// Reads every request body as JSON. A large body is read only when it has an upload slot.
import type { Readable } from 'node:stream'
import { errorCodes, type FastifyRequest, type onSendHookHandler } from 'fastify'
import fp from 'fastify-plugin'
import { JsonError, type JsonObject } from '../src/lib/json.js'
import { createInvalidRequestError, createMediaTypeError } from '../src/request-errors.js'
import { decodeText, isDecodingError, isUtf8Text } from '../src/text.js'
import { parseLargeJson } from './large-json.js'
import { UploadSlots } from './uploads.js'

declare module 'fastify' {
  interface FastifyContextConfig {
    /** The fields of the body that carry a file. The route also needs a larger `bodyLimit`. */
    uploadFields?: readonly string[]
  }
}

/** This much of a body is read at once. The rest is read only when the request has an upload slot. */
const SMALL_BODY_BYTES = 64 * 1024

/** The largest body that a route accepts, in bytes. */
export const BODY_LIMITS = {
  default: SMALL_BODY_BYTES,
  /** This fits two images of 6 MiB in line-wrapped base64, and every text field at its longest. */
  profile: 18 * 1024 * 1024,
}

const BodyTooLargeError = errorCodes.FST_ERR_CTP_BODY_TOO_LARGE

/** The content types that are read as JSON. They include the defaults of `curl -d` and `fetch`. */
const JSON_CONTENT_TYPE =
  /^(application\/([\w.-]+\+)?json|text\/plain|application\/x-www-form-urlencoded)?\s*(;|$)/i

export default fp(async (app) => {
  const uploads = new UploadSlots()
  app.removeAllContentTypeParsers()
  app.addContentTypeParser('*', async (request: FastifyRequest, stream: Readable) => {
    const body = await readBody(request, stream, uploads)
    // A file needs a slot even in a small body, because it may take a lot of memory to decode.
    const hasFile = request.routeOptions.config.uploadFields?.some((field) => body[field])
    if (hasFile) await uploads.acquire(request)
    return body
  })

  // Free the slot when the answer is sent. If the caller hangs up earlier, the work still goes on.
  const releaseSlot: onSendHookHandler = (request, _reply, _payload, done) => {
    uploads.release(request)
    done()
  }
  app.addHook('onRoute', (route) => {
    const takesUploads = (route.bodyLimit ?? 0) > SMALL_BODY_BYTES || route.config?.uploadFields
    if (takesUploads) route.onSend = [route.onSend ?? [], releaseSlot].flat()
  })
  app.addHook('onError', (request, _reply, _error, done) => {
    if (request.method === 'POST') discardBody(request.raw)
    done()
  })
})

/** A buffer, and the number of bytes that have been read into it. */
interface PartialBody {
  buffer: Buffer
  length: number
}

/**
 * Reads a body into one buffer, and parses it. Fastify's own reader would keep two copies, and could
 * not pause for an upload slot when a chunked body turns out to be large.
 */
async function readBody(
  request: FastifyRequest,
  stream: Readable,
  uploads: UploadSlots,
): Promise<JsonObject> {
  const { bodyLimit } = request.routeOptions
  const maxLength = Number(request.headers['content-length'] ?? bodyLimit)
  if (maxLength > bodyLimit) throw new BodyTooLargeError()

  const small = { buffer: Buffer.allocUnsafe(Math.min(maxLength, SMALL_BODY_BYTES)), length: 0 }
  if (await readInto(small, stream)) return parseBody(small, request)
  if (maxLength <= SMALL_BODY_BYTES) throw new BodyTooLargeError()

  await uploads.acquire(request)
  const memory = new ArrayBuffer(maxLength, { maxByteLength: maxLength })
  const large = { buffer: Buffer.from(memory), length: small.length }
  small.buffer.copy(large.buffer)
  try {
    const readRest = (signal: AbortSignal) => readInto(large, stream, signal)
    const isComplete = await uploads.readAtMinimumSpeed(large, readRest)
    if (!isComplete) throw new BodyTooLargeError()
    return parseBody(large, request)
  } finally {
    // Free the memory now, because the garbage collector would let many such buffers pile up.
    memory.resize(0)
  }
}

/**
 * Copies a stream into a buffer. Resolves to true at the end of the stream, or to false if the next
 * chunk does not fit. In that case the stream is paused, and that chunk can be read again.
 */
function readInto(body: PartialBody, stream: Readable, signal?: AbortSignal): Promise<boolean> {
  return new Promise((resolve, reject) => {
    function stop(outcome: boolean | Error): void {
      stream.pause().off('data', onData).off('end', onEnd).off('close', onClose)
      if (outcome instanceof Error) reject(outcome)
      else resolve(outcome)
    }
    function onData(chunk: Buffer): void {
      if (body.length + chunk.length <= body.buffer.length) {
        body.length += chunk.copy(body.buffer, body.length)
        return
      }
      stop(false)
      stream.unshift(chunk)
    }
    const onEnd = () => stop(true)
    const onClose = () => stop(createInvalidRequestError('The body was cut short'))
    signal?.addEventListener('abort', () => stop(signal.reason))
    if (stream.destroyed) onClose()
    else stream.on('data', onData).on('end', onEnd).on('close', onClose).resume()
  })
}

function parseBody({ buffer, length }: PartialBody, { headers }: FastifyRequest): JsonObject {
  const { 'content-type': type = '', 'content-encoding': encoding = 'identity' } = headers
  const isCompressed = encoding.toLowerCase() !== 'identity'
  if (!JSON_CONTENT_TYPE.test(type) || isCompressed) throw createMediaTypeError()
  if (length === 0) return {}

  const charset = /;\s*charset="?([\w-]+)/i.exec(type)?.[1]
  const utf8 = convertToUtf8(buffer.subarray(0, length), charset)
  try {
    return parseLargeJson(utf8)
  } catch (error) {
    if (!(error instanceof JsonError)) throw error
    throw createInvalidRequestError(`The body ${error.message}`)
  }
}

function convertToUtf8(bytes: Buffer, charset: string | undefined): Buffer {
  if (isUtf8Text(bytes, charset)) return bytes
  try {
    return Buffer.from(decodeText(bytes, charset))
  } catch (error) {
    if (isDecodingError(error)) throw createInvalidRequestError('The body must be UTF-8')
    const isUnknownCharset = (error as NodeJS.ErrnoException).code === 'ERR_ENCODING_NOT_SUPPORTED'
    throw isUnknownCharset ? createMediaTypeError() : error
  }
}

/**
 * Reads and drops a refused body, because a client that is still sending may miss the answer.
 * It takes one chunk in each turn of the event loop, so that other requests are not held up.
 */
function discardBody(stream: Readable): void {
  stream.on('data', () => {
    stream.pause()
    setImmediate(() => stream.resume())
  })
  // Calling `read` marks the body as being consumed. Otherwise Node would drain it at full speed.
  stream.resume().read(0)
}
