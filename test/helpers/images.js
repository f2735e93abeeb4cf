import { crc32, deflateSync } from 'node:zlib'

export function chunk(type, data) {
  const bytes = Buffer.alloc(data.length + 12)
  bytes.writeUInt32BE(data.length)
  bytes.write(type, 4)
  data.copy(bytes, 8)
  bytes.writeUInt32BE(crc32(bytes.subarray(4, -4)), data.length + 8)
  return bytes
}

/** A clean one-pixel PNG. Each shade is another image; empty blocks pad it to `size` bytes. */
export function png(shade = 0, size = 0) {
  const pixels = deflateSync(Buffer.of(0, shade))
  const padding = size && size - png(shade).length
  // An empty chunk takes 12 bytes and an empty deflate block 5, so together they make any length.
  const emptyChunks = [0, 1, 2, 3, 4].find((count) => (padding - 12 * count) % 5 === 0)
  const emptyBlocks = Buffer.alloc(padding - 12 * emptyChunks, '000000ffff', 'hex')
  return Buffer.concat([
    Buffer.from('89504e470d0a1a0a', 'hex'),
    chunk('IHDR', Buffer.from('00000001000000010800000000', 'hex')),
    ...Array(emptyChunks).fill(chunk('IDAT', Buffer.alloc(0))),
    chunk('IDAT', Buffer.concat([pixels.subarray(0, 2), emptyBlocks, pixels.subarray(2)])),
    chunk('IEND', Buffer.alloc(0)),
  ])
}

/** One grey pixel: a flat quantisation table, and one Huffman code each for DC and AC. */
export const jpeg = Buffer.from(
  [
    'ffd8',
    `ffdb004300${'01'.repeat(64)}`,
    'ffc0000b080001000101011100',
    `ffc400140001${'00'.repeat(16)}`,
    `ffc400141001${'00'.repeat(16)}`,
    'ffda0008010100003f003f',
    'ffd9',
  ].join(''),
  'hex',
)

/** One transparent pixel, lossless. */
export const webp = Buffer.from('UklGRhoAAABXRUJQVlA4TA0AAAAvAAAAEAcQERGIiP4HAA==', 'base64')

/** The input fields for an avatar or a banner. */
export function imageInput(field, bytes, type = 'image/png') {
  return { [`${field}Blob`]: bytes.toString('base64'), [`${field}MimeType`]: type }
}

/** Asks a test's server for an image URL of a view. */
export function download(server, url, headers) {
  const { pathname, search } = new URL(url)
  return server.send(pathname + search, { headers })
}
