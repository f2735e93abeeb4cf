import fc from 'fast-check'
import sharp from 'sharp'
import t from 'tap'
import { clean } from '#src/communities/images/clean.js'
import { ImageError } from '#src/communities/images/strip.js'
import { chunk, jpeg, png, webp } from '../../helpers/images.js'
import {
  AFTER_IHDR,
  blackPng,
  insert,
  photo,
  picture,
  QUARTERS,
  quartersOf,
  SECRET,
} from '../../helpers/photos.js'

const LIMIT = 50_000

const CLEAN = {
  png: await picture().png().toBuffer(),
  jpeg: await picture().jpeg().toBuffer(),
  webp: await picture({ alpha: true }).webp().toBuffer(),
  gif: await picture().gif().toBuffer(),
  'png of 16 bits': await picture().toColourspace('rgb16').png().toBuffer(),
  'png with a palette': await picture({ alpha: true }).png({ palette: true }).toBuffer(),
  'jpeg in scans': await picture().jpeg({ progressive: true }).toBuffer(),
  'apng of 3 frames': blackPng(8, 8, { frames: 3 }),
  'webp of 3 frames': await picture({ frames: 3 }).webp().toBuffer(),
  'gif of 3 frames': await picture({ frames: 3 }).gif().toBuffer(),
  'png at the limit': png(1, LIMIT),
  'jpeg of a pixel': jpeg,
  'webp of a pixel': webp,
}

/** Cleans a file, and checks what must hold of every result. */
async function cleaned(t, file) {
  const { bytes, mimeType } = await clean(file, LIMIT)
  t.ok(bytes.length <= LIMIT && !bytes.includes(SECRET), 'it fits, and tells nothing')
  const metadata = await sharp(bytes).metadata()
  const { exif, xmp, iptc, icc, orientation, comments } = metadata
  t.notOk(exif ?? xmp ?? iptc ?? icc ?? orientation ?? comments, 'it has no metadata')
  t.ok(bytes.equals((await clean(bytes, LIMIT)).bytes), 'sent again, it stays as it is')
  return { ...metadata, bytes, mimeType }
}

async function assertColours(t, bytes, expected = QUARTERS) {
  const found = await quartersOf(bytes)
  const errors = expected.flatMap((colour, i) => colour.map((value, j) => value - found[i][j]))
  t.ok(Math.max(...errors.map(Math.abs)) <= 8, 'it has the right colours', { found, expected })
}

t.test('a clean file comes back byte for byte, under the type that its bytes have', async (t) => {
  for (const [name, file] of Object.entries(CLEAN)) {
    const { bytes, mimeType } = await clean(file, LIMIT)
    t.ok(bytes.equals(file), name)
    t.equal(mimeType, `image/${name.split(' ')[0]}`)
  }
})

t.test('metadata goes, wherever it is, and the rest is untouched', async (t) => {
  const segment = (marker, text) => insert(Buffer.of(0xff, marker, 0, text.length + 2), 4, text)
  const inJpeg = (at, ...parts) => ['jpeg', insert(CLEAN.jpeg, at, ...parts)]
  const inPng = (at, type, name = 'png') => [
    name,
    insert(CLEAN[name], at, chunk(type, Buffer.from(`Comment\0${SECRET}`))),
  ]
  const inGif = (start) => [
    'gif of 3 frames',
    insert(CLEAN['gif of 3 frames'], -1, start, [SECRET.length], SECRET, [0]),
  ]
  function inWebp(name, type, sizesAt) {
    const file = insert(CLEAN[name], CLEAN[name].length, type, [21, 0, 0, 0], SECRET, [0])
    for (const at of sizesAt) file.writeUInt32LE(file.readUInt32LE(at) + 30, at)
    return [name, file]
  }
  const lastFrame = CLEAN['webp of 3 frames'].lastIndexOf('ANMF')
  const xmp = `<x:xmpmeta xmlns:x="adobe:ns:meta/">${SECRET}</x:xmpmeta>`

  for (const [what, [name, file]] of Object.entries({
    'JPEG XMP': ['jpeg', await picture().withXmp(xmp).jpeg().toBuffer()],
    'JPEG IPTC': inJpeg(2, segment(0xed, `Photoshop 3.0\0${SECRET}`)),
    'JPEG comment': inJpeg(2, segment(0xfe, SECRET)),
    'JPEG thumbnail': inJpeg(2, segment(0xe0, `JFXX\0\x10${SECRET}`)),
    "a maker's JPEG segment after the pixels": inJpeg(-2, segment(0xe9, SECRET)),
    'junk between JPEG segments': inJpeg(2, segment(0xfe, ''), SECRET),
    'PNG text': inPng(AFTER_IHDR, 'tEXt'),
    'PNG text after the pixels': inPng(-12, 'tEXt'),
    'a private PNG chunk': inPng(AFTER_IHDR, 'prVt'),
    'text in an animated PNG': inPng(-12, 'tEXt', 'apng of 3 frames'),
    'GIF comment': inGif('\x21\xfe'),
    'GIF XMP': inGif('\x21\xff\x0bXMP DataXMP'),
    'WebP EXIF': [
      'webp',
      await picture({ alpha: true })
        .withExif({ IFD0: { Model: SECRET } })
        .webp()
        .toBuffer(),
    ],
    'a private WebP chunk': inWebp('webp', 'priv', [4]),
    'a private chunk in a WebP frame': inWebp('webp of 3 frames', 'priv', [4, lastFrame + 4]),
    ...Object.fromEntries(
      ['png', 'jpeg', 'webp', 'gif'].map((name) => [
        `bytes after a ${name}'s end`,
        [name, insert(CLEAN[name], CLEAN[name].length, SECRET)],
      ]),
    ),
  })) {
    await t.test(what, async (t) => {
      t.ok(file.includes(SECRET), 'it was there')
      const { bytes } = await cleaned(t, file)
      if (!what.startsWith('junk')) t.ok(bytes.equals(CLEAN[name]))
      else await assertColours(t, bytes)
    })
  }
})

