import { hash } from 'node:crypto'

/** An answer in its final bytes. Whoever is given the same object gets the same answer. */
export interface JsonBody {
  bytes: Buffer
  etag: string
}

/** `identity` is anything that differs whenever the bytes do. Weak, so that it survives compression. */
export function jsonBody(bytes: Buffer, identity: string | Buffer = bytes): JsonBody {
  return { bytes, etag: `W/"${hash('sha256', identity, 'base64url').slice(0, 22)}"` }
}
