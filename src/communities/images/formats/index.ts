import { damaged, ImageError, type Stripped } from './format.js'
import { stripGif } from './gif.js'
import { stripJpeg } from './jpeg.js'
import { stripPng } from './png.js'
import { stripWebp } from './webp.js'

const SIGNATURES: [RegExp, (file: Buffer) => Stripped][] = [
  [/^\x89PNG\r\n/, stripPng],
  [/^\xff\xd8\xff/, stripJpeg],
  [/^RIFF....WEBP/s, stripWebp],
  [/^GIF8[79]a/, stripGif],
]

/**
 * Keeps the parts of a file that are known to shape the picture, and nothing after its end.
 * sharp removes metadata only by encoding anew, which costs quality, and it does not report all.
 */
export function strip(file: Buffer): Stripped {
  const start = file.toString('latin1', 0, 12)
  const stripper = SIGNATURES.find(([signature]) => signature.test(start))?.[1]
  if (!stripper) throw new ImageError('must be a PNG, JPEG, WebP or GIF image')
  try {
    return stripper(file)
  } catch (error) {
    // A read beyond the file's end.
    throw error instanceof RangeError ? damaged(error) : error
  }
}
