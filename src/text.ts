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

/** Node 20 copies the whole text for each grapheme that it finds, so it gets a little at a time. */
const WINDOW = 256

let segmenter: Intl.Segmenter | undefined

/** The longest run of whole graphemes that `text` starts with and that keeps to both limits. */
export function cutText(text: string, maxGraphemes: number, maxBytes: number): string {
  if (text.length <= maxGraphemes && text.length * 3 <= maxBytes) return text
  let count = 0
  let bytes = 0
  let end = 0
  // Two more units show whether the last grapheme that fits goes on.
  for (const grapheme of graphemesOf(text.slice(0, maxBytes + 2))) {
    bytes += Buffer.byteLength(grapheme)
    if (++count > maxGraphemes || bytes > maxBytes) break
    end += grapheme.length
  }
  return text.slice(0, end)
}

function* graphemesOf(text: string): Generator<string> {
  segmenter ??= new Intl.Segmenter()
  for (let start = 0, size = WINDOW; start < text.length; ) {
    const window = text.slice(start, start + size)
    // A grapheme that ends within a character of the window's end may go on beyond it.
    const sure = start + size < text.length ? size - 2 : size
    const before = start
    for (const { segment, index } of segmenter.segment(window)) {
      if (index + segment.length > sure) break
      yield segment
      start += segment.length
      if (size > WINDOW) break
    }
    size = start === before ? size * 4 : WINDOW
  }
}
