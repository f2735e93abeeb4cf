import type { Metadata, Sharp } from 'sharp'
import { createDamagedImageError } from '../errors.js'
import { stripMetadata } from '../strip.js'
import { needsColourConversion } from './colours.js'
import {
  assertImageWithinSizeLimits,
  awaitAndIgnoreDecodeError,
  openImage,
  readFirstDecodableImageMetadata,
  type Strictness,
} from './decode.js'
import { reencodeImageToFitByteLimit } from './encode.js'
import type { EncodedImage } from './messages.js'

/**
 * The width and height, in pixels, of the small preview that is made to test whether an image
 * decodes.
 */
const PREVIEW_SIDE = 48
/**
 * The fraction of a truncated image's pixel rows that must be decodable for the image to be
 * repaired and not rejected.
 */
const MIN_SHARE_OF_ROWS = 2 / 3

/**
 * Returns the image upright, in sRGB, without metadata and no larger than `maxBytes`. It is encoded
 * again only if removing the metadata is not enough. A file that already meets all of these
 * conditions is returned unchanged.
 */
export async function stripMetadataAndReencodeIfNeeded(
  file: Buffer,
  maxBytes: number,
): Promise<EncodedImage> {
  const stripped = stripMetadata(file)
  const metadata = await readFirstDecodableImageMetadata(file, stripped.bytes)
  assertImageWithinSizeLimits(metadata, stripped)
  const tryEncode = (source: Buffer, failOn: Strictness) =>
    awaitAndIgnoreDecodeError(
      reencodeImageToFitByteLimit({ file: source, failOn, metadata, stripped }, maxBytes),
    )

  const isUpright = (metadata.orientation ?? 1) === 1
  const mustEncode =
    !isUpright || stripped.bytes.length > maxBytes || (await needsColourConversion(metadata))
  // The encoder is given the original file, and not the copy without metadata, because only the
  // original still has the EXIF orientation and the colour profile.
  const encoded = mustEncode && (await tryEncode(file, 'warning'))
  if (encoded) return encoded
  // A file with a valid header may still be truncated, so the whole file is decoded as a test.
  const isIntact = await tryDecodeToDownscaledPixels(openImage(stripped.bytes, 'warning'))
  if (isIntact && !mustEncode) return stripped

  // The file is damaged, so it is repaired by encoding whatever can be decoded. The original is
  // tried first. The stripped copy is the fallback, because stripping adds any missing end marker.
  for (const source of [file, stripped.bytes]) {
    const canRepair = isIntact || (await canDecodeMostOfImage(source, metadata))
    const repaired = canRepair && (await tryEncode(source, 'none'))
    if (repaired) return repaired
  }
  throw createDamagedImageError()
}

/**
 * Decodes a whole image and scales it down to a tiny preview of raw pixels. Resolves to undefined
 * if the image cannot be decoded.
 */
function tryDecodeToDownscaledPixels(image: Sharp): Promise<Buffer | undefined> {
  return awaitAndIgnoreDecodeError(
    image.resize(PREVIEW_SIDE, PREVIEW_SIDE, { fit: 'fill' }).raw().toBuffer(),
  )
}

/** Whether at least the upper two thirds of a damaged image can still be decoded. */
async function canDecodeMostOfImage(file: Buffer, metadata: Metadata): Promise<boolean> {
  const { width, height, space } = metadata
  // The decoder fills missing rows with a fixed value, which is looked for below. Colour conversion
  // is turned off, because it would change that value.
  const image = openImage(file, 'none', { ignoreIcc: true })
  if (space === 'cmyk') image.pipelineColourspace(space).toColourspace(space)
  const pixels = await tryDecodeToDownscaledPixels(image)
  if (!pixels) return false

  const lowerPart = pixels.subarray(Math.floor(pixels.length * MIN_SHARE_OF_ROWS) - 1)
  const filler = getFillValueForUndecodedPixels(metadata)
  if (lowerPart.some((value) => value !== filler)) return true

  // The lower part of the image holds only the value with which the decoder fills missing rows.
  // Either too many rows are missing, or the picture really is black or grey there. To find out,
  // only the upper part is decoded, with warnings treated as errors. The decoder reads no further
  // than that part, so it succeeds if that part is intact.
  const upperPart = { left: 0, top: 0, width, height: Math.ceil(height * MIN_SHARE_OF_ROWS) }
  return (
    (await tryDecodeToDownscaledPixels(openImage(file, 'warning').extract(upperPart))) !== undefined
  )
}

/**
 * Returns the byte value with which the decoder fills the missing rows of a truncated image:
 * mid-grey for a JPEG, and zero for any other format.
 */
function getFillValueForUndecodedPixels({ format, space }: Metadata): number {
  if (format !== 'jpeg') return 0
  // A CMYK JPEG stores its values inverted.
  return space === 'cmyk' ? 127 : 128
}
