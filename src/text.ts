// Decodes bytes as text, and measures text in graphemes.
import { isUtf8 } from 'node:buffer'

const utf8 = new TextDecoder('utf-8', { fatal: true })

/**
 * Decodes bytes in the encoding that their byte-order mark names, or else in `charset`, or else as
 * UTF-8. Throws if the bytes are not valid in that encoding, and a RangeError if it is unknown.
 */
export function decodeText(bytes: Uint8Array, charset?: string): string {
  const encoding = readByteOrderMark(bytes) ?? charset
  const decoder = encoding ? new TextDecoder(encoding, { fatal: true }) : utf8
  return decoder.decode(bytes)
}

/** Whether this is the error that `decodeText` throws for bytes that are not valid text. */
export function isDecodingError(error: unknown): error is TypeError {
  return (
    error instanceof TypeError &&
    (error as NodeJS.ErrnoException).code === 'ERR_ENCODING_INVALID_ENCODED_DATA'
  )
}

/** Whether `decodeText` would read these bytes as UTF-8, and succeed. */
export function isUtf8Text(bytes: Uint8Array, charset = 'utf-8'): boolean {
  return /^utf-?8$/i.test(readByteOrderMark(bytes) ?? charset) && isUtf8(bytes)
}

function readByteOrderMark(bytes: Uint8Array): string | undefined {
  if (bytes[0] === 0xef && bytes[1] === 0xbb && bytes[2] === 0xbf) return 'utf-8'
  if (bytes[0] === 0xff && bytes[1] === 0xfe) return 'utf-16le'
  if (bytes[0] === 0xfe && bytes[1] === 0xff) return 'utf-16be'
  return undefined
}

/** Shortens text to at most so many graphemes and UTF-8 bytes, without splitting a grapheme. */
export function cutText(text: string, maxGraphemes: number, maxBytes: number): string {
  // A UTF-16 code unit is at most one grapheme and three bytes, so short text needs no counting.
  if (text.length <= maxGraphemes && text.length * 3 <= maxBytes) return text
  let count = 0
  let bytes = 0
  let end = 0
  // Read one character (two code units) past the limit, since it may extend the last grapheme.
  for (const grapheme of splitGraphemes(text.slice(0, maxBytes + 2))) {
    count += 1
    bytes += Buffer.byteLength(grapheme)
    if (count > maxGraphemes || bytes > maxBytes) break
    end += grapheme.length
  }
  return text.slice(0, end)
}

const WINDOW_LENGTH = 256

let segmenter: Intl.Segmenter | undefined

/**
 * Yields the graphemes of a text. Node 20's segmenter copies its whole input for each grapheme,
 * which takes quadratic time, so the text is given to it in short windows.
 */
function* splitGraphemes(text: string): Generator<string> {
  segmenter ??= new Intl.Segmenter()
  let start = 0
  let windowLength = WINDOW_LENGTH
  while (start < text.length) {
    const windowStart = start
    const window = text.slice(start, start + windowLength)
    // A grapheme that ends in the window's last two code units may continue after the window.
    const isLastWindow = start + windowLength >= text.length
    const safeLength = isLastWindow ? windowLength : windowLength - 2
    for (const { segment, index } of segmenter.segment(window)) {
      if (index + segment.length > safeLength) break
      yield segment
      start += segment.length
      // An enlarged window is slow to segment, so use it only for the grapheme that needed it.
      if (windowLength > WINDOW_LENGTH) break
    }
    const hasFoundNone = start === windowStart
    windowLength = hasFoundNone ? windowLength * 4 : WINDOW_LENGTH
  }
}
