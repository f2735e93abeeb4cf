import { crc32 } from 'node:zlib'

/** Bounds the work on a file that is made of millions of empty parts. */
const MAX_PARTS = 50_000

/** Its message completes a sentence such as "The image …" and quotes none of the input. */
export class ImageError extends Error {}

export function damaged(cause?: unknown): ImageError {
  return new ImageError('does not decode: it is damaged or cut short', { cause })
}

/** A file with only the parts that a decoder needs. Its pixels are untouched. */
export interface Stripped {
  /** As a PDS names it, which refuses a record that says otherwise. */
  mimeType: string
  bytes: Buffer
  /** What sharp does not count: an animated PNG's frames, and a JPEG's scans. */
  frames?: number
  scans?: number
}

const SIGNATURES: [RegExp, (file: Buffer) => Stripped][] = [
  [/^\x89PNG\r\n/, stripPng],
  [/^\xff\xd8\xff/, stripJpeg],
  [/^RIFF....WEBP/s, stripWebp],
  [/^GIF8[79]a/, stripGif],
]

/**
 * Keeps the parts of a file that are known to shape the picture, and nothing after its end. A file
 * that is cut short gets a proper end. sharp removes metadata only by encoding anew, which costs
 * quality, and it does not report all.
 */
export function strip(file: Buffer): Stripped {
  const start = file.toString('latin1', 0, 12)
  const stripper = SIGNATURES.find(([signature]) => signature.test(start))?.[1]
  if (!stripper) throw new ImageError('must be a PNG, JPEG, WebP or GIF image')
  try {
    return stripper(file)
  } catch (error) {
    // A read beyond the file's end.
    throw error instanceof RangeError ? damaged(error) : error
  }
}

/** Hands out a file's parts, one after the other. The last may be shorter than was asked for. */
class Parts {
  readonly #file: Buffer
  #count = 0
  at = 0

  constructor(file: Buffer) {
    this.#file = file
  }

  get isCutShort(): boolean {
    return this.at > this.#file.length
  }

  has(length: number): boolean {
    return this.at + length <= this.#file.length
  }

