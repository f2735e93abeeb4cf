import type { IncomingMessage } from 'node:http'
import type { FastifyRequest } from 'fastify'
import fp from 'fastify-plugin'
import { JsonError, type JsonObject, parseJsonObject } from '../src/encoding/json.js'
import { decodeText } from '../src/encoding/text.js'
import { invalidRequest, unsupportedMediaType } from '../src/errors.js'
import { uploadHooks } from './uploads.js'

export const BODY_LIMITS = {
  default: 64 * 1024,
  /** Two images of 6 MiB in base64, wrapped in lines, and every text field at its longest. */
  profile: 18 * 1024 * 1024,
}

/** `curl -d` sends the form type, and `fetch` sends text/plain, unless told otherwise. */
const READ_AS_JSON =
  /^(application\/([\w.-]+\+)?json|text\/plain|application\/x-www-form-urlencoded)?\s*(;|$)/i

export default fp(async (app) => {
  app.removeAllContentTypeParsers()
  app.addContentTypeParser(
    '*',
    { parseAs: 'buffer' },
    async (request: FastifyRequest, body: Buffer) => parseBody(request.headers, body),
  )

  const hooks = uploadHooks(BODY_LIMITS.default)
  app.addHook('onRoute', (route) => {
    if ((route.bodyLimit ?? 0) > BODY_LIMITS.default) Object.assign(route, hooks)
  })
  app.addHook('onError', (request, _reply, _error, done) => {
    if (!request.raw.complete) discard(request.raw)
    done()
  })
})

/**
 * A refused body must still be read, or its sender may miss the answer. Node would read it as
 * fast as it comes, ahead of other requests. This takes one piece in each turn of the event loop.
 */
function discard(body: IncomingMessage): void {
  body.unpipe().on('data', () => setImmediate(() => body.resume()) && body.pause())
  // Tells Node that the body has a reader.
  body.resume().read(0)
}

function parseBody(headers: FastifyRequest['headers'], body: Buffer): JsonObject {
  const { 'content-type': type = '', 'content-encoding': encoding = 'identity' } = headers
  if (!READ_AS_JSON.test(type) || encoding.toLowerCase() !== 'identity')
    throw unsupportedMediaType()
  if (body.length === 0) return {}
  try {
    return parseJsonObject(decodeText(body, /;\s*charset="?([\w-]+)/i.exec(type)?.[1]))
  } catch (error) {
    if (error instanceof RangeError) throw unsupportedMediaType()
    throw invalidRequest(`The body ${error instanceof JsonError ? error.message : 'must be UTF-8'}`)
  }
}