t.test('every orientation comes out upright', async (t) => {
  // Which stored quarter is shown where, for the orientations 2 to 8.
  const shown = ['1032', '3210', '2301', '0213', '2031', '3120', '1302']
  for (const [index, order] of shown.entries()) {
    const [orientation, format] = [index + 2, ['jpeg', 'png', 'webp'][index % 3]]
    const file = await picture().withMetadata({ orientation }).toFormat(format).toBuffer()
    const image = await cleaned(t, file)
    t.has(image, { format, width: orientation < 5 ? 64 : 48 })
    await assertColours(
      t,
      image.bytes,
      [...order].map((quarter) => QUARTERS[quarter]),
    )
  }
})

t.test('colours look the same without their profile', async (t) => {
  const wide = await picture().withIccProfile('p3').png().toBuffer()
  t.ok((await quartersOf(wide))[1][0] > QUARTERS[1][0] + 20, 'just dropping it would show')
  for (const [what, file] of [
    ['Display P3 PNG', wide],
    ['Display P3 JPEG', await picture().withIccProfile('p3').jpeg().toBuffer()],
    [
      '16 bits',
      await sharp(wide)
        .keepIccProfile()
        .pipelineColourspace('rgb16')
        .toColourspace('rgb16')
        .png()
        .toBuffer(),
    ],
    ['CMYK', await picture().toColourspace('cmyk').withIccProfile('cmyk').jpeg().toBuffer()],
    ['CMYK with no profile', await picture().toColourspace('cmyk').jpeg().toBuffer()],
    ['HDR gain map', await picture().withGainMap().jpeg().toBuffer()],
  ]) {
    await t.test(what, async (t) => {
      const { bytes, space } = await cleaned(t, file)
      t.equal(space, 'srgb')
      // As a viewer that follows the profile shows it.
      await assertColours(t, bytes, await quartersOf(await sharp(file).png().toBuffer()))
    })
  }
})

t.test('a large file keeps its shape, colours, transparency and animation', async (t) => {
  const size = { width: 600, height: 300, grain: 30 }
  const animation = picture({ width: 200, height: 100, grain: 30, frames: 8 })
  const delay = [50, 100, 150, 200, 50, 100, 150, 200]
  for (const [file, expected] of [
    [await photo(size), { format: 'jpeg' }],
    [await picture(size).png().toBuffer(), { format: 'jpeg' }],
    [
      await picture({ ...size, alpha: true })
        .png()
        .toBuffer(),
      { format: 'webp', hasAlpha: true },
    ],
    [
      await animation.gif({ effort: 1, delay, loop: 3 }).toBuffer(),
      { format: 'webp', pages: 8, delay, loop: 3 },
    ],
  ]) {
    t.ok(file.length > LIMIT)
    const image = await cleaned(t, file)
    t.has(image, { ...expected, mimeType: `image/${expected.format}` })
    t.ok(Math.abs(image.width - 2 * image.height) <= 1, 'twice as wide as high')
    t.ok(image.bytes.length > LIMIT / 2, 'no smaller than it need be')
    await assertColours(t, image.bytes, QUARTERS.slice(0, 3))
    if (expected.hasAlpha) t.equal((await quartersOf(image.bytes))[3][3], 0)
  }
})

