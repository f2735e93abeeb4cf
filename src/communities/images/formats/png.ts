import { Parts, type Stripped } from './format.js'

/** A chunk's length, type and checksum. */
const FRAMING = 12

/** The chunks that shape the picture, each with the most data that it can rightly hold. */
const KEPT = new Map(
  Object.entries({
    ...{ IHDR: 13, PLTE: 768, tRNS: 256, IDAT: Infinity, IEND: 0 },
    ...{ gAMA: 4, cHRM: 32, sRGB: 1, cICP: 4, sBIT: 4, bKGD: 6, pHYs: 9 },
    ...{ acTL: 8, fcTL: 26, fdAT: Infinity },
  }),
)

export function stripPng(file: Buffer): Stripped {
  const parts = new Parts(file)
  const kept = [parts.take(8)]
  const types: string[] = []
  while (types.at(-1) !== 'IEND') {
    const chunk = parts.take(FRAMING + file.readUInt32BE(parts.at))
    const type = chunk.toString('latin1', 4, 8)
    if (chunk.length - FRAMING > (KEPT.get(type) ?? -1)) continue
    kept.push(chunk)
    types.push(type)
  }
  const bytes = Buffer.concat(kept)
  const isAnimated = types.slice(0, types.indexOf('IDAT')).includes('acTL')
  if (!isAnimated) return { mimeType: 'image/png', bytes }
  return { mimeType: 'image/apng', bytes, frames: types.filter((type) => type === 'fcTL').length }
}
