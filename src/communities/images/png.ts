// Writes the parts of a PNG file.
import { crc32, deflateSync } from 'node:zlib'

const PNG_SIGNATURE = Buffer.from('89504e470d0a1a0a', 'hex')

/**
 * Builds a PNG chunk: the length of its data, its type, the data, and a checksum of type and data.
 */
export function createPngChunk(type: string, data: Uint8Array = Buffer.alloc(0)): Buffer {
  const chunk = Buffer.alloc(12 + data.length)
  chunk.writeUInt32BE(data.length)
  chunk.write(type, 4, 'latin1')
  chunk.set(data, 8)
  chunk.writeUInt32BE(crc32(chunk.subarray(4, -4)), chunk.length - 4)
  return chunk
}

/** Builds the PNG chunk that embeds an ICC colour profile. */
export function createIccProfileChunk(profile: Buffer): Buffer {
  return createPngChunk('iCCP', Buffer.concat([Buffer.from('icc\0\0'), deflateSync(profile)]))
}

/**
 * Builds a PNG file. The `header` parameter is the data of the IHDR chunk. The `chunks` parameter
 * holds the complete chunks that go between IHDR and IEND.
 */
export function createPng(header: Buffer, chunks: Buffer[]): Buffer {
  return Buffer.concat([
    PNG_SIGNATURE,
    createPngChunk('IHDR', header),
    ...chunks,
    createPngChunk('IEND'),
  ])
}
