import { damaged, Parts, type Stripped } from './format.js'

const START_OF_SCAN = 0xda
const END_OF_IMAGE = 0xd9
/** Each scan is a pass over every pixel. Encoders write about ten. */
const MAX_SCANS = 64

export function stripJpeg(file: Buffer): Stripped {
  const parts = new Parts(file)
  const kept = [parts.take(2)]
  let scans = 0
  let marker: number | undefined
  while (marker !== END_OF_IMAGE) {
    const next = nextMarker(file, parts.at)
    if (marker === START_OF_SCAN) kept.push(parts.take(next - parts.at))
    parts.at = next
    marker = file.readUInt8(next + 1)
    if (marker === START_OF_SCAN && ++scans > MAX_SCANS) throw damaged()
    const segment = parts.take(marker === END_OF_IMAGE ? 2 : 2 + file.readUInt16BE(next + 2))
    if (marker < 0xe0 || namesColourSpace(segment)) kept.push(segment)
  }
  return { mimeType: 'image/jpeg', bytes: Buffer.concat(kept) }
}

function nextMarker(file: Buffer, from: number): number {
  for (let at = from, last = file.length - 1; at < last; at++) {
    if (file[at] !== 0xff) continue
    // Within a scan's data, 0xff is followed by a zero or by a restart marker.
    const code = file[at + 1] as number
    if (code !== 0 && code !== 0xff && (code < 0xd0 || code > 0xd7)) return at
  }
  throw damaged()
}

/** Of the segments that applications add, two matter: JFIF's, if it has no thumbnail, and Adobe's. */
function namesColourSpace(segment: Buffer): boolean {
  return ['\xff\xe0\0\x10JFIF\0', '\xff\xee\0\x0eAdobe'].includes(segment.toString('latin1', 0, 9))
}
