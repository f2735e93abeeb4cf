// Tells whether an image's colours would change if its colour profile were simply removed.
import { deflateSync } from 'node:zlib'
import type { Metadata } from 'sharp'
import { createIccProfileChunk, createPng, createPngChunk } from '../png.js'
import { awaitAndIgnoreDecodeError, openImage } from './decode.js'

/**
 * The largest change in a colour channel (0 to 255) that still counts as the same colour. The many
 * versions of the sRGB profile differ from each other by up to this much.
 */
const TOLERANCE = 2
const LEVELS = Array.from({ length: 16 }, (_, index) => index * 17)

/**
 * Test pixels for each colour space that an ICC profile can convert from. `pngColourType` is the
 * code for that colour space in a PNG header.
 */
const SWATCHES: Record<string, { pngColourType: number; pixels: number[][] }> = {
  'RGB ': {
    pngColourType: 2,
    pixels: LEVELS.flatMap((red) =>
      LEVELS.flatMap((green) => LEVELS.map((blue) => [red, green, blue])),
    ),
  },
  GRAY: { pngColourType: 0, pixels: LEVELS.map((grey) => [grey]) },
}

/**
 * Whether an image's pixels must be converted to look right as sRGB. The name of the image's ICC
 * colour profile does not reliably say whether the profile is sRGB. So the profile is applied to a
 * row of test colours, to see whether any of them changes.
 */
export async function needsColourConversion({ space, icc }: Metadata): Promise<boolean> {
  if (space === 'cmyk') return true
  if (!icc) return false
  // These four bytes of an ICC profile name the colour space that it converts from.
  const swatch = SWATCHES[icc.toString('latin1', 16, 20)]
  if (!swatch) return false

  const { pngColourType, pixels } = swatch
  const header = Buffer.of(0, 0, 0, 0, 0, 0, 0, 1, 8, pngColourType, 0, 0, 0)
  header.writeUInt32BE(pixels.length)
  // Each row of pixels in a PNG starts with a filter type byte. The leading 0 means no filter.
  const row = createPngChunk('IDAT', deflateSync(Buffer.from([0, ...pixels.flat()])))
  const probe = openImage(createPng(header, [createIccProfileChunk(icc), row]), 'none')
  // The PNG decoder ignores some faulty profiles that other decoders apply. Such a profile cannot
  // be tested in this way, so conversion is assumed to be needed.
  if (!(await awaitAndIgnoreDecodeError(probe.metadata()))?.hasProfile) return true
  const converted = await awaitAndIgnoreDecodeError(probe.toColourspace('srgb').raw().toBuffer())
  if (!converted) return true

  return converted.some((value, index) => {
    const pixel = pixels[Math.floor(index / 3)] as number[]
    const original = pixel[index % pixel.length] as number
    return Math.abs(value - original) > TOLERANCE
  })
}
