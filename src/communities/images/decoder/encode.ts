// Encodes a picture again, upright and in sRGB. sharp converts the colours, and writes no metadata.
import sharp, { type Metadata, type Sharp } from 'sharp'
import { ImageError } from '../errors.js'
import type { Stripped } from '../strip.js'
import { parseAnimatedPng, renderFrames } from './apng.js'
import { createTimeoutError, openImage, type Strictness, TIMEOUT_SECONDS } from './decode.js'
import type { EncodedImage } from './messages.js'

/** Bounds the time and memory of encoding, over all frames. A 12-megapixel photo keeps its size. */
const MAX_ENCODED_PIXELS = 12_600_000
/** The WebP encoder keeps several copies of each frame, and so does the decoder of animated PNGs. */
const MAX_FRAME_PIXELS = 4_200_000
/** `optimiseCoding` is off because the JPEG encoder would keep the whole picture in memory for it. */
const LOSSY = { quality: 88, effort: 2, optimiseCoding: false }
const MAX_TRIES = 5
/** WebP stores a number of loops, and sharp a frame's delay in milliseconds, in 16 bits. */
const MAX_16_BITS = 65_535

/** For each EXIF orientation, how to make a picture upright. sharp mirrors first, and then rotates. */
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
  /** The same file without its metadata. */
  stripped: Stripped
}

interface Size {
  width: number
  height: number
}

/** An upright picture that can be decoded any number of times. Its size is that of one frame. */
interface Picture extends Size {
  frames: number
  open(): Sharp
  /** The timing of an animation, unless the image from `open` already carries it. */
  timing?: { delay?: number[]; loop?: number }
}

/**
 * Encodes an image again within `maxBytes`, and loses as little as that allows. A lossless image stays
 * lossless if it fits. Any other gets a fixed, high quality, and is scaled down until it fits.
 */
export async function encodeAgain(source: Source, maxBytes: number): Promise<EncodedImage> {
  const { format, hasAlpha } = source.metadata
  const { bytes: original, isLossless } = source.stripped
  const picture = await openPicture(source)
  const { width, height, frames, timing } = picture
  const openScaled = (scale: number) => resize(picture.open(), scaleSize(picture, scale))

  let scale = getScaleToFit(width * height * frames, MAX_ENCODED_PIXELS)
  if (format === 'png' && frames === 1) {
    const bytes = await openScaled(scale).png({ adaptiveFiltering: true }).toBuffer()
    if (bytes.length <= maxBytes) return { mimeType: 'image/png', bytes }
  }

  const type = hasAlpha || frames > 1 || format === 'webp' ? 'webp' : 'jpeg'
  if (type === 'webp') scale = Math.min(scale, getScaleToFit(width * height, MAX_FRAME_PIXELS))
  if (type === 'webp' && isLossless && original.length <= maxBytes) {
    const options = { lossless: true, effort: LOSSY.effort, ...timing }
    const bytes = await openScaled(scale).webp(options).toBuffer()
    if (bytes.length <= maxBytes) return { mimeType: 'image/webp', bytes }
  }

  // A JPEG that is too large would be too large again at its full size, so that try is skipped.
  if (format === 'jpeg') scale = Math.min(scale, getScaleToFit(original.length, maxBytes))
  for (let tries = 1; tries <= MAX_TRIES; tries++) {
    const options = { ...LOSSY, ...timing }
    const bytes = await openScaled(scale).toFormat(type, options).toBuffer()
    if (bytes.length <= maxBytes) return { mimeType: `image/${type}`, bytes }
    // The bytes fall more slowly than the pixels do, so each try aims further below the limit.
    scale *= getScaleToFit(bytes.length, maxBytes) * 0.9 ** tries
  }
  throw new ImageError(`cannot be scaled down to ${maxBytes} bytes`)
}

/** Opens a still image or an animation, upright. sharp cannot turn an animation, or read one in a PNG. */
async function openPicture(source: Source): Promise<Picture> {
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
    getScaleToFit(width * height * frames, MAX_ENCODED_PIXELS),
  )
  const pixels = await resize(openImage(file, failOn), size).ensureAlpha().raw().toBuffer()
  const length = pixels.length / frames
  const eachFrame = Array.from({ length: frames }, (_, index) =>
    pixels.subarray(index * length, (index + 1) * length),
  )
  const timing = { delay: metadata.delay?.map(clampTo16Bits), loop: metadata.loop }
  return { ...(await joinFrames(eachFrame, frames, size, orientation)), timing }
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
  const eachFrame = renderFrames(png, icc, failOn)
  const delay = png.frames.map(({ delayMs }) => clampTo16Bits(delayMs))
  const picture = await joinFrames(eachFrame, png.frames.length, { width, height }, orientation)
  return { ...picture, timing: { delay, loop: clampTo16Bits(png.plays) } }
}

/** Makes one animation of RGBA frames. Each is turned upright, and scaled so that all fit in memory. */
async function joinFrames(
  eachFrame: Iterable<Buffer> | AsyncIterable<Buffer>,
  frames: number,
  frameSize: Size,
  orientation: number,
): Promise<Picture> {
  const { width, height } = frameSize
  const isOnItsSide = orientation >= 5
  const uprightSize = isOnItsSide ? { width: height, height: width } : frameSize
  const size = scaleSize(uprightSize, getScaleToFit(width * height * frames, MAX_ENCODED_PIXELS))

  const deadline = performance.now() + TIMEOUT_SECONDS * 1000
  const pixels = Buffer.alloc(size.width * size.height * frames * 4)
  let length = 0
  for await (const frame of eachFrame) {
    if (performance.now() > deadline) throw createTimeoutError()
    const image = sharp(frame, { raw: { width, height, channels: 4 } })
    const upright = TO_UPRIGHT[orientation]?.(image) ?? image
    length += (await resize(upright, size).raw().toBuffer()).copy(pixels, length)
  }
  const raw = {
    ...size,
    height: size.height * frames,
    pageHeight: size.height,
    channels: 4,
  } as const
  return { ...size, frames, open: () => openImage(pixels, 'none', { raw }) }
}

/** Gives the factor for each side that brings an area down to `maxArea`, or 1 if it is small enough. */
function getScaleToFit(area: number, maxArea: number): number {
  return Math.min(1, Math.sqrt(maxArea / area))
}

function scaleSize({ width, height }: Size, scale: number): Size {
  const scaleSide = (length: number) => Math.max(1, Math.round(length * scale))
  return { width: scaleSide(width), height: scaleSide(height) }
}

function resize(image: Sharp, { width, height }: Size): Sharp {
  return image.resize(width, height, { fit: 'fill' })
}

function clampTo16Bits(value: number): number {
  return Math.min(value, MAX_16_BITS)
}
