/// <reference lib="es2024.arraybuffer" />
// Parses every request body as JSON. To bound memory use, only a few large bodies are read at once:
// each must first wait for one of a fixed number of upload slots.
import type { Readable } from 'node:stream'
import { errorCodes, type FastifyRequest, type onSendHookHandler } from 'fastify'
import fp from 'fastify-plugin'
import { JsonError, type JsonObject } from '../src/lib/json.js'
import { createInvalidRequestError, createMediaTypeError } from '../src/request-errors.js'
import { decodeText, isDecodingError, isUtf8Text } from '../src/text.js'
import { parseJsonWithoutCopyingLongStrings } from './large-json.js'
import { UploadSlots } from './uploads.js'

declare module 'fastify' {
  interface FastifyContextConfig {
    /**
     * The names of the JSON body's fields that carry a file in base64. A route that sets this also
     * needs a `bodyLimit` that is large enough for the files.
     */
    uploadFields?: readonly string[]
  }
}

/**
 * The size of the largest request body that is read without waiting. Only a few bodies above this
 * size may be read at the same time, so such a body waits for its turn after this many bytes.
 */
const SMALL_BODY_BYTES = 64 * 1024

/** The largest body that a route accepts, in bytes. */
export const BODY_LIMITS = {
  default: SMALL_BODY_BYTES,
  /**
   * The limit for creating or updating a community's profile. It has room for an avatar and a
   * banner of 6 MiB each, in base64 with line breaks, and for every text field at its longest.
   */
  profile: 18 * 1024 * 1024,
}

const BodyTooLargeError = errorCodes.FST_ERR_CTP_BODY_TOO_LARGE

/**
 * The content types whose body is parsed as JSON. Form data and plain text are included, because
 * `curl -d` and `fetch` label a body that way when the caller sets no content type.
 */
const JSON_CONTENT_TYPE =
  /^(application\/([\w.-]+\+)?json|text\/plain|application\/x-www-form-urlencoded)?\s*(;|$)/i

export default fp(async (app) => {
  const uploads = new UploadSlots()
  app.removeAllContentTypeParsers()
  app.addContentTypeParser('*', async (request: FastifyRequest, stream: Readable) => {
    const body = await readJsonBody(request, stream, uploads)
    // Only a few uploads may run at once. Count a request that carries a file as an upload even if
    // its body is small, because a small image file can take a lot of memory to decode.
    const hasFile = request.routeOptions.config.uploadFields?.some((field) => body[field])
    if (hasFile) await uploads.acquireUploadSlot(request)
    return body
  })

  // Free a request's upload slot when its response is sent, so that a waiting upload can start.
  // Freeing the slot when the connection closes would be too early: if the client disconnects, the
  // handler keeps running and still uses memory.
  const releaseSlot: onSendHookHandler = (request, _reply, _payload, done) => {
    uploads.releaseUploadSlot(request)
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
 * Reads a request body into one buffer, and parses it as JSON. Only a few large bodies are read at
 * once, so a large body first waits for a free upload slot. Fastify's own reader is not used,
 * because it keeps two copies of the body, and it cannot pause when a chunked body turns out to be
 * large.
 */
async function readJsonBody(
  request: FastifyRequest,
  stream: Readable,
  uploads: UploadSlots,
): Promise<JsonObject> {
  const { bodyLimit } = request.routeOptions
  const maxLength = Number(request.headers['content-length'] ?? bodyLimit)
  if (maxLength > bodyLimit) throw new BodyTooLargeError()

  const small = { buffer: Buffer.allocUnsafe(Math.min(maxLength, SMALL_BODY_BYTES)), length: 0 }
  if (await readStreamIntoBuffer(small, stream)) return parseJsonBody(small, request)
  if (maxLength <= SMALL_BODY_BYTES) throw new BodyTooLargeError()

  await uploads.acquireUploadSlot(request)
  const memory = new ArrayBuffer(maxLength, { maxByteLength: maxLength })
  const large = { buffer: Buffer.from(memory), length: small.length }
  small.buffer.copy(large.buffer)
  try {
    const readRest = (signal: AbortSignal) => readStreamIntoBuffer(large, stream, signal)
    const isComplete = await uploads.readAndAbortIfSlowWhileOthersWait(large, readRest)
    if (!isComplete) throw new BodyTooLargeError()
    return parseJsonBody(large, request)
  } finally {
    // Free the large buffer's memory now. The garbage collector is slow to free such buffers, so
    // many of them would pile up.
    memory.resize(0)
  }
}

/**
 * Copies a stream into `body.buffer`. Resolves to true when the stream ends, or to false if a chunk
 * does not fit. That chunk is then put back and the stream is paused, so that reading can continue
 * into a larger buffer.
 */
function readStreamIntoBuffer(
  body: PartialBody,
  stream: Readable,
  signal?: AbortSignal,
): Promise<boolean> {
  return new Promise((resolve, reject) => {
    function stopReadingAndSettlePromise(outcome: boolean | Error): void {
      stream.pause().off('data', onData).off('end', onEnd).off('close', onClose)
      if (outcome instanceof Error) reject(outcome)
      else resolve(outcome)
    }
    function onData(chunk: Buffer): void {
      if (body.length + chunk.length <= body.buffer.length) {
        body.length += chunk.copy(body.buffer, body.length)
        return
      }
      stopReadingAndSettlePromise(false)
      stream.unshift(chunk)
    }
    const onEnd = () => stopReadingAndSettlePromise(true)
    const onClose = () =>
      stopReadingAndSettlePromise(createInvalidRequestError('The body was cut short'))
    signal?.addEventListener('abort', () => stopReadingAndSettlePromise(signal.reason))
    if (stream.destroyed) onClose()
    else stream.on('data', onData).on('end', onEnd).on('close', onClose).resume()
  })
}

function parseJsonBody({ buffer, length }: PartialBody, { headers }: FastifyRequest): JsonObject {
  const { 'content-type': type = '', 'content-encoding': encoding = 'identity' } = headers
  const isCompressed = encoding.toLowerCase() !== 'identity'
  if (!JSON_CONTENT_TYPE.test(type) || isCompressed) throw createMediaTypeError()
  if (length === 0) return {}

  const charset = /;\s*charset="?([\w-]+)/i.exec(type)?.[1]
  const utf8 = convertToUtf8(buffer.subarray(0, length), charset)
  try {
    return parseJsonWithoutCopyingLongStrings(utf8)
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
 * Reads and discards the body of a refused request. Otherwise a client that is still sending might
 * never read the error response. Only one chunk is read in each turn of the event loop, so that
 * other requests are not delayed.
 */
function discardBody(stream: Readable): void {
  stream.on('data', () => {
    stream.pause()
    setImmediate(() => stream.resume())
  })
  // Calling `read(0)` tells Node that this code is consuming the body. Otherwise Node would discard
  // the body itself, at full speed, once the response is sent.
  stream.resume().read(0)
}
