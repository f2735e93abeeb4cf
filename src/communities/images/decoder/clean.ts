import type { Metadata, Sharp } from 'sharp'
import { createDamagedError } from '../errors.js'
import { strip } from '../strip.js'
import { needsColourConversion } from './colours.js'
import {
  assertWithinBounds,
  openImage,
  readMetadata,
  type Strictness,
  tryDecode,
} from './decode.js'
import { encodeAgain } from './encode.js'
import type { EncodedImage } from './messages.js'

/** To check that a picture decodes, it is scaled to this many pixels a side. */
const PREVIEW_SIDE = 48
/** A file that is cut short is repaired if at least this share of its rows is there. */
const MIN_SHARE_OF_ROWS = 2 / 3

/**
 * Gives the picture upright, in sRGB, without metadata and within `maxBytes`. It is encoded again only
 * if it must be, so a file that needs none of this comes back byte for byte.
 */
export async function clean(file: Buffer, maxBytes: number): Promise<EncodedImage> {
  const stripped = strip(file)
  const metadata = await readMetadata(file, stripped.bytes)
  assertWithinBounds(metadata, stripped)
  const tryEncode = (source: Buffer, failOn: Strictness) =>
    tryDecode(encodeAgain({ file: source, failOn, metadata, stripped }, maxBytes))

  const isUpright = (metadata.orientation ?? 1) === 1
  const mustEncode =
    !isUpright || stripped.bytes.length > maxBytes || (await needsColourConversion(metadata))
  // The original is the source, because it still has the orientation and the colour profile.
  const encoded = mustEncode && (await tryEncode(file, 'warning'))
  if (encoded) return encoded
  // Only decoding the file shows that every row of every frame is there.
  const isIntact = await createPreview(openImage(stripped.bytes, 'warning'))
  if (isIntact && !mustEncode) return stripped

  // The file has a fault. It is repaired from the original if possible, and else from the stripped
  // copy, which has a proper end.
  for (const source of [file, stripped.bytes]) {
    const canRepair = isIntact || (await hasMostRows(source, metadata))
    const repaired = canRepair && (await tryEncode(source, 'none'))
    if (repaired) return repaired
  }
  throw createDamagedError()
}

/** Decodes a whole image to a few raw pixels. The result is undefined if it does not decode. */
function createPreview(image: Sharp): Promise<Buffer | undefined> {
  return tryDecode(image.resize(PREVIEW_SIDE, PREVIEW_SIDE, { fit: 'fill' }).raw().toBuffer())
}

/** Whether a file with a fault still holds at least the upper two thirds of its picture. */
async function hasMostRows(file: Buffer, metadata: Metadata): Promise<boolean> {
  const { width, height, space } = metadata
  // The colours are left unconverted, so that the decoder's filler keeps its value.
  const image = openImage(file, 'none', { ignoreIcc: true })
  if (space === 'cmyk') image.pipelineColourspace(space).toColourspace(space)
  const pixels = await createPreview(image)
  if (!pixels) return false

  const lowerPart = pixels.subarray(Math.floor(pixels.length * MIN_SHARE_OF_ROWS) - 1)
  const filler = getFillerValue(metadata)
  if (lowerPart.some((value) => value !== filler)) return true

  // The lower part looks like filler, but the picture may really be black or grey there. In that case
  // the rows above it decode without a warning, because a decoder reads no further than it must.
  const upperPart = { left: 0, top: 0, width, height: Math.ceil(height * MIN_SHARE_OF_ROWS) }
  return (await createPreview(openImage(file, 'warning').extract(upperPart))) !== undefined
}

/** Gives the byte with which a decoder fills the rows that a file lacks: grey in a JPEG, and else zero. */
function getFillerValue({ format, space }: Metadata): number {
  if (format !== 'jpeg') return 0
  // A CMYK JPEG stores its values inverted.
  return space === 'cmyk' ? 127 : 128
}
