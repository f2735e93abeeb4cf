import { isUtf8 } from 'node:buffer'

const utf8 = new TextDecoder('utf-8', { fatal: true })

/** Decodes by byte-order mark, else by `charset`, else as UTF-8. Throws rather than guess. */
export function decodeText(bytes: Uint8Array, charset?: string): string {
  const encoding = markedEncoding(bytes) ?? charset
  return (encoding ? new TextDecoder(encoding, { fatal: true }) : utf8).decode(bytes)
}

/** Whether `decodeText` would read these bytes as UTF-8, and succeed. */
export function readsAsUtf8(bytes: Uint8Array, charset = 'utf-8'): boolean {
  return /^utf-?8$/i.test(markedEncoding(bytes) ?? charset) && isUtf8(bytes)
}

function markedEncoding(bytes: Uint8Array): string | undefined {
  if (bytes[0] === 0xef && bytes[1] === 0xbb && bytes[2] === 0xbf) return 'utf-8'
  if (bytes[0] === 0xff && bytes[1] === 0xfe) return 'utf-16le'
  if (bytes[0] === 0xfe && bytes[1] === 0xff) return 'utf-16be'
  return undefined
}
