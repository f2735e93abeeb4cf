import type sharp from 'sharp'
import type { Metadata, Sharp } from 'sharp'
import { XrpcError } from '../../lib/errors.js'
import { damaged, ImageError, type Stripped, strip } from './strip.js'

/** A 50-megapixel phone photo fits. */
const MAX_PIXELS = 52_000_000
/** A GIF, a WebP and a progressive or interlaced file are decoded whole, and not row by row. */
const MAX_PIXELS_HELD = 25_000_000
/** A decoder holds hundreds of rows. It is also the longest side that a WebP can have. */
const MAX_SIDE = 16_383
const MAX_FRAMES = 1000
/** Each scan of a JPEG is a pass over every pixel. Encoders write about ten. */
const MAX_SCANS = 64
const TIMEOUT_SECONDS = 15

/** Of what is encoded anew, over all frames, to bound time and memory. A 12-megapixel photo keeps its size. */
const MAX_ENCODED_PIXELS = 12_600_000
/** The WebP encoder holds each frame several times over. */
const MAX_WEBP_FRAME_PIXELS = 4_200_000
/** To optimise its coding, the JPEG encoder would hold the whole picture in memory. */
const ENCODING = { quality: 88, effort: 2, optimiseCoding: false }
const MAX_TRIES = 5

/** A picture is checked at this many pixels a side. */
const PREVIEW_SIDE = 48

/**
 * Gives the picture upright, in sRGB, without metadata and within `limit` bytes. It is encoded
 * anew only if it must be, so a file that needs none of this comes back byte for byte.
 */
export async function clean(file: Buffer, limit: number): Promise<Stripped> {
  const stripped = strip(file)
  const sharp = await loadSharp()
  const open = (source: Buffer, failOn: 'warning' | 'none') =>
    sharp(source, { failOn, animated: true, limitInputPixels: false }).timeout({
      seconds: TIMEOUT_SECONDS,
    })

  const metadata =
    (await orUndefined(open(file, 'none').metadata())) ??
    (await orUndefined(open(stripped.bytes, 'none').metadata()))
  if (!metadata) throw damaged()
  checkSize(metadata, stripped)
  const encodeFrom = (source: Buffer, failOn: 'warning' | 'none') =>
    orUndefined(encode(() => open(source, failOn), metadata, stripped.bytes.length, limit))

  const { orientation = 1, hasProfile, space } = metadata
  const mustEncode =
    orientation !== 1 || hasProfile || space === 'cmyk' || stripped.bytes.length > limit
  const encoded = mustEncode && (await encodeFrom(file, 'warning'))
  if (encoded) return encoded
  // Only decoding shows that every row of every frame is there.
  const isIntact = await preview(open(stripped.bytes, 'warning'))
  if (isIntact && !mustEncode) return stripped

  // The file is damaged. The original has the orientation and profile, and the other a proper end.
  for (const source of [file, stripped.bytes]) {
    const pixels = await preview(open(source, 'none'))
    const mended =
      pixels && (isIntact || isMostlyThere(pixels)) && (await encodeFrom(source, 'none'))
    if (mended) return mended
  }
  throw damaged()
}

/** Undefined if sharp cannot decode the file. */
function orUndefined<T>(decoding: Promise<T>): Promise<T | undefined> {
  return decoding.catch((error: Error) => {
    if (error instanceof ImageError) throw error
    if (!/^timeout/.test(error.message)) return undefined
    throw new ImageError(`must decode within ${TIMEOUT_SECONDS} s`)
  })
}

function preview(image: Sharp): Promise<Buffer | undefined> {
  return orUndefined(image.resize(PREVIEW_SIDE, PREVIEW_SIDE, { fit: 'fill' }).raw().toBuffer())
}

/** A decoder fills the rows that are missing with zeros, or in a JPEG with grey. A third may be. */
function isMostlyThere(pixels: Buffer): boolean {
  const bottom = pixels.subarray(Math.floor(pixels.length * (2 / 3)) - 1)
  return [0, 128].every((filler) => bottom.some((value) => value !== filler))
}

function checkSize(
  metadata: Metadata,
  { frames = metadata.pages ?? 1, scans = 1 }: Stripped,
): void {
  const { format, isProgressive, width, pageHeight: height = metadata.height } = metadata
  const tooLarge = (bound: string) =>
    new ImageError(
      `must not have more than ${bound}; it has ${frames} frame(s) of ${width} × ${height}`,
    )
  if (scans > MAX_SCANS) throw damaged()
  if (frames > MAX_FRAMES) throw tooLarge(`${MAX_FRAMES} frames`)
  if (Math.max(width, height) > MAX_SIDE) throw tooLarge(`${MAX_SIDE} pixels on a side`)
  if (width * height * frames > MAX_PIXELS) throw tooLarge(`${MAX_PIXELS} pixels`)
  if (width * height > MAX_PIXELS_HELD && (isProgressive || ['gif', 'webp'].includes(format))) {
    throw tooLarge(`${MAX_PIXELS_HELD} pixels as a GIF, a WebP or a progressive image`)
  }
}

/**
 * Encodes a picture anew. What does not fit in `limit` bytes loses pixels rather than quality.
 * `size` is how many bytes it has now. sharp converts to sRGB, and writes no metadata.
 */
async function encode(
  open: () => Sharp,
  metadata: Metadata,
  size: number,
  limit: number,
): Promise<Stripped> {
  const { format, hasAlpha, pages = 1 } = metadata
  // sharp cannot turn an animation.
  const isStill = pages === 1
  const { width, height } = isStill ? metadata.autoOrient : metadata
  let scale = Math.min(1, Math.sqrt(MAX_ENCODED_PIXELS / (width * height)))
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

const DECODERS = ['Png', 'Jpeg', 'Webp', 'Nsgif'].map((name) => `VipsForeignLoad${name}Buffer`)

let loading: Promise<typeof sharp> | undefined

/** Loads sharp on first use, to keep it out of the start. */
function loadSharp(): Promise<typeof sharp> {
  loading ??= import('sharp').then(({ default: sharp }) => {
    sharp.block({ operation: ['VipsForeignLoad'] })
    sharp.unblock({ operation: DECODERS })
    // Its cache would hold on to decoded pixels, and its threads would take every core.
    sharp.cache(false)
    sharp.concurrency(1)
    return sharp
  }, missing)
  return loading
}

function missing(cause: unknown): never {
  const message =
    'This server cannot read images until its operator runs `npm install --include=optional`, ' +
    "which installs sharp's binary"
  throw new XrpcError(500, 'InternalServerError', message, { reason: 'sharp_missing', cause })
}
