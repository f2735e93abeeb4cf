import { Parts, type Stripped } from './format.js'

const PIXELS = ['VP8 ', 'VP8L', 'ALPH']
/** The bits of the VP8X chunk that announce a colour profile, EXIF and XMP. */
const METADATA_FLAGS = 0x2c

/** The file, and each frame of an animation, is a header of fixed length and then more chunks. */
const FILE = { headerLength: 12, kept: [...PIXELS, 'VP8X', 'ANIM', 'ANMF'] }
const FRAME = { headerLength: 24, kept: PIXELS }

export function stripWebp(file: Buffer): Stripped {
  const parts = new Parts(file)
  const nextLength = () => {
    const length = file.readUInt32LE(parts.at + 4)
    return 8 + length + (length % 2)
  }

  function strip({ headerLength, kept }: typeof FILE): Buffer {
    const end = parts.at + nextLength()
    const chunks = [parts.take(headerLength)]
    while (parts.at < end) {
      const type = file.toString('latin1', parts.at, parts.at + 4)
      const isKept = kept.includes(type)
      const chunk = isKept && type === 'ANMF' ? strip(FRAME) : parts.take(nextLength())
      if (isKept) chunks.push(chunk)
    }
    const whole = Buffer.concat(chunks)
    whole.writeUInt32LE(whole.length - 8, 4)
    return whole
  }

  const bytes = strip(FILE)
  if (bytes.toString('latin1', 12, 16) === 'VP8X') {
    bytes.writeUInt8(bytes.readUInt8(20) & ~METADATA_FLAGS, 20)
  }
  return { mimeType: 'image/webp', bytes }
}
