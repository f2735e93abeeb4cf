// Encodes a picture again, upright and in sRGB. sharp converts the colours, and writes no metadata.
import sharp, { type Metadata, type Sharp } from 'sharp'
import { ImageError } from '../errors.js'
import type { Stripped } from '../strip.js'
import { parseAnimatedPng, renderAnimatedPngFrames } from './apng.js'
import { createTimeoutError, openImage, type Strictness, TIMEOUT_SECONDS } from './decode.js'
import type { EncodedImage } from './messages.js'

/**
 * The most pixels that are encoded for one image, over all its frames, to limit time and memory. A
 * larger image is scaled down first. A 12-megapixel photo fits.
 */
const MAX_ENCODED_PIXELS = 12_600_000
/**
 * The most pixels in one frame when encoding a WebP or decoding an animated PNG. Both keep several
 * copies of a frame in memory.
 */
const MAX_FRAME_PIXELS = 4_200_000
/**
 * sharp's options for lossy JPEG and WebP output. `optimiseCoding` is off, because it would make
 * the JPEG encoder keep the whole picture in memory.
 */
const LOSSY = { quality: 88, effort: 2, optimiseCoding: false }
const MAX_TRIES = 5
/**
 * The largest loop count and frame delay (in milliseconds) that sharp can write to an animated
 * WebP. Both must fit in 16 bits.
 */
const MAX_16_BITS = 65_535

/**
 * For each EXIF orientation, how to make a picture upright. sharp mirrors first, and then rotates.
 */
const TO_UPRIGHT: Record<number, (image: Sharp) => Sharp> = {
  2: (image) => image.flop(),
  3: (image) => image.rotate(180),
  4: (image) => image.flip(),
  5: (image) => image.flip().rotate(90),
  6: (image) => image.rotate(90),
  7: (image) => image.flop().rotate(90),
  8: (image) => image.rotate(270),
}

export interface Source {
  file: Buffer
  failOn: Strictness
  metadata: Metadata
  /** The image file with its metadata, such as EXIF, removed. */
  stripped: Stripped
}

interface Size {
  width: number
  height: number
}

/**
 * A still image or an animation that has been turned upright and can be decoded any number of
 * times. For an animation, the width and height are those of one frame.
 */
interface Picture extends Size {
  frames: number
  open(): Sharp
  /**
   * An animation's frame delays and loop count. This field is set only if the animation was
   * reassembled from raw frames, which loses that information.
   */
  timing?: { delay?: number[]; loop?: number }
}

/**
 * Encodes an image again so that it fits in `maxBytes`, losing as little quality as possible. A
 * lossless image stays lossless if the result fits. Otherwise the image is encoded at a fixed, high
 * lossy quality, and is scaled down until it fits.
 */
export async function reencodeImageToFitByteLimit(
  source: Source,
  maxBytes: number,
): Promise<EncodedImage> {
  const { format, hasAlpha } = source.metadata
  const { bytes: original, isLossless } = source.stripped
  const picture = await openAutoOrientedImage(source)
  const { width, height, frames, timing } = picture
  const openScaled = (scale: number) =>
    resizeImageToExactSize(picture.open(), scaleSize(picture, scale))

  let scale = computeScaleToFitArea(width * height * frames, MAX_ENCODED_PIXELS)
  if (format === 'png' && frames === 1) {
    const bytes = await openScaled(scale).png({ adaptiveFiltering: true }).toBuffer()
    if (bytes.length <= maxBytes) return { mimeType: 'image/png', bytes }
  }

  const type = hasAlpha || frames > 1 || format === 'webp' ? 'webp' : 'jpeg'
  if (type === 'webp')
    scale = Math.min(scale, computeScaleToFitArea(width * height, MAX_FRAME_PIXELS))
  if (type === 'webp' && isLossless && original.length <= maxBytes) {
    const options = { lossless: true, effort: LOSSY.effort, ...timing }
    const bytes = await openScaled(scale).webp(options).toBuffer()
    if (bytes.length <= maxBytes) return { mimeType: 'image/webp', bytes }
  }

  // A JPEG that is over `maxBytes` would still be too large if it were encoded again at full size,
  // so it is scaled down from the first try.
  if (format === 'jpeg') scale = Math.min(scale, computeScaleToFitArea(original.length, maxBytes))
  for (let tries = 1; tries <= MAX_TRIES; tries++) {
    const options = { ...LOSSY, ...timing }
    const bytes = await openScaled(scale).toFormat(type, options).toBuffer()
    if (bytes.length <= maxBytes) return { mimeType: `image/${type}`, bytes }
    // File size shrinks more slowly than the number of pixels does, so each try scales down by an
    // extra, growing margin.
    scale *= computeScaleToFitArea(bytes.length, maxBytes) * 0.9 ** tries
  }
  throw new ImageError(`cannot be scaled down to ${maxBytes} bytes`)
}

