import { subscribe, unsubscribe } from 'node:diagnostics_channel'
import { setTimeout as sleep } from 'node:timers/promises'
import { deflateSync } from 'node:zlib'
import fc from 'fast-check'
import sharp from 'sharp'
import {
  DECODER_TIMING,
  runImageJobInDecoderProcess,
} from '#src/communities/images/decoder-process.js'
import { ImageError } from '#src/communities/images/errors.js'
import { shorten } from '../../helpers/clock.js'
import { chunk, jpeg, png, webp } from '../../helpers/images.js'
import { eventually } from '../../helpers/loopback.js'
import {
  AFTER_IHDR,
  animatedPng,
  blackPng,
  insert,
  photo,
  picture,
  QUARTERS,
  quartersOf,
  SECRET,
} from '../../helpers/photos.js'
import { sized } from '../../helpers/size.js'
import t from '../../helpers/tap.js'

const LIMIT = 50_000

const clean = (file, maxBytes) =>
  runImageJobInDecoderProcess('uploads', { task: 'clean', file, maxBytes })
const pixelsOf = (file) => sharp(file, { animated: true }).ensureAlpha().raw().toBuffer()

const readSharpSettings = () => [
  sharp.cache().items.max,
  sharp.cache().memory.max,
  sharp.concurrency(),
]
const SHARP_SETTINGS = readSharpSettings()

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

function findChunk(file, type) {
  const start = file.indexOf(type) - 4
  return file.subarray(start, start + 12 + file.readUInt32BE(start))
}

