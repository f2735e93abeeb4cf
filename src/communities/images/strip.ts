// Removes the metadata from a PNG, JPEG, WebP or GIF file, without decoding its pixels. sharp can
// remove metadata only by encoding the picture again, which costs quality.
import { crc32 } from 'node:zlib'
import { createDamagedImageError, ImageError } from './errors.js'
import { createPngChunk } from './png.js'

/**
 * The most chunks or segments that an image file may have. It limits the time spent on a file made
 * of millions of empty ones.
 */
const MAX_PARTS = 50_000

/** An image file whose metadata has been removed. Its pixel data is unchanged. */
export interface Stripped {
  /**
   * The MIME type that a PDS would detect from the file's bytes. It must be exactly that type,
   * because a PDS rejects a record that declares a different one for the blob.
   */
  mimeType: string
  bytes: Buffer
  /**
   * The number of frames, if the image is an animated PNG. The sharp library does not report it.
   */
  frames?: number
  /**
   * The number of scans (passes over the pixels), if the image is a JPEG. The sharp library does
   * not report it.
   */
  scans?: number
  /** True if the image is an animated PNG or a lossless WebP. */
  isLossless?: boolean
}

const FORMATS = [
  { signature: /^\x89PNG\r\n/, stripFile: stripPngMetadata },
  { signature: /^\xff\xd8\xff/, stripFile: stripJpegMetadata },
  { signature: /^RIFF....WEBP/s, stripFile: stripWebpMetadata },
  { signature: /^GIF8[79]a/, stripFile: stripGifMetadata },
]

/**
 * Removes the metadata from an image file, by keeping only the parts that are known to affect the
 * picture. Bytes after the end marker are dropped, and a truncated file gets an end marker. Throws
 * an `ImageError` unless the file is a PNG, JPEG, WebP or GIF.
 */
export function stripMetadata(file: Buffer): Stripped {
  const start = file.toString('latin1', 0, 12)
  const format = FORMATS.find(({ signature }) => signature.test(start))
  if (!format) throw new ImageError('must be a PNG, JPEG, WebP or GIF image')
  try {
    return format.stripFile(file)
  } catch (error) {
    // Buffer throws a RangeError when a length in the file points beyond the file's end.
    throw error instanceof RangeError ? createDamagedImageError(error) : error
  }
}

/**
 * Reads an image file as consecutive ranges of bytes, such as its chunks. If the file ends early,
 * the last range is shorter than was asked for.
 */
class PartReader {
  offset = 0
  readonly #file: Buffer
  #partCount = 0

  constructor(file: Buffer) {
    this.#file = file
  }

  /** Whether the last read asked for more bytes than the file had left. */
  get isCutShort(): boolean {
    return this.offset > this.#file.length
  }

  hasBytesLeft(length: number): boolean {
    return this.offset + length <= this.#file.length
  }