t.test('a fault that harms no pixel is mended', async (t) => {
  const file = Buffer.from(CLEAN.jpeg)
  // The last coefficient of the scan, which a baseline decoder has no use for.
  file[file.indexOf('ffda', 'hex') + 12] = 0
  await t.rejects(sharp(file).toBuffer(), /Invalid SOS parameters/)
  await assertColours(t, (await cleaned(t, file)).bytes)
})

t.test('a file that lacks its last bytes is mended', async (t) => {
  const size = { width: 120, height: 90, grain: 30 }
  for (const [name, file] of Object.entries({
    png: await picture(size).png().toBuffer(),
    jpeg: await photo(size),
    'jpeg in scans': await picture(size).jpeg({ progressive: true }).toBuffer(),
    webp: await picture(size).webp({ lossless: true }).toBuffer(),
    gif: await picture(size).gif().toBuffer(),
  })) {
    for (const missing of [1, 2, 5, 12, 20, 100]) {
      await t.test(`a ${name} without ${missing}`, async (t) => {
        const { bytes } = await cleaned(t, file.subarray(0, -missing))
        await assertColours(t, bytes, await quartersOf(file))
      })
    }
  }
  const animated = CLEAN['apng of 3 frames']
  t.ok((await clean(animated.subarray(0, -14), LIMIT)).bytes.equals(animated))
  const inScans = CLEAN['jpeg in scans']
  const { bytes } = await cleaned(t, inScans.subarray(0, inScans.length / 2))
  t.has(await sharp(bytes).metadata(), { width: 64, height: 48 }, 'early scans hold every row')
})

t.test('what is refused says why', async (t) => {
  const other = /^must be a PNG, JPEG, WebP or GIF/
  const damaged = /^does not decode/
  const half = (file) => file.subarray(0, file.length / 2)
  const grainy = await photo({ grain: 30 })
  const scan = CLEAN['jpeg in scans'].subarray(
    CLEAN['jpeg in scans'].lastIndexOf('ffda', 'hex'),
    -2,
  )
  for (const [what, file, message] of [
    ['SVG', Buffer.from('<svg xmlns="http://www.w3.org/2000/svg" width="1" height="1"/>'), other],
    ['TIFF', await picture().tiff().toBuffer(), other],
    ['nothing', Buffer.alloc(0), other],
    ...Object.entries(CLEAN)
      .filter(([name]) => name !== 'jpeg in scans')
      .map(([name, file]) => [`half a ${name}`, half(file), damaged]),
    ['half the pixels, then an end', insert(half(grainy), grainy.length, [0xff, 0xd9]), damaged],
    ['a bad checksum', Buffer.from(CLEAN.png).fill(0, 80, 90), damaged],
    ['a GIF with no frame', Buffer.from('GIF89a\x01\0\x01\0\0\0\0;'), damaged],
    ['too many scans', insert(CLEAN['jpeg in scans'], -2, ...Array(64).fill(scan)), damaged],
    ['too many parts', insert(png(), AFTER_IHDR, Buffer.alloc(12 * 50_000)), damaged],
    ['pixels', blackPng(8000, 6501), /more than 52000000 pixels; .* 8000 × 6501/],
    ['pixels in frames', blackPng(1000, 1000, { frames: 53 }), /52000000 pixels; it has 53 frame/],
    ['pixels held at once', blackPng(5000, 5001, { interlaced: true }), /25000000 pixels/],
    ['a side', blackPng(16_384, 1), /16383 pixels on a side/],
    ['frames', blackPng(1, 1, { frames: 1001 }), /more than 1000 frames/],
  ]) {
    await t.rejects(clean(file, LIMIT), message, what)
  }
})

t.test('no other decoder can run', async (t) => {
  await t.rejects(sharp(await picture().tiff().toBuffer()).metadata(), /unsupported image format/)
})

t.test('a changed byte gives a usable image or a refusal, and nothing else', async (t) => {
  const files = Object.values(CLEAN).filter(({ length }) => length < 5000)
  const changes = [fc.constantFrom(...files), fc.nat(), fc.nat(255)]
  const property = fc.asyncProperty(...changes, async (file, at, value) => {
    const changed = Buffer.from(file)
    changed[at % file.length] = value
    const result = await clean(changed, LIMIT).catch((error) => error)
    if (result instanceof Error) return result instanceof ImageError
    return (await clean(result.bytes, LIMIT)).bytes.equals(result.bytes)
  })
  await t.resolves(fc.assert(property, { seed: 1, numRuns: 300 }))
})
