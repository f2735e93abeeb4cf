import { createCipheriv } from 'node:crypto'
import { deflateSync } from 'node:zlib'
import sharp from 'sharp'
import { chunk } from './images.js'

/** What a file's metadata says in these tests. It must never be served. */
export const SECRET = 'SecretPhone at 52.37N'

const EXIF = {
  IFD0: { Model: SECRET },
  IFD3: { GPSLatitudeRef: 'N', GPSLatitude: '52/1 22/1 0/1' },
}

/** Quarters of red, green, blue and yellow, in reading order. */
export const QUARTERS = [
  [200, 40, 40],
  [40, 160, 60],
  [40, 60, 200],
  [220, 200, 60],
]

/** A picture in QUARTERS, as a sharp pipeline. Seeded `grain` makes it compress as photos do. */
export function picture({ width = 64, height = 48, grain = 0, frames = 1, alpha = false } = {}) {
  const channels = alpha ? 4 : 3
  const noise = createCipheriv('aes-128-ctr', Buffer.alloc(16), Buffer.alloc(16))
  const pixels = noise.update(Buffer.alloc(width * height * frames * channels))
  for (let y = 0, at = 0; y < height * frames; y++) {
    for (let x = 0; x < width; x++) {
      const quarter = (y % height >= height / 2 ? 2 : 0) + (x >= width / 2 ? 1 : 0)
      const colour = QUARTERS[(quarter + Math.floor(y / height)) % 4]
      for (let i = 0; i < 3; i++, at++) pixels[at] = colour[i] + ((pixels[at] - 128) * grain) / 128
      if (alpha) pixels[at++] = quarter === 3 ? 0 : 255
    }
  }
  const pageHeight = frames > 1 ? height : undefined
  return sharp(pixels, { raw: { width, height: height * frames, channels, pageHeight } })
}

/** A JPEG as a phone writes it, with the phone's model and position. */
export function photo(options) {
  return picture(options).withExif(EXIF).jpeg({ quality: 92 }).toBuffer()
}

/** Each quarter's mean colour, as a viewer that knows nothing of metadata shows it. */
export async function quartersOf(bytes) {
  const { data, info } = await sharp(bytes, { ignoreIcc: true })
    .resize(16, 16, { fit: 'fill' })
    .raw()
    .toBuffer({ resolveWithObject: true })
  return [68, 76, 196, 204].map((at) => [
    ...data.subarray(at * info.channels, (at + 1) * info.channels),
  ])
}

export function insert(file, at, ...parts) {
  const added = parts.map((part) => Buffer.from(part, 'latin1'))
  return Buffer.concat([file.subarray(0, at), ...added, file.subarray(at)])
}

/** The end of a PNG's header chunk. */
export const AFTER_IHDR = 33

export function words(...numbers) {
  return Buffer.from(numbers.map((number) => number.toString(16).padStart(8, 0)).join(''), 'hex')
}

/** A black PNG of any size, at one bit a pixel. With `frames`, it is animated. */
export function blackPng(width, height, { frames = 0, interlaced = false } = {}) {
  const rows = deflateSync(Buffer.alloc((Math.ceil(width / 8) + 1) * height))
  const control = (number) =>
    chunk('fcTL', insert(words(number, width, height, 0, 0, 65546), 24, '\0\0'))
  const later = Array.from({ length: frames - 1 }, (_, i) => [
    control(2 * i + 1),
    chunk('fdAT', insert(rows, 0, words(2 * i + 2))),
  ])
  return Buffer.concat([
    Buffer.from('89504e470d0a1a0a', 'hex'),
    chunk('IHDR', insert(words(width, height), 8, [1, 0, 0, 0, interlaced ? 1 : 0])),
    ...(frames ? [chunk('acTL', words(frames, 0)), control(0)] : []),
    chunk('IDAT', rows),
    ...later.flat(),
    chunk('IEND', Buffer.alloc(0)),
  ])
}

/** An animated PNG. Each frame is a sharp pipeline, and the first one is as large as the canvas. */
export async function animatedPng(frames, { plays = 0 } = {}) {
  const chunks = []
  let sequence = 0
  for (const { image, left = 0, delayMs = 100, dispose = 0, blend = 0 } of frames) {
    const { data, info } = await image.ensureAlpha().raw().toBuffer({ resolveWithObject: true })
    const { width, height } = info
    const rows = Array.from({ length: height }, (_, y) =>
      insert(data.subarray(4 * width * y, 4 * width * (y + 1)), 0, [0]),
    )
    const pixels = deflateSync(Buffer.concat(rows))
    const isFirst = sequence === 0
    if (isFirst) {
      chunks.push(chunk('IHDR', insert(words(width, height), 8, [8, 6, 0, 0, 0])))
      chunks.push(chunk('acTL', words(frames.length, plays)))
    }
    const control = words(sequence++, width, height, left, 0, delayMs * 2 ** 16 + 1000)
    chunks.push(chunk('fcTL', insert(control, 24, [dispose, blend])))
    chunks.push(
      isFirst ? chunk('IDAT', pixels) : chunk('fdAT', insert(pixels, 0, words(sequence++))),
    )
  }
  return Buffer.concat([
    Buffer.from('89504e470d0a1a0a', 'hex'),
    ...chunks,
    chunk('IEND', Buffer.alloc(0)),
  ])
}
