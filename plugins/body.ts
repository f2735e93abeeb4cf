import type { FastifyRequest } from 'fastify'
import fp from 'fastify-plugin'
import { JsonError, type JsonObject, parseJsonObject } from '../src/encoding/json.js'
import { decodeText } from '../src/encoding/text.js'
import { invalidRequest, unsupportedMediaType } from '../src/errors.js'

export const BODY_LIMITS = {
  default: 64 * 1024,
  /** Both images in base64, and every text field at its longest. */
  profile: 5 * 1024 * 1024,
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
})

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
