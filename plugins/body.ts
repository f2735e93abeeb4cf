import type { Readable } from 'node:stream'
import type { FastifyRequest, onSendHookHandler } from 'fastify'
import fp from 'fastify-plugin'
import { JsonError, type JsonObject, parseJsonObject } from '../src/encoding/json.js'
import { decodeText, readsAsUtf8 } from '../src/encoding/text.js'
import { invalidRequest, unsupportedMediaType } from '../src/errors.js'
import { discard, readBody, SMALL_BODY_BYTES } from './read-body.js'
import { Uploads } from './uploads.js'

export const BODY_LIMITS = {
  default: SMALL_BODY_BYTES,
  /** Two images of 6 MiB in base64, wrapped in lines, and every text field at its longest. */
  profile: 18 * 1024 * 1024,
}

/** `curl -d` sends the form type, and `fetch` sends text/plain, unless told otherwise. */
const READ_AS_JSON =
  /^(application\/([\w.-]+\+)?json|text\/plain|application\/x-www-form-urlencoded)?\s*(;|$)/i

export default fp(async (app) => {
  app.removeAllContentTypeParsers()
  const uploads = new Uploads()
  app.addContentTypeParser('*', async (request: FastifyRequest, stream: Readable) => {
    const body = await readBody(request, stream, uploads, parseBody)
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