async function orientationChunk(orientation) {
  return findChunk(await picture().withMetadata({ orientation }).png().toBuffer(), 'eXIf')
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
    const expected = [...order].map((quarter) => QUARTERS[quarter])
    await assertColours(t, image.bytes, expected)

    const animation = picture({ frames: 2 })
      .withMetadata({ orientation })
      .webp({ delay: [70, 120] })
    const moving = await cleaned(t, await animation.toBuffer())
    t.has(moving, { pages: 2, width: image.width, delay: [70, 120] })
    await assertColours(t, moving.bytes, expected)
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

t.test('a black, grey or clear lower part is no sign of missing data', async (t) => {
  const upper = await picture({ width: 120, height: 32, grain: 30 }).png().toBuffer()
  const over = (background) => sharp(upper).extend({ bottom: 96, background })
  for (const colour of ['#000000', '#808080']) {
    const whole = await over(colour).jpeg().toBuffer()
    const scanEndsInZero = Buffer.from(whole)
    scanEndsInZero[whole.indexOf('ffda', 'hex') + 12] = 0
    t.ok((await clean(scanEndsInZero, LIMIT)).bytes.equals(whole), `${colour}: nothing is lost`)

    const jfif = (version) => insert(whole, 2, `\xff\xe0\0\x10JFIF\0${version}\0\0\0\x01\0\x01\0\0`)
    t.ok((await clean(jfif('\0'), LIMIT)).bytes.equals(jfif('\x01')), 'an unknown JFIF version')

    for (const file of [insert(whole, -2, Buffer.alloc(40, 7)), whole.subarray(0, -6)]) {
      await assertColours(t, (await cleaned(t, file)).bytes, await quartersOf(whole))
    }
  }
  for (const colour of ['#000000', '#00000000']) {
    const whole = await over(colour).png().toBuffer()
    const { bytes } = await cleaned(t, whole.subarray(0, -22))
    await assertColours(t, bytes, await quartersOf(whole))
    const badHint = Buffer.from(chunk('gAMA', Buffer.alloc(4, 1))).fill(0, 12)
    t.ok((await clean(insert(whole, AFTER_IHDR, badHint), LIMIT)).bytes.equals(whole))
  }
})

t.test('a profile that changes no colour is only removed', async (t) => {
  const { icc } = await sharp(await picture().withIccProfile('srgb').png().toBuffer()).metadata()
  const profile = chunk('iCCP', Buffer.concat([Buffer.from('sRGB\0\0'), deflateSync(icc)]))
  const overridden = chunk('gAMA', Buffer.of(0, 1, 134, 160))
  const moving = await animatedPng([{ image: picture() }, { image: picture().flip() }])
  const { bytes, mimeType } = await cleaned(t, insert(moving, AFTER_IHDR, profile, overridden))
  t.ok(bytes.equals(moving))
  t.equal(mimeType, 'image/apng')

  for (const [format, frames] of [
    ['jpeg', 1],
    ['webp', 1],
    ['webp', 3],
  ]) {
    const file = await picture({ grain: 30, frames })
      .withIccProfile('srgb')
      .toFormat(format)
      .toBuffer()
    const image = await cleaned(t, file)
    t.ok(file.includes(image.bytes.subarray(-200)), `a ${format} of ${frames} is not encoded again`)
  }
})

t.test('what must be encoded again stays lossless if it fits', async (t) => {
  const grainy = () => picture({ grain: 30 })
  const wide = await grainy().withIccProfile('p3').webp({ lossless: true }).toBuffer()
  t.ok((await pixelsOf((await cleaned(t, wide)).bytes)).equals(await pixelsOf(wide)))

  const bulky = await picture({ width: 200, height: 200 }).png({ compressionLevel: 0 }).toBuffer()
  t.ok(bulky.length > LIMIT)
  t.ok((await pixelsOf((await cleaned(t, bulky)).bytes)).equals(await pixelsOf(bulky)))
})

t.test('an animated PNG that must be converted keeps moving', async (t) => {
  const square = (background, width = 1) =>
    sharp({ create: { width, height: 1, channels: 4, background } })
  const [red, blue, clear] = ['ff0000ff', '0000ffff', '00000000']
  const file = await animatedPng(
    [
      { image: square('#f00', 3), delayMs: 50 },
      { image: square('#0000ff80'), left: 1, blend: 1, dispose: 2, delayMs: 100 },
      { image: square('#00f'), left: 2, dispose: 1, delayMs: 150 },
      { image: square('#00f'), left: 0, delayMs: 200 },
    ],
    { plays: 3 },
  )
  // Turned by half, so that each row is read from its end.
  const image = await cleaned(t, insert(file, AFTER_IHDR, await orientationChunk(3)))
  t.has(image, { mimeType: 'image/webp', pages: 4, delay: [50, 100, 150, 200], loop: 3 })
  t.strictSame((await pixelsOf(image.bytes)).toString('hex').match(/.{8}/g), [
    ...[red, red, red],
    ...[red, '7f0080ff', red],
    ...[blue, red, red],
    ...[clear, red, blue],
  ])

  const wide = await picture().withIccProfile('p3').png().toBuffer()
  const frames = [false, true].map((flip) => ({
    image: sharp(wide, { ignoreIcc: true }).flip(flip),
  }))
  const converted = await cleaned(
    t,
    insert(await animatedPng(frames), AFTER_IHDR, findChunk(wide, 'iCCP')),
  )
  t.equal(converted.pages, 2)
  await assertColours(t, converted.bytes)

  const grainy = [false, true].map((flip) => ({
    image: picture({ width: 200, height: 100, grain: 30 }).flip(flip),
  }))
  const large = await animatedPng(grainy)
  t.ok(large.length > LIMIT)
  t.has(await cleaned(t, large), { pages: 2, width: 200, height: 100 })

  const huge = insert(blackPng(2100, 2001, { frames: 2 }), AFTER_IHDR, await orientationChunk(3))
  await t.rejects(clean(huge, LIMIT), /animated PNG .* 4200000 pixels in a frame/)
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
    for (const missing of sized([1, 12, 100], [1, 2, 5, 12, 20, 100])) {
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
    [
      'half a CMYK JPEG',
      half(await picture({ grain: 30 }).toColourspace('cmyk').jpeg().toBuffer()),
      damaged,
    ],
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

t.test("no other decoder can run on a file, and this process's sharp is left alone", async (t) => {
  const file = await picture().tiff().toBuffer()
  // This task hands the file to sharp first. If sharp read it, the message would be "must be a PNG".
  await t.rejects(
    runImageJobInDecoderProcess('serving', { task: 'thumbnail', file }),
    /^does not decode/,
  )
  t.has(await sharp(file).metadata(), { format: 'tiff' })
  t.strictSame(readSharpSettings(), SHARP_SETTINGS)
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
  await t.resolves(fc.assert(property, { seed: 1, numRuns: sized(60, 300) }))
})

t.test(
  'a decoder that hangs or has been idle is ended, and the next job gets a new one',
  async (t) => {
    const started = []
    const onStart = ({ process }) => started.push(process)
    subscribe('child_process', onStart)
    t.teardown(() => unsubscribe('child_process', onStart))

    await t.test('hangs', async (t) => {
      shorten(t, DECODER_TIMING, { jobMs: 1 })
      await t.rejects(clean(blackPng(8000, 6500), LIMIT), /took more than 1 ms/)
    })
    shorten(t, DECODER_TIMING, { idleMs: 10 })
    t.ok((await clean(jpeg, LIMIT)).bytes.equals(jpeg))
    await eventually(() => started.at(-1).signalCode)
  },
)

/** Waits until the decoder process has ended, so that the next job starts a new one. */
async function endDecoder(t) {
  shorten(t, DECODER_TIMING, { idleMs: 1 })
  await clean(jpeg, LIMIT)
  await sleep(20)
}

t.test("the decoder does not load what the server's NODE_OPTIONS names", async (t) => {
  await endDecoder(t)
  const NODE_OPTIONS = `${process.env.NODE_OPTIONS ?? ''} --require ./only-for-the-server.cjs`
  t.intercept(process, 'env', { value: { ...process.env, NODE_OPTIONS } })
  t.ok((await clean(jpeg, LIMIT)).bytes.equals(jpeg))
})

t.test('a stop signal that reaches the decoder while it starts fails no job', async (t) => {
  for (const file of [jpeg, png(1, 900_000)]) {
    await t.test(`${file.length} bytes`, async (t) => {
      await endDecoder(t)
      const started = []
      const onStart = ({ process }) => started.push(process)
      subscribe('child_process', onStart)
      t.teardown(() => unsubscribe('child_process', onStart))

      const cleaning = clean(file, file.length)
      started[0].kill('SIGTERM')
      t.ok((await cleaning).bytes.equals(file))
    })
  }
})
