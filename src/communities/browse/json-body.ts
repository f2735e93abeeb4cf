import { hash } from 'node:crypto'

declare const shape: unique symbol

/** An answer that is already serialized, so that a cache can keep it. `Shape` is its JSON's type. */
export interface JsonBody<Shape = never> {
  bytes: Buffer
  etag: string
  /** This member is never set. It lets the compiler compare `Shape` with a method's lexicon. */
  readonly [shape]?: Shape
}

/**
 * Gives serialized JSON an ETag, which is a hash of `identity`: any value that differs whenever the
 * bytes do. The ETag is weak, because it also stands for the compressed forms of the answer.
 */
export function createJsonBody(bytes: Buffer, identity: string | Buffer = bytes): JsonBody {
  return { bytes, etag: `W/"${hash('sha256', identity, 'base64url').slice(0, 22)}"` }
}

/** Whether a handler's result is a `JsonBody`, and not an object that must still be serialized. */
export function isJsonBody(value: object): value is JsonBody<unknown> {
  return 'etag' in value && 'bytes' in value && Buffer.isBuffer(value.bytes)
}
