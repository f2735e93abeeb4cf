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
 * Pairs serialized JSON with an ETag. The ETag is a hash of `identity`, which must be different
 * whenever `bytes` is different. It is a weak ETag, because compressed responses use the same one.
 */
export function createJsonBodyWithEtag(bytes: Buffer, identity: string | Buffer = bytes): JsonBody {
  return { bytes, etag: `W/"${hash('sha256', identity, 'base64url').slice(0, 22)}"` }
}

/** Whether a handler's result is a `JsonBody`, and not an object that must still be serialized. */
export function isJsonBody(value: object): value is JsonBody<unknown> {
  return 'etag' in value && 'bytes' in value && Buffer.isBuffer(value.bytes)
}
