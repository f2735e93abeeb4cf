import { damaged, Parts, type Stripped } from './format.js'

const EXTENSION = 0x21
const FRAME = 0x2c
const TRAILER = 0x3b

export function stripGif(file: Buffer): Stripped {
  const parts = new Parts(file)
  const kept = [parts.take(13 + paletteLength(file.readUInt8(10)))]
  // Some encoders leave the trailer out.
  while (parts.at < file.length && file[parts.at] !== TRAILER) {
    const { at } = parts
    const isFrame = file[at] === FRAME
    if (!isFrame && file[at] !== EXTENSION) throw damaged()
    let end = at + (isFrame ? 11 + paletteLength(file.readUInt8(at + 9)) : 2)
    // The data comes in pieces, each after its length, and ends with an empty one.
    while (file[end]) end += 1 + (file[end] as number)
    const block = parts.take(end + 1 - at)
    if (isFrame || controlsAnimation(block)) kept.push(block)
  }
  if (parts.at < file.length) kept.push(parts.take(1))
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