  take(length: number): Buffer {
    if (++this.#count > MAX_PARTS) throw damaged()
    this.at += length
    return this.#file.subarray(this.at - length, this.at)
  }
}

function isNearlyWhole(file: Buffer, wholeLength: number): boolean {
  return wholeLength - file.length < file.length / 8
}

/** The chunks that shape the picture, each with the most data that it can rightly hold. */
const PNG_CHUNKS = new Map(
  Object.entries({
    ...{ IHDR: 13, PLTE: 768, tRNS: 256, IDAT: Infinity },
    ...{ gAMA: 4, cHRM: 32, sRGB: 1, cICP: 4, sBIT: 4, bKGD: 6, pHYs: 9 },
    ...{ acTL: 8, fcTL: 26, fdAT: Infinity },
  }),
)

/** A chunk is its data's length, its type, its data and a checksum. */
function stripPng(file: Buffer): Stripped {
  const parts = new Parts(file)
  const kept = [parts.take(8)]
  const types: string[] = []
  while (parts.has(8) && types.at(-1) !== 'IEND') {
    const length = file.readUInt32BE(parts.at)
    const chunk = parts.take(12 + length)
    const type = chunk.toString('latin1', 4, 8)
    types.push(type)
    if (length > (PNG_CHUNKS.get(type) ?? -1)) continue
    kept.push(parts.isCutShort ? pngChunk(chunk.subarray(4, 8 + length)) : chunk)
  }
  const bytes = Buffer.concat([...kept, pngChunk(Buffer.from('IEND'))])
  const isAnimated = types.slice(0, types.indexOf('IDAT')).includes('acTL')
  if (!isAnimated) return { mimeType: 'image/png', bytes }
  const frames = types.filter((type) => type === 'fcTL').length
  // Only the first frame is decoded, so nothing else would show that others are missing.
  const hasAll = types.at(-1) === 'fdAT' && frames === bytes.readUInt32BE(bytes.indexOf('acTL') + 4)
  if (!hasAll && !types.includes('IEND')) throw damaged()
  return { mimeType: 'image/apng', bytes, frames }
}

function pngChunk(typeAndData: Buffer): Buffer {
  const chunk = Buffer.concat([Buffer.alloc(4), typeAndData, Buffer.alloc(4)])
  chunk.writeUInt32BE(typeAndData.length - 4)
  chunk.writeUInt32BE(crc32(typeAndData), chunk.length - 4)
  return chunk
}

const JPEG = { startOfScan: 0xda, endOfImage: 0xd9 }

function stripJpeg(file: Buffer): Stripped {
  const parts = new Parts(file)
  const kept = [parts.take(2)]
  let scans = 0
  parts.at = nextMarker(file, parts.at)
  while (parts.has(4) && file[parts.at + 1] !== JPEG.endOfImage) {
    const marker = file.readUInt8(parts.at + 1)
    const segment = parts.take(2 + file.readUInt16BE(parts.at + 2))
    if (parts.isCutShort) break
    if (marker < 0xe0 || namesColourSpace(segment)) kept.push(segment)
    // After any other segment, what comes before the next marker is junk.
    const data = parts.take(nextMarker(file, parts.at) - parts.at)
    if (marker === JPEG.startOfScan) {
      kept.push(data)
      scans++
    }
  }
  const bytes = Buffer.concat([...kept, Buffer.of(0xff, JPEG.endOfImage)])
  return { mimeType: 'image/jpeg', bytes, scans }
}

/** The file's end, if there is none. */
function nextMarker(file: Buffer, from: number): number {
  for (let at = from; at < file.length; at++) {
    if (file[at] !== 0xff) continue
    // Within a scan's data, 0xff is followed by a zero or by a restart marker.
    const code = file[at + 1] ?? JPEG.endOfImage
    if (code !== 0 && code !== 0xff && (code < 0xd0 || code > 0xd7)) return at
  }
  return file.length
}

/** Of the segments that applications add, two matter: JFIF's, if it has no thumbnail, and Adobe's. */
function namesColourSpace(segment: Buffer): boolean {
  return ['\xff\xe0\0\x10JFIF\0', '\xff\xee\0\x0eAdobe'].includes(segment.toString('latin1', 0, 9))
}

const WEBP_PIXELS = ['VP8 ', 'VP8L', 'ALPH']
/** The file, and each frame of an animation, is a header of fixed length and then more chunks. */
const WEBP_FILE = { headerLength: 12, kept: [...WEBP_PIXELS, 'VP8X', 'ANIM', 'ANMF'] }
const WEBP_FRAME = { headerLength: 24, kept: WEBP_PIXELS }
/** The bits of the VP8X chunk that announce a colour profile, EXIF and XMP. */
const WEBP_METADATA_FLAGS = 0x2c

function stripWebp(file: Buffer): Stripped {
  const parts = new Parts(file)
  const nextLength = () => {
    const length = file.readUInt32LE(parts.at + 4)
    return 8 + length + (length % 2)
  }
  // libwebp decodes no part of a short chunk, so zeros stand in for a few missing bytes.
  const fileEnd = nextLength()
  const mayFill = isNearlyWhole(file, fileEnd)

  function stripChunks({ headerLength, kept }: typeof WEBP_FILE): Buffer {
    const end = parts.at + nextLength()
    const chunks = [parts.take(headerLength)]
    while (parts.at < end && parts.has(8)) {
      const [type, length] = [file.toString('latin1', parts.at, parts.at + 4), nextLength()]
      const isKept = kept.includes(type)
      const chunk = isKept && type === 'ANMF' ? stripChunks(WEBP_FRAME) : parts.take(length)
      const isFilled = parts.isCutShort && mayFill && parts.at <= fileEnd && type !== 'ANMF'
      if (isKept) chunks.push(isFilled ? Buffer.concat([chunk], length) : chunk)
    }
    const whole = Buffer.concat(chunks)
    whole.writeUInt32LE(whole.length - 8, 4)
    return whole
  }

  const bytes = stripChunks(WEBP_FILE)
  if (bytes.toString('latin1', 12, 16) === 'VP8X') {
    bytes.writeUInt8(bytes.readUInt8(20) & ~WEBP_METADATA_FLAGS, 20)
  }
  return { mimeType: 'image/webp', bytes }
}

const GIF = { extension: 0x21, frame: 0x2c, trailer: 0x3b }

function stripGif(file: Buffer): Stripped {
  const parts = new Parts(file)
  const kept = [parts.take(13 + paletteLength(file.readUInt8(10)))]
  // Some encoders leave the trailer out.
  while (parts.at < file.length && file[parts.at] !== GIF.trailer) {
    const { at } = parts
    const isFrame = file[at] === GIF.frame
    if (!isFrame && file[at] !== GIF.extension) throw damaged()
    let end = at + (isFrame ? 11 + paletteLength(file.readUInt8(at + 9)) : 2)
    // The data comes in pieces, each after its length, and ends with an empty one.
    while (file[end]) end += 1 + (file[end] as number)
    const block = parts.take(end + 1 - at)
    // Zeros fill a piece that is cut short, and end the frame.
    if (isFrame) kept.push(parts.isCutShort ? Buffer.concat([block], end + 1 - at) : block)
    else if (controlsAnimation(block)) kept.push(block)
  }
  if (parts.isCutShort && !isNearlyWhole(file, parts.at)) throw damaged()
  if (parts.at !== file.length) kept.push(Buffer.of(GIF.trailer))
  return { mimeType: 'image/gif', bytes: Buffer.concat(kept) }
}

function paletteLength(flags: number): number {
  return flags & 0x80 ? 3 << ((flags & 7) + 1) : 0
}

/** A frame's delay and transparency, or the number of loops. */
function controlsAnimation(extension: Buffer): boolean {
  if (extension[1] === 0xf9) return extension.length === 8
  return extension.length === 19 && extension.toString('latin1', 3, 14) === 'NETSCAPE2.0'
}