/**
 * Opens a still image or an animation, turned upright according to its EXIF orientation. sharp can
 * neither rotate an animation nor read an animated PNG, so those are assembled frame by frame.
 */
async function openAutoOrientedImage(source: Source): Promise<Picture> {
  const { file, failOn, metadata, stripped } = source
  const { width, pageHeight: height = metadata.height, orientation = 1 } = metadata
  const frames = stripped.frames ?? metadata.pages ?? 1
  if (frames <= 1) {
    return { ...metadata.autoOrient, frames: 1, open: () => openImage(file, failOn).autoOrient() }
  }
  if (metadata.format === 'png') return openAnimatedPng(source)
  if (orientation === 1) return { width, height, frames, open: () => openImage(file, failOn) }

  const size = scaleSize(
    { width, height },
    computeScaleToFitArea(width * height * frames, MAX_ENCODED_PIXELS),
  )
  const pixels = await resizeImageToExactSize(openImage(file, failOn), size)
    .ensureAlpha()
    .raw()
    .toBuffer()
  const length = pixels.length / frames
  const eachFrame = Array.from({ length: frames }, (_, index) =>
    pixels.subarray(index * length, (index + 1) * length),
  )
  const timing = { delay: metadata.delay?.map(clampTo16Bits), loop: metadata.loop }
  return { ...(await joinFramesIntoAnimation(eachFrame, frames, size, orientation)), timing }
}

async function openAnimatedPng({ failOn, metadata, stripped }: Source): Promise<Picture> {
  const { width, height, icc, orientation = 1 } = metadata
  if (width * height > MAX_FRAME_PIXELS) {
    const reason = 'is an animated PNG that must be converted'
    throw new ImageError(
      `${reason}, and so must not have over ${MAX_FRAME_PIXELS} pixels in a frame`,
    )
  }
  const png = parseAnimatedPng(stripped.bytes)
  const eachFrame = renderAnimatedPngFrames(png, icc, failOn)
  const delay = png.frames.map(({ delayMs }) => clampTo16Bits(delayMs))
  const picture = await joinFramesIntoAnimation(
    eachFrame,
    png.frames.length,
    { width, height },
    orientation,
  )
  return { ...picture, timing: { delay, loop: clampTo16Bits(png.plays) } }
}

/**
 * Joins raw RGBA frames into one animation. Each frame is turned upright, and is scaled down if all
 * the frames together would exceed `MAX_ENCODED_PIXELS`.
 */
async function joinFramesIntoAnimation(
  eachFrame: Iterable<Buffer> | AsyncIterable<Buffer>,
  frames: number,
  frameSize: Size,
  orientation: number,
): Promise<Picture> {
  const { width, height } = frameSize
  const isOnItsSide = orientation >= 5
  const uprightSize = isOnItsSide ? { width: height, height: width } : frameSize
  const size = scaleSize(
    uprightSize,
    computeScaleToFitArea(width * height * frames, MAX_ENCODED_PIXELS),
  )

  const deadline = performance.now() + TIMEOUT_SECONDS * 1000
  const pixels = Buffer.alloc(size.width * size.height * frames * 4)
  let length = 0
  for await (const frame of eachFrame) {
    if (performance.now() > deadline) throw createTimeoutError()
    const image = sharp(frame, { raw: { width, height, channels: 4 } })
    const upright = TO_UPRIGHT[orientation]?.(image) ?? image
    length += (await resizeImageToExactSize(upright, size).raw().toBuffer()).copy(pixels, length)
  }
  const raw = {
    ...size,
    height: size.height * frames,
    pageHeight: size.height,
    channels: 4,
  } as const
  return { ...size, frames, open: () => openImage(pixels, 'none', { raw }) }
}

/**
 * Returns the factor by which to multiply both the width and the height of an image so that its
 * area shrinks to `maxArea`. Returns 1 if the area is already small enough.
 */
function computeScaleToFitArea(area: number, maxArea: number): number {
  return Math.min(1, Math.sqrt(maxArea / area))
}

function scaleSize({ width, height }: Size, scale: number): Size {
  const scaleSide = (length: number) => Math.max(1, Math.round(length * scale))
  return { width: scaleSide(width), height: scaleSide(height) }
}

function resizeImageToExactSize(image: Sharp, { width, height }: Size): Sharp {
  return image.resize(width, height, { fit: 'fill' })
}

function clampTo16Bits(value: number): number {
  return Math.min(value, MAX_16_BITS)
}
