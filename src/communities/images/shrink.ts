import type { Metadata, Sharp } from 'sharp'
import { ImageError, type Stripped } from './formats/format.js'

/** Over all frames, to bound time and memory. A 12-megapixel photo keeps its size. */
const MAX_PIXELS = 12_600_000
/** The WebP encoder holds each frame several times over. */
const MAX_WEBP_FRAME_PIXELS = 4_200_000
/** To optimise its coding, the JPEG encoder would hold the whole picture in memory. */
const ENCODING = { quality: 88, effort: 2, optimiseCoding: false }
const MAX_TRIES = 5

/**
 * Encodes a picture anew. What does not fit in `limit` bytes loses pixels rather than quality.
 * `size` is how many bytes it has now. sharp converts to sRGB, and writes no metadata.
 */
export async function shrink(
  open: () => Sharp,
  metadata: Metadata,
  size: number,
  limit: number,
): Promise<Stripped> {
  const { format, hasAlpha, pages = 1 } = metadata
  // sharp cannot turn an animation.
  const isStill = pages === 1
  const { width, height } = isStill ? metadata.autoOrient : metadata
  let scale = Math.min(1, Math.sqrt(MAX_PIXELS / (width * height)))
  const scaled = () => {
    const side = (length: number) => Math.max(1, Math.round(length * scale))
    const upright = isStill ? open().autoOrient() : open()
    return upright.resize(side(width), side(height / pages), { fit: 'fill' })
  }

  if (format === 'png' && size <= limit) {
    const bytes = await scaled().png({ adaptiveFiltering: true }).toBuffer()
    if (bytes.length <= limit) return { mimeType: 'image/png', bytes }
  }
  // Spares a photo a try at full size, which would fail.
  if (format === 'jpeg') scale = Math.min(scale, Math.sqrt(limit / size))

  const type = hasAlpha || !isStill || format === 'webp' ? 'webp' : 'jpeg'
  if (type === 'webp') {
    scale = Math.min(scale, Math.sqrt((MAX_WEBP_FRAME_PIXELS * pages) / (width * height)))
  }
  for (let tries = 0; tries < MAX_TRIES; tries++) {
    const bytes = await scaled().toFormat(type, ENCODING).toBuffer()
    if (bytes.length <= limit) return { mimeType: `image/${type}`, bytes }
    // Bytes fall more slowly than pixels do, so each try aims lower.
    scale *= Math.sqrt(limit / bytes.length) * 0.9 ** (tries + 1)
  }
  throw new ImageError(`cannot be scaled down to ${limit} bytes`)
}
