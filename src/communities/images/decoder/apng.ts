// Decodes an animated PNG, of which sharp reads only the first picture. Each frame is handed to
// sharp as a PNG of its own, and then drawn on a canvas as the PNG specification (third edition)
// describes.
import { createDamagedImageError } from '../errors.js'
import { createIccProfileChunk, createPng, createPngChunk } from '../png.js'
import { openImage, type Strictness } from './decode.js'

const BYTES_PER_PIXEL = 4
/**
 * The values of an animated PNG's `dispose_op`, which says what happens to a frame's area of the
 * canvas before the next frame is drawn.
 */
const DISPOSE = { keep: 0, clear: 1, restore: 2 }

/** One frame's rectangle on the canvas, its timing, and its compressed pixels. */
interface Frame {
  width: number
  height: number
  left: number
  top: number
  delayMs: number
  dispose: number
  /**
   * If true, the canvas shows through the frame's transparent pixels. If false, the frame's pixels
   * replace those of the canvas.
   */
  isBlended: boolean
  data: Buffer[]
}

export interface AnimatedPng {
  /**
   * The data of the PNG's IHDR chunk, which starts with the width and height of the whole image.
   */
  header: Buffer
  /** The palette and transparency chunks, which all frames share. */
  sharedChunks: Buffer[]
  frames: Frame[]
  /** How many times the animation plays. 0 means that it loops for ever. */
  plays: number
}

/**
 * Splits an animated PNG into its frames. Pass it only the output of `stripMetadata`, which
 * guarantees that no chunk is truncated.
 */
export function parseAnimatedPng(file: Buffer): AnimatedPng {
  const png: AnimatedPng = { header: file.subarray(16, 29), sharedChunks: [], frames: [], plays: 0 }
  for (let offset = 8; offset < file.length; ) {
    const chunk = file.subarray(offset, offset + 12 + file.readUInt32BE(offset))
    const type = chunk.toString('latin1', 4, 8)
    const data = chunk.subarray(8, -4)
    offset += chunk.length

    if (type === 'PLTE' || type === 'tRNS') png.sharedChunks.push(chunk)
    else if (type === 'acTL' && data.length === 8) png.plays = data.readUInt32BE(4)
    else if (type === 'fcTL') png.frames.push(parseFrameControl(data, png.header))
    // IDAT data that comes before the first frame is skipped. It is a fallback picture for viewers
    // that cannot animate.
    else if (type === 'IDAT') png.frames.at(-1)?.data.push(data)
    else if (type === 'fdAT') png.frames.at(-1)?.data.push(data.subarray(4))
  }
  return png
}

/**
 * Reads the chunk that starts a frame. Throws an `ImageError` if the frame does not fit the canvas.
 */
function parseFrameControl(data: Buffer, header: Buffer): Frame {
  if (data.length !== 26) throw createDamagedImageError()
  // A delay is a fraction of a second, and a denominator of 0 means 100.
  const delaySeconds = data.readUInt16BE(20) / (data.readUInt16BE(22) || 100)
  const frame = {
    width: data.readUInt32BE(4),
    height: data.readUInt32BE(8),
    left: data.readUInt32BE(12),
    top: data.readUInt32BE(16),
    delayMs: Math.round(delaySeconds * 1000),
    dispose: data.readUInt8(24),
    isBlended: data.readUInt8(25) === 1,
    data: [],
  }
  const fitsAcross = frame.left + frame.width <= header.readUInt32BE(0)
  const fitsDown = frame.top + frame.height <= header.readUInt32BE(4)
  if (!fitsAcross || !fitsDown) throw createDamagedImageError()
  return frame
}

/**
 * Draws an animated PNG's frames one after another, and yields the whole canvas after each, as sRGB
 * pixels with alpha. The same buffer is yielded every time, so use it before asking for the next
 * frame. `profile` is the file's ICC colour profile, if it has one.
 */
export async function* renderAnimatedPngFrames(
  { header, sharedChunks, frames }: AnimatedPng,
  profile: Buffer | undefined,
  failOn: Strictness,
): AsyncGenerator<Buffer> {
  const canvasWidth = header.readUInt32BE(0)
  const canvas = Buffer.alloc(canvasWidth * header.readUInt32BE(4) * BYTES_PER_PIXEL)
  const leadingChunks = profile ? [createIccProfileChunk(profile), ...sharedChunks] : sharedChunks

  for (const frame of frames) {
    const frameHeader = Buffer.from(header)
    frameHeader.writeUInt32BE(frame.width, 0)
    frameHeader.writeUInt32BE(frame.height, 4)
    const pixelChunk = createPngChunk('IDAT', Buffer.concat(frame.data))
    const image = openImage(createPng(frameHeader, [...leadingChunks, pixelChunk]), failOn)
    const pixels = await image.toColourspace('srgb').ensureAlpha().raw().toBuffer()

    const rowLength = frame.width * BYTES_PER_PIXEL
    const canvasRows = Array.from({ length: frame.height }, (_, y) => {
      const start = ((frame.top + y) * canvasWidth + frame.left) * BYTES_PER_PIXEL
      return canvas.subarray(start, start + rowLength)
    })
    const canvasBefore = frame.dispose === DISPOSE.restore ? Buffer.from(canvas) : undefined
    for (const [y, canvasRow] of canvasRows.entries()) {
      const row = pixels.subarray(y * rowLength, (y + 1) * rowLength)
      if (frame.isBlended) alphaBlendPixelsInPlace(canvasRow, row)
      else row.copy(canvasRow)
    }
    yield canvas

    if (frame.dispose === DISPOSE.clear) for (const row of canvasRows) row.fill(0)
    canvasBefore?.copy(canvas)
  }
}

/**
 * Draws one buffer of RGBA pixels over another, and writes the result into the bottom buffer. The
 * bottom pixels show through where the top pixels are transparent.
 */
function alphaBlendPixelsInPlace(bottom: Buffer, top: Buffer): void {
  for (let pixel = 0; pixel < top.length; pixel += BYTES_PER_PIXEL) {
    const topAlpha = top.readUInt8(pixel + 3)
    if (topAlpha === 0) continue
    const bottomAlpha = bottom.readUInt8(pixel + 3) * (1 - topAlpha / 255)
    const alpha = topAlpha + bottomAlpha
    for (let at = pixel; at < pixel + 3; at++) {
      const mixed = top.readUInt8(at) * topAlpha + bottom.readUInt8(at) * bottomAlpha
      bottom[at] = Math.round(mixed / alpha)
    }
    bottom[pixel + 3] = Math.round(alpha)
  }
}
