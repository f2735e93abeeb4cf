import { ImageError } from './errors.js'

const DATA_URL_PREFIX = /^\s{0,8}data:[^,]{0,200};base64,/i
/**
 * The most separately encoded pieces that one base64 upload may be joined from. It limits the time
 * spent decoding, and still allows a 6 MiB file that was encoded 64 bytes at a time.
 */
const MAX_PIECES = 100_000
/**
 * The length from which base64 text almost certainly contains a `+` (or a `-`, if it is URL-safe).
 * If text this long has neither, its `+` characters may have been turned into spaces.
 */
const LENGTH_WITH_PLUS = 2000

/**
 * Decodes base64 or a base64 `data:` URL. The text may be URL-safe, unpadded, wrapped in lines, or
 * joined from pieces that were each encoded and padded. `Buffer.from` is not enough: it stops at
 * the first padding and skips invalid characters, so it could silently return only part of a file.
 */
export function decodeLenientBase64OrDataUrl(input: string): Buffer {
  let text = input.slice(DATA_URL_PREFIX.exec(input)?.[0].length)
  if (/[^\w+/=-]/.test(text)) {
    if (/[^\w+/=\s-]/.test(text)) throw createNotBase64Error()
    if (looksLikePlusesBecameSpaces(text)) {
      throw new ImageError('must be base64, but each + in it has been turned into a space')
    }
    text = text.replace(/\s+/g, '')
  }

  const pieces = text.split(/=+/, MAX_PIECES + 1)
  if (pieces.length > MAX_PIECES) {
    throw new ImageError(`must not be joined from more than ${MAX_PIECES} pieces of base64`)
  }
  // Base64 encodes in groups of four characters, and a last group of just one character cannot
  // encode a byte. A piece that ends in such a group before its padding is therefore invalid.
  if (pieces.slice(0, -1).some((piece) => piece.length % 4 === 1)) throw createNotBase64Error()

  const file = Buffer.allocUnsafe(Math.ceil((text.length * 3) / 4))
  let length = 0
  for (const piece of pieces) length += file.write(piece, length, 'base64')
  return file.subarray(0, length)
}

/**
 * Whether base64 text seems to have been decoded as form data, which turns each `+` into a space.
 * Such spaces come at irregular distances, unlike spaces that only wrap or indent lines.
 */
function looksLikePlusesBecameSpaces(text: string): boolean {
  if (text.length < LENGTH_WITH_PLUS || /[+_-]/.test(text) || !/\S \S/.test(text)) return false
  const fullLines = text.trim().split(/\s+/, 100).slice(0, -1)
  return new Set(fullLines.map((line) => line.length)).size > 2
}

function createNotBase64Error(): ImageError {
  return new ImageError('must be base64, or a data: URL that holds base64')
}
