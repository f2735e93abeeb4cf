// Handles `If-None-Match` and compression for JSON responses that are already serialized.
import { promisify } from 'node:util'
import { brotliCompress, constants, gzip } from 'node:zlib'
import type { FastifyReply, FastifyRequest } from 'fastify'
import Negotiator from 'negotiator'
import type { JsonBody } from '../src/communities/browse/json-body.js'

/**
 * The size of the smallest response body that is compressed. For a smaller body, the
 * `Content-Encoding` header would add more bytes than compression saves.
 */
const MIN_COMPRESSED_BYTES = 256

const COMPRESSORS = {
  gzip: (bytes: Buffer) => promisify(gzip)(bytes),
  // Use quality 4, because Brotli's default of 11 is too slow for responses that change often.
  br: (bytes: Buffer) =>
    promisify(brotliCompress)(bytes, { params: { [constants.BROTLI_PARAM_QUALITY]: 4 } }),
}
type CompressedForms = Partial<Record<keyof typeof COMPRESSORS, Promise<Buffer>>>

/**
 * The gzip and Brotli versions of each response body, keyed by the uncompressed buffer. A cached
 * response reuses its buffer, so it is compressed only once however often it is sent.
 */
const compressedForms = new WeakMap<Buffer, CompressedForms>()

/**
 * Sets the headers of a JSON response that is already serialized, and returns the bytes to send. If
 * the client's cached copy is still current, sends a 304 response instead.
 */
export function prepareJsonReplyOrSend304(
  reply: FastifyReply,
  { bytes, etag }: JsonBody<unknown>,
): Buffer | Promise<Buffer> | FastifyReply {
  reply
    .header('etag', etag)
    .header('cache-control', reply.request.userDid ? 'private, no-cache' : 'no-cache')
    .header('vary', 'Authorization, Accept-Encoding')
  if (matchesIfNoneMatch(reply.request, etag)) return reply.code(304).send()
  reply.header('content-type', 'application/json; charset=utf-8')
  return negotiateEncodingAndCompress(reply, bytes)
}

/** Returns the bytes in the encoding that the client prefers, and sets `Content-Encoding`. */
export function negotiateEncodingAndCompress(
  reply: FastifyReply,
  bytes: Buffer,
): Buffer | Promise<Buffer> {
  const { headers, raw } = reply.request
  if (!headers['accept-encoding'] || bytes.length < MIN_COMPRESSED_BYTES) return bytes
  const encoding = new Negotiator(raw).encoding(['gzip', 'br', 'identity'])
  if (encoding !== 'gzip' && encoding !== 'br') return bytes

  const forms = compressedForms.get(bytes) ?? {}
  compressedForms.set(bytes, forms)
  forms[encoding] ??= COMPRESSORS[encoding](bytes)
  reply.header('content-encoding', encoding)
  return forms[encoding]
}

/** Whether `If-None-Match` is `*` or lists this ETag, compared weakly (RFC 9110 §13.1.2). */
export function matchesIfNoneMatch({ headers }: FastifyRequest, etag: string): boolean {
  const clientTags = headers['if-none-match']
  if (clientTags === undefined) return false
  return clientTags === '*' || clientTags.includes(etag.replace('W/', ''))
}
