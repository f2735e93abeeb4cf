import sharp from 'sharp'
import { createDamagedError } from '../errors.js'
import { strip } from '../strip.js'
import { assertWithinBounds, openImage, readMetadata, tryDecode } from './decode.js'
import type { EncodedImage } from './messages.js'

const MAX_SIDE = 360
/** With this limit, a page of 50 communities and their thumbnails stays under 2 MB. */
const MAX_BYTES = 36_000

/** Each try gives up a little more. The last one fits even if its pixels do not compress at all. */
const TRIES = [
  { side: MAX_SIDE, quality: 80 },
  { side: MAX_SIDE, quality: 65 },
  { side: MAX_SIDE, quality: 45 },
  { side: 270, quality: 45 },
  { side: 180, quality: 45 },
  { side: 90, quality: 45 },
]

/** Makes a small, still copy of an image that is already cleaned. One that is both is returned as it is. */
export async function createThumbnail(file: Buffer): Promise<EncodedImage> {
  const metadata = await readMetadata(file)
  const stripped = strip(file)
  assertWithinBounds(metadata, stripped)
  const { width, height, pages = 1 } = metadata
  const isStill = pages === 1 && stripped.frames === undefined
  const isSmall = Math.max(width, height) <= MAX_SIDE && stripped.bytes.length <= MAX_BYTES
  if (isStill && isSmall) return stripped

  const within = { fit: 'inside', withoutEnlargement: true } as const
  const firstFrame = openImage(file, 'none', { animated: false }).resize(MAX_SIDE, MAX_SIDE, within)
  const decoded = await tryDecode(firstFrame.raw().toBuffer({ resolveWithObject: true }))
  if (!decoded) throw createDamagedError()

  // Only these fields are passed on. `info` also says "premultiplied", which the pixels no longer are.
  const { info, data } = decoded
  const raw = { width: info.width, height: info.height, channels: info.channels }
  for (const { side, quality } of TRIES) {
    const bytes = await sharp(data, { raw }).resize(side, side, within).webp({ quality }).toBuffer()
    if (bytes.length <= MAX_BYTES) return { mimeType: 'image/webp', bytes }
  }
  throw new Error(`no thumbnail fitted in ${MAX_BYTES} bytes`)
}
