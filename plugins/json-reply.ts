import { promisify } from 'node:util'
import { brotliCompress, constants, gzip } from 'node:zlib'
import type { FastifyReply, FastifyRequest } from 'fastify'
import Negotiator from 'negotiator'
import type { JsonBody } from '../src/communities/browse/json-body.js'

/** Below this, compression saves less than its header costs. */
const MIN_COMPRESSED_BYTES = 256

const ENCODERS = {
  gzip: (bytes: Buffer) => promisify(gzip)(bytes),
  // The default quality is meant for files that are compressed once.
  br: (bytes: Buffer) =>
    promisify(brotliCompress)(bytes, { params: { [constants.BROTLI_PARAM_QUALITY]: 4 } }),
}
type Encoding = keyof typeof ENCODERS

/** Lives as long as the body does, so a cached page is compressed once. */
const compressed = new WeakMap<JsonBody, Partial<Record<Encoding, Promise<Buffer>>>>()

/** What a handler returns for this body: nothing if the client has it, else the form that it asks for. */
export function jsonReply(
  reply: FastifyReply,
  body: JsonBody,
): Buffer | Promise<Buffer> | FastifyReply {
  const { headers, raw, userDid } = reply.request
  reply
    .header('etag', body.etag)
    .header('cache-control', userDid ? 'private, no-cache' : 'no-cache')
    .header('vary', 'Authorization, Accept-Encoding')
  if (hasEtag(reply.request, body.etag)) return reply.code(304).send()

  reply.header('content-type', 'application/json; charset=utf-8')
  if (!headers['accept-encoding'] || body.bytes.length < MIN_COMPRESSED_BYTES) return body.bytes
  const encoding = new Negotiator(raw).encoding(['gzip', 'br', 'identity'])
  if (encoding !== 'gzip' && encoding !== 'br') return body.bytes
  const forms = compressed.get(body) ?? {}
  compressed.set(body, forms)
  reply.header('content-encoding', encoding)
  forms[encoding] ??= ENCODERS[encoding](body.bytes)
  return forms[encoding]
}

/** Whether the client has this ETag. RFC 9110 §13.1.2: a list of tags, compared weakly, or `*`. */
export function hasEtag({ headers }: FastifyRequest, etag: string): boolean {
  const held = headers['if-none-match']
  return held !== undefined && (held === '*' || held.includes(etag.replace('W/', '')))
}
