// Decodes bytes as text, and measures text in graphemes.
import { isUtf8 } from 'node:buffer'

const utf8 = new TextDecoder('utf-8', { fatal: true })

/**
 * Decodes bytes as text. A byte-order mark decides the encoding if there is one. Otherwise the
 * `charset` parameter decides it, and the default is UTF-8. Throws a TypeError if the bytes are not
 * valid in that encoding, and a RangeError if the encoding is unknown.
 */
export function decodeText(bytes: Uint8Array, charset?: string): string {
  const encoding = getEncodingFromByteOrderMark(bytes) ?? charset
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

/**
 * Whether these bytes are both declared as UTF-8 and valid UTF-8. A byte-order mark declares the
 * encoding if there is one. Otherwise the `charset` parameter declares it.
 */
export function isUtf8Text(bytes: Uint8Array, charset = 'utf-8'): boolean {
  return /^utf-?8$/i.test(getEncodingFromByteOrderMark(bytes) ?? charset) && isUtf8(bytes)
}

function getEncodingFromByteOrderMark(bytes: Uint8Array): string | undefined {
  if (bytes[0] === 0xef && bytes[1] === 0xbb && bytes[2] === 0xbf) return 'utf-8'
  if (bytes[0] === 0xff && bytes[1] === 0xfe) return 'utf-16le'
  if (bytes[0] === 0xfe && bytes[1] === 0xff) return 'utf-16be'
  return undefined
}

/**
 * Shortens text to at most `maxGraphemes` graphemes and `maxBytes` bytes of UTF-8, without
 * splitting a grapheme.
 */
export function truncateToGraphemeAndByteLimits(
  text: string,
  maxGraphemes: number,
  maxBytes: number,
): string {
  // Each UTF-16 code unit adds at most one grapheme and three UTF-8 bytes, so text this short is
  // within both limits.
  if (text.length <= maxGraphemes && text.length * 3 <= maxBytes) return text
  let count = 0
  let bytes = 0
  let end = 0
  // Each UTF-16 code unit takes at least one byte, so the result has at most `maxBytes` code units.
  // Only that much text is split, plus one more character (two code units). The extra character
  // shows whether the last grapheme continues past the limit, for example with a combining accent.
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
 * which takes quadratic time. The text is therefore segmented in short slices, called windows.
 */
function* splitGraphemes(text: string): Generator<string> {
  segmenter ??= new Intl.Segmenter()
  let start = 0
  let windowLength = WINDOW_LENGTH
  while (start < text.length) {
    const windowStart = start
    const window = text.slice(start, start + windowLength)
    // A grapheme that ends in the window's last two code units may continue beyond the window, so
    // it is left for the next window.
    const isLastWindow = start + windowLength >= text.length
    const safeLength = isLastWindow ? windowLength : windowLength - 2
    for (const { segment, index } of segmenter.segment(window)) {
      if (index + segment.length > safeLength) break
      yield segment
      start += segment.length
      // If the window is larger than normal, it was enlarged to fit the very long grapheme that was
      // just yielded. Large windows are slow to segment, so leave this one and continue with a
      // window of normal size.
      if (windowLength > WINDOW_LENGTH) break
    }
    const hasFoundNone = start === windowStart
    windowLength = hasFoundNone ? windowLength * 4 : WINDOW_LENGTH
  }
}
