import type { Metadata, Sharp, SharpOptions } from 'sharp'
import { damaged, ImageError, type Stripped } from './formats/format.js'
import { strip } from './formats/index.js'
import { loadSharp } from './sharp.js'
import { shrink } from './shrink.js'

/** A 50-megapixel phone photo fits. */
const MAX_PIXELS = 52_000_000
/** A GIF, a WebP and a progressive or interlaced file are decoded whole, and not row by row. */
const MAX_PIXELS_HELD = 25_000_000
/** A decoder holds hundreds of rows. It is also the longest side that a WebP can have. */
const MAX_SIDE = 16_383
const MAX_FRAMES = 1000
const TIMEOUT_SECONDS = 15

/** Faults that some cameras write, and that harm no pixel. */
const HARMLESS = /Invalid SOS parameters|extraneous bytes before marker/

/**
 * Gives the picture upright, in sRGB, without metadata and within `limit` bytes. It is encoded
 * anew only if it must be, so a file that needs none of this comes back byte for byte.
 */
export async function clean(file: Buffer, limit: number): Promise<Stripped> {
  const stripped = strip(file)
  const sharp = await loadSharp()

  async function attempt(failOn: SharpOptions['failOn']): Promise<Stripped> {
    const open = (): Sharp =>
      sharp(file, { failOn, animated: true, limitInputPixels: false }).timeout({
        seconds: TIMEOUT_SECONDS,
      })
    const metadata = await open().metadata()
    checkSize(metadata, stripped.frames || metadata.pages)
    const { orientation = 1, hasProfile, space } = metadata
    const showsRight = orientation === 1 && !hasProfile && space !== 'cmyk' && failOn === 'warning'
    if (!showsRight || stripped.bytes.length > limit) {
      return shrink(open, metadata, stripped.bytes.length, limit)
    }
    // Only decoding shows that every row of every frame is there.
    await open().resize(16, 16, { fit: 'fill' }).raw().toBuffer()
    return stripped
  }

  try {
    return await attempt('warning').catch((error) =>
      HARMLESS.test(error.message) ? attempt('error') : Promise.reject(error),
    )
  } catch (error) {
    if (error instanceof ImageError) throw error
    const isSlow = /^timeout/.test((error as Error).message)
    throw isSlow ? new ImageError(`must decode within ${TIMEOUT_SECONDS} s`) : damaged(error)
  }
}

function checkSize(metadata: Metadata, frames = 1): void {
  const { format, isProgressive, width, pageHeight: height = metadata.height } = metadata
  const tooLarge = (bound: string) =>
    new ImageError(
      `must not have more than ${bound}; it has ${frames} frame(s) of ${width} × ${height}`,
    )
  if (frames > MAX_FRAMES) throw tooLarge(`${MAX_FRAMES} frames`)
  if (Math.max(width, height) > MAX_SIDE) throw tooLarge(`${MAX_SIDE} pixels on a side`)
  if (width * height * frames > MAX_PIXELS) throw tooLarge(`${MAX_PIXELS} pixels`)
  if (width * height > MAX_PIXELS_HELD && (isProgressive || ['gif', 'webp'].includes(format))) {
    throw tooLarge(`${MAX_PIXELS_HELD} pixels as a GIF, a WebP or a progressive image`)
  }
}
