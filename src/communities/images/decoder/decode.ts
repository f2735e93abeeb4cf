// Opens a file with sharp, within bounds on time and memory.
import sharp, { type Metadata, type Sharp, type SharpOptions } from 'sharp'
import { createDamagedImageError, ImageError } from '../errors.js'
import type { Stripped } from '../strip.js'

/** The most pixels that an image may have, over all its frames. A 50-megapixel phone photo fits. */
const MAX_PIXELS = 52_000_000
/**
 * The most pixels in one frame of a GIF, a WebP, or a progressive or interlaced image. Their limit
 * is lower than that of other images, because the decoder holds the whole frame in memory.
 */
const MAX_PIXELS_DECODED_WHOLE = 25_000_000
/**
 * The largest width or height of an image, in pixels. It bounds memory use, because a decoder holds
 * hundreds of rows at once. It is also the most that the WebP format allows.
 */
const MAX_SIDE = 16_383
const MAX_FRAMES = 1000
/**
 * The most scans that a JPEG may have. Decoding makes one pass over every pixel for each scan, and
 * a normal progressive JPEG has about ten.
 */
const MAX_SCANS = 64
/** The time limit for one operation that decodes or encodes an image. */
export const TIMEOUT_SECONDS = 15

/**
 * The values used for sharp's `failOn` option. With the value `'warning'`, any fault in an image
 * file makes decoding fail. With the value `'none'`, sharp decodes what it can and fills in the
 * rest.
 */
export type Strictness = 'warning' | 'none'

/**
 * Opens an image file with sharp, by default with all of its frames. This turns off sharp's own
 * pixel limit, so call `assertImageWithinSizeLimits` before decoding the image.
 */
export function openImage(file: Buffer, failOn: Strictness, options?: SharpOptions): Sharp {
  const image = sharp(file, { failOn, animated: true, limitInputPixels: false, ...options })
  return image.timeout({ seconds: TIMEOUT_SECONDS })
}

/** Waits for sharp's result, and gives undefined if sharp could not decode the file. */
export async function awaitAndIgnoreDecodeError<Result>(
  decoding: Promise<Result>,
): Promise<Result | undefined> {
  try {
    return await decoding
  } catch (error) {
    // sharp reports a bad file as a plain Error with no code. Any other error is not the file's
    // fault, so it is thrown again.
    const isFromSharp = error instanceof Error && error.constructor === Error && !('code' in error)
    if (!isFromSharp) throw error
    if (error.message.startsWith('timeout')) throw createTimeoutError()
    return undefined
  }
}

/** Creates the error for an image that takes too long to decode. */
export function createTimeoutError(): ImageError {
  return new ImageError(`must decode within ${TIMEOUT_SECONDS} s`)
}

/**
 * Reads an image's size, format and other header fields. `versions` are alternative copies of the
 * same image, and the first readable one is used. Throws an `ImageError` if none is readable.
 */
export async function readFirstDecodableImageMetadata(...versions: Buffer[]): Promise<Metadata> {
  for (const file of versions) {
    const metadata = await awaitAndIgnoreDecodeError(openImage(file, 'none').metadata())
    if (metadata) return metadata
  }
  throw createDamagedImageError()
}

/** Throws an `ImageError` if decoding the image would take too much time or memory. */
export function assertImageWithinSizeLimits(metadata: Metadata, stripped: Stripped): void {
  const { format, isProgressive, width, pageHeight: height = metadata.height } = metadata
  const { frames = metadata.pages ?? 1, scans = 1 } = stripped
  function throwTooLarge(bound: string): never {
    const size = `${frames} frame(s) of ${width} × ${height}`
    throw new ImageError(`must not have more than ${bound}; it has ${size}`)
  }

  if (scans > MAX_SCANS)
    throw new ImageError(`does not decode: it has over ${MAX_SCANS} JPEG scans`)
  if (frames > MAX_FRAMES) throwTooLarge(`${MAX_FRAMES} frames`)
  if (Math.max(width, height) > MAX_SIDE) throwTooLarge(`${MAX_SIDE} pixels on a side`)
  if (width * height * frames > MAX_PIXELS) throwTooLarge(`${MAX_PIXELS} pixels`)
  const isDecodedWhole = isProgressive || format === 'gif' || format === 'webp'
  if (isDecodedWhole && width * height > MAX_PIXELS_DECODED_WHOLE) {
    throwTooLarge(`${MAX_PIXELS_DECODED_WHOLE} pixels as a GIF, a WebP or a progressive image`)
  }
}
