import { ImageError } from './errors.js'

const DATA_URL_PREFIX = /^\s{0,8}data:[^,]{0,200};base64,/i
/** Bounds the work on text that is joined from tiny pieces. 6 MiB in pieces of 64 bytes is within it. */
const MAX_PIECES = 100_000
/** Real base64 of this length is all but certain to hold a `+`, or its URL-safe form `-`. */
const LENGTH_WITH_PLUS = 2000

/**
 * Decodes base64 or a base64 `data:` URL. The text may be URL-safe, unpadded, wrapped in lines, or
 * joined from pieces that were each encoded and padded. Node's own decoder would stop at the first
 * padding and skip what it cannot read, so that a part of a picture would pass for the whole.
 */
export function decodeBase64(input: string): Buffer {
  let text = input.slice(DATA_URL_PREFIX.exec(input)?.[0].length)
  if (/[^\w+/=-]/.test(text)) {
    if (/[^\w+/=\s-]/.test(text)) throw createNotBase64Error()
    if (hasSpacesForPluses(text)) {
      throw new ImageError('must be base64, but each + in it has been turned into a space')
    }
    text = text.replace(/\s+/g, '')
  }

  const pieces = text.split(/=+/, MAX_PIECES + 1)
  if (pieces.length > MAX_PIECES) {
    throw new ImageError(`must not be joined from more than ${MAX_PIECES} pieces of base64`)
  }
  // One character holds less than a byte, so padding after it is not the end of a real piece.
  if (pieces.slice(0, -1).some((piece) => piece.length % 4 === 1)) throw createNotBase64Error()

  const file = Buffer.allocUnsafe(Math.ceil((text.length * 3) / 4))
  let length = 0
  for (const piece of pieces) length += file.write(piece, length, 'base64')
  return file.subarray(0, length)
}

/**
 * Whether the text has passed through a form decoder, which turns `+` into a space. Spaces that only
 * wrap or indent lines are told apart by their regular distances.
 */
function hasSpacesForPluses(text: string): boolean {
  if (text.length < LENGTH_WITH_PLUS || /[+_-]/.test(text) || !/\S \S/.test(text)) return false
  const fullLines = text.trim().split(/\s+/, 100).slice(0, -1)
  return new Set(fullLines.map((line) => line.length)).size > 2
}

function createNotBase64Error(): ImageError {
  return new ImageError('must be base64, or a data: URL that holds base64')
}
