import sharp from 'sharp'
import { createDamagedImageError } from '../errors.js'
import { stripMetadata } from '../strip.js'
import {
  assertImageWithinSizeLimits,
  awaitAndIgnoreDecodeError,
  openImage,
  readFirstDecodableImageMetadata,
} from './decode.js'
import type { EncodedImage } from './messages.js'

const MAX_SIDE = 360
/**
 * The largest size of a thumbnail, in bytes. It keeps a page of 50 communities and their thumbnails
 * under 2 MB.
 */
const MAX_BYTES = 36_000

/**
 * The sizes and WebP qualities that are tried in order, until a thumbnail fits the byte limit. The
 * last is small enough to fit even if its pixels do not compress at all.
 */
const TRIES = [
  { side: MAX_SIDE, quality: 80 },
  { side: MAX_SIDE, quality: 65 },
  { side: MAX_SIDE, quality: 45 },
  { side: 270, quality: 45 },
  { side: 180, quality: 45 },
  { side: 90, quality: 45 },
]

/**
 * Makes a small, non-animated copy of an image whose metadata has already been removed. An image
 * that is already small and not animated is returned as it is.
 */
export async function createThumbnail(file: Buffer): Promise<EncodedImage> {
  const metadata = await readFirstDecodableImageMetadata(file)
  const stripped = stripMetadata(file)
  assertImageWithinSizeLimits(metadata, stripped)
  const { width, height, pages = 1 } = metadata
  const isStill = pages === 1 && stripped.frames === undefined
  const isSmall = Math.max(width, height) <= MAX_SIDE && stripped.bytes.length <= MAX_BYTES
  if (isStill && isSmall) return stripped

  const within = { fit: 'inside', withoutEnlargement: true } as const
  const firstFrame = openImage(file, 'none', { animated: false }).resize(MAX_SIDE, MAX_SIDE, within)
  const decoded = await awaitAndIgnoreDecodeError(
    firstFrame.raw().toBuffer({ resolveWithObject: true }),
  )
  if (!decoded) throw createDamagedImageError()

  // Only the size and the channel count are copied from the `info` object. That object also has a
  // `premultiplied` flag, which can be true although the decoded pixels are no longer premultiplied
  // by alpha. If sharp were given that flag, it would distort the colours.
  const { info, data } = decoded
  const raw = { width: info.width, height: info.height, channels: info.channels }
  for (const { side, quality } of TRIES) {
    const bytes = await sharp(data, { raw }).resize(side, side, within).webp({ quality }).toBuffer()
    if (bytes.length <= MAX_BYTES) return { mimeType: 'image/webp', bytes }
  }
  throw new Error(`no thumbnail fitted in ${MAX_BYTES} bytes`)
}