  consumeBytes(length: number): Buffer {
    if (++this.#partCount > MAX_PARTS) throw createDamagedImageError()
    this.offset += length
    return this.#file.subarray(this.offset - length, this.offset)
  }
}

/**
 * Whether a file that should be `wholeLength` bytes long is missing only a little: less than an
 * eighth of its actual length.
 */
function isFileNearlyComplete(file: Buffer, wholeLength: number): boolean {
  return wholeLength - file.length < file.length / 8
}

/**
 * The types of PNG chunk that are kept when metadata is removed. Each maps to the most bytes of
 * data that a valid chunk of that type can hold.
 */
const PNG_CHUNKS = new Map(
  Object.entries({
    ...{ IHDR: 13, PLTE: 768, tRNS: 256, IDAT: Infinity },
    ...{ gAMA: 4, cHRM: 32, sRGB: 1, cICP: 4, sBIT: 4, bKGD: 6, pHYs: 9 },
    ...{ acTL: 8, fcTL: 26, fdAT: Infinity },
  }),
)
/**
 * The PNG chunks that only give optional hints for display. Image viewers ignore such a chunk if
 * its checksum is wrong, so it is kept only if its checksum is right.
 */
const PNG_HINTS = ['gAMA', 'cHRM', 'sRGB', 'cICP', 'sBIT', 'bKGD', 'pHYs']
/**
 * The PNG chunks that decoders ignore when the file has an ICC colour profile. When the profile is
 * removed as metadata, these chunks are removed too. Otherwise they would start to affect the
 * colours.
 */
const PNG_OVERRIDDEN_BY_PROFILE = ['gAMA', 'cHRM']

function stripPngMetadata(file: Buffer): Stripped {
  const reader = new PartReader(file)
  const signature = reader.consumeBytes(8)
  const types: string[] = []
  let kept: { type: string; chunk: Buffer }[] = []
  while (reader.hasBytesLeft(8) && types.at(-1) !== 'IEND') {
    const length = file.readUInt32BE(reader.offset)
    let chunk = reader.consumeBytes(12 + length)
    const type = chunk.toString('latin1', 4, 8)
    types.push(type)
    if (length > (PNG_CHUNKS.get(type) ?? -1)) continue
    if (reader.isCutShort) chunk = createPngChunk(type, chunk.subarray(8, 8 + length))
    if (!PNG_HINTS.includes(type) || hasValidChecksum(chunk)) kept.push({ type, chunk })
  }
  if (types.includes('iCCP')) {
    kept = kept.filter(({ type }) => !PNG_OVERRIDDEN_BY_PROFILE.includes(type))
  }
  const bytes = Buffer.concat([
    signature,
    ...kept.map(({ chunk }) => chunk),
    createPngChunk('IEND'),
  ])

  const isAnimated = types.slice(0, types.indexOf('IDAT')).includes('acTL')
  if (!isAnimated) return { mimeType: 'image/png', bytes }
  // The frames are counted here, to reject a truncated file that lacks some. sharp would not notice
  // that, because it decodes only the first frame of an animated PNG.
  const frames = types.filter((type) => type === 'fcTL').length
  if (!types.includes('IEND')) {
    const declaredFrames = bytes.readUInt32BE(bytes.indexOf('acTL') + 4)
    if (frames !== declaredFrames || types.at(-1) !== 'fdAT') throw createDamagedImageError()
  }
  return { mimeType: 'image/apng', bytes, frames, isLossless: true }
}

function hasValidChecksum(pngChunk: Buffer): boolean {
  return crc32(pngChunk.subarray(4, -4)) === pngChunk.readUInt32BE(pngChunk.length - 4)
}

const JPEG = { startOfScan: 0xda, endOfImage: 0xd9, firstApplicationSegment: 0xe0 }
/** The start-of-frame markers that identify a JPEG as sequential, as opposed to progressive. */
const JPEG_SEQUENTIAL_FRAMES = [0xc0, 0xc1, 0xc9]
/**
 * The last three bytes of a scan header in a JPEG that is not progressive. They say that the scan
 * holds all coefficients, 0 to 63, at full precision.
 */
const JPEG_WHOLE_SCAN = Buffer.of(0, 63, 0)
const JFIF_HEADER = '\xff\xe0\0\x10JFIF\0'
const ADOBE_HEADER = '\xff\xee\0\x0eAdobe'

function stripJpegMetadata(file: Buffer): Stripped {
  const reader = new PartReader(file)
  const kept = [reader.consumeBytes(2)]
  let scans = 0
  let isSequential = false
  reader.offset = findNextJpegMarkerOffset(file, reader.offset)
  while (reader.hasBytesLeft(4) && file[reader.offset + 1] !== JPEG.endOfImage) {
    const marker = file.readUInt8(reader.offset + 1)
    const segment = reader.consumeBytes(2 + file.readUInt16BE(reader.offset + 2))
    if (reader.isCutShort) break
    // These are the bytes up to the next marker. After a scan header they are the pixel data. After
    // any other segment they are junk, and are dropped.
    const data = reader.consumeBytes(findNextJpegMarkerOffset(file, reader.offset) - reader.offset)
    isSequential ||= JPEG_SEQUENTIAL_FRAMES.includes(marker)

    if (marker === JPEG.startOfScan) {
      // Some phones write zeros as the last three bytes of the scan header. In a sequential JPEG
      // those bytes have only one valid value, and decoders warn about any other. They are
      // therefore replaced by the valid value, which does not change the picture.
      if (isSequential) kept.push(segment.subarray(0, -3), JPEG_WHOLE_SCAN, data)
      else kept.push(segment, data)
      scans++
    } else if (marker < JPEG.firstApplicationSegment) kept.push(segment)
    else kept.push(...keepSegmentIfAdobeOrJfif(segment))
  }
  const bytes = Buffer.concat([...kept, Buffer.of(0xff, JPEG.endOfImage)])
  return { mimeType: 'image/jpeg', bytes, scans }
}

/** Finds the offset of the next JPEG marker at or after `from`, or else the end of the file. */
function findNextJpegMarkerOffset(file: Buffer, from: number): number {
  for (let offset = from; offset < file.length; offset++) {
    if (file[offset] !== 0xff) continue
    // 0xff also occurs inside pixel data, followed by a zero, another 0xff or a restart code. Those
    // cases do not start a new segment, so they are skipped.
    const code = file[offset + 1] ?? JPEG.endOfImage
    const isRestart = code >= 0xd0 && code <= 0xd7
    if (code !== 0 && code !== 0xff && !isRestart) return offset
  }
  return file.length
}

/**
 * Returns the bytes to keep of a JPEG application segment (APPn), which for most is nothing. Only
 * the Adobe and JFIF segments are kept, because they say which colour space the picture uses. A
 * JFIF segment that contains a thumbnail is dropped too.
 */
function keepSegmentIfAdobeOrJfif(segment: Buffer): Buffer[] {
  const header = segment.toString('latin1', 0, 9)
  if (header === ADOBE_HEADER) return [segment]
  // The byte after the JFIF header is the major version. It is overwritten with 1, the only valid
  // value, because decoders warn about any other.
  return header === JFIF_HEADER ? [segment.subarray(0, 9), Buffer.of(1), segment.subarray(10)] : []
}

const WEBP_PIXEL_CHUNKS = ['VP8 ', 'VP8L', 'ALPH']
/**
 * The layout of a WebP file: the length of its header, and which of the chunks after the header are
 * kept when metadata is removed.
 */
const WEBP_FILE = { headerLength: 12, keptTypes: [...WEBP_PIXEL_CHUNKS, 'VP8X', 'ANIM', 'ANMF'] }
const WEBP_FRAME = { headerLength: 24, keptTypes: WEBP_PIXEL_CHUNKS }
/** The bits of the VP8X chunk that announce a colour profile, EXIF and XMP. */
const WEBP_METADATA_FLAGS = 0x2c

function stripWebpMetadata(file: Buffer): Stripped {
  const reader = new PartReader(file)
  function peekChunkLength(): number {
    const dataLength = file.readUInt32LE(reader.offset + 4)
    return 8 + dataLength + (dataLength % 2)
  }
  const declaredLength = peekChunkLength()
  // The WebP decoder, libwebp, cannot decode any part of a truncated chunk. So if only a few bytes
  // are missing from the end of the file, the last chunk is padded with zeros to its full length.
  const mayPad = isFileNearlyComplete(file, declaredLength)
  let isLossless = true

  function readContainerWithoutMetadata({ headerLength, keptTypes }: typeof WEBP_FILE): Buffer {
    const end = reader.offset + peekChunkLength()
    const kept = [reader.consumeBytes(headerLength)]
    while (reader.offset < end && reader.hasBytesLeft(8)) {
      const type = file.toString('latin1', reader.offset, reader.offset + 4)
      const length = peekChunkLength()
      if (type === 'VP8 ') isLossless = false
      if (!keptTypes.includes(type)) reader.consumeBytes(length)
      else if (type === 'ANMF') kept.push(readContainerWithoutMetadata(WEBP_FRAME))
      else {
        const chunk = reader.consumeBytes(length)
        const needsPadding = mayPad && reader.isCutShort && reader.offset <= declaredLength
        kept.push(needsPadding ? Buffer.concat([chunk], length) : chunk)
      }
    }
    const container = Buffer.concat(kept)
    container.writeUInt32LE(container.length - 8, 4)
    return container
  }

  const bytes = readContainerWithoutMetadata(WEBP_FILE)
  if (bytes.toString('latin1', 12, 16) === 'VP8X') {
    bytes.writeUInt8(bytes.readUInt8(20) & ~WEBP_METADATA_FLAGS, 20)
  }
  return { mimeType: 'image/webp', bytes, isLossless }
}

const GIF = { extension: 0x21, frame: 0x2c, trailer: 0x3b, graphicControl: 0xf9 }

function stripGifMetadata(file: Buffer): Stripped {
  const reader = new PartReader(file)
  const kept = [reader.consumeBytes(13 + getGifPaletteByteLength(file.readUInt8(10)))]
  // The loop also ends at the end of the file, because some encoders leave the trailer out.
  while (reader.hasBytesLeft(1) && file[reader.offset] !== GIF.trailer) {
    const start = reader.offset
    const isFrame = file[start] === GIF.frame
    if (!isFrame && file[start] !== GIF.extension) throw createDamagedImageError()
    let end = start + (isFrame ? 11 + getGifPaletteByteLength(file.readUInt8(start + 9)) : 2)
    // A GIF block's data is a series of sub-blocks, each starting with its length in one byte. A
    // length of zero ends the block.
    while (file[end]) end += 1 + (file[end] as number)
    const length = end + 1 - start
    const block = reader.consumeBytes(length)
    // A truncated frame is padded with zeros, which complete its last sub-block and end the frame.
    if (isFrame) kept.push(reader.isCutShort ? Buffer.concat([block], length) : block)
    else if (isAnimationControlExtension(block)) kept.push(block)
  }
  if (reader.isCutShort && !isFileNearlyComplete(file, reader.offset))
    throw createDamagedImageError()
  if (reader.offset !== file.length) kept.push(Buffer.of(GIF.trailer))
  return { mimeType: 'image/gif', bytes: Buffer.concat(kept) }
}

/**
 * Returns the length in bytes of a GIF colour palette, or 0 if there is none. `flags` is the byte
 * in the file's or the frame's header that describes the palette.
 */
function getGifPaletteByteLength(flags: number): number {
  return flags & 0x80 ? 3 << ((flags & 7) + 1) : 0
}

/** Whether a GIF extension holds a frame's delay and transparency, or the number of loops. */
function isAnimationControlExtension(extension: Buffer): boolean {
  if (extension[1] === GIF.graphicControl) return extension.length === 8
  return extension.length === 19 && extension.toString('latin1', 3, 14) === 'NETSCAPE2.0'
}
