import { hash } from 'node:crypto'

declare const shape: unique symbol

/**
 * A response body that is already serialized as JSON, so that it can be cached. `Shape` is the type
 * of the value that was serialized.
 */
export interface JsonBody<Shape = never> {
  bytes: Buffer
  etag: string
  /**
   * This member is never set. It exists so that the compiler can check `Shape` against the output
   * type of the XRPC method that returns this body.
   */
  readonly [shape]?: Shape
}

/**
 * Pairs serialized JSON with an ETag, which is a hash of the `identity` parameter. Bodies with
 * different bytes must be given different identities. The ETag is weak, because the compressed and
 * the uncompressed response share it.
 */
export function createJsonBodyWithEtag(bytes: Buffer, identity: string | Buffer = bytes): JsonBody {
  return { bytes, etag: `W/"${hash('sha256', identity, 'base64url').slice(0, 22)}"` }
}

/** Whether a handler's result is a `JsonBody`, and not an object that must still be serialized. */
export function isJsonBody(value: object): value is JsonBody<unknown> {
  return 'etag' in value && 'bytes' in value && Buffer.isBuffer(value.bytes)
}
