import { randomBytes } from 'node:crypto'
import sharp from 'sharp'
import { computeBlobCid } from '#src/communities/cid.js'
import { markAccountInactive } from '#src/database/auth-store/changes.js'
import { build } from '../helpers/build.js'
import { fakeClock, MINUTE } from '../helpers/clock.js'
import { download, imageInput, jpeg, png, webp } from '../helpers/images.js'
import { blackPng, photo, picture, SECRET } from '../helpers/photos.js'
import t from '../helpers/tap.js'

const MIB = 1024 * 1024

function inPieces(bytes, length) {
  const starts = Array.from({ length: Math.ceil(bytes.length / length) }, (_, i) => i * length)
  return starts.map((start) => bytes.subarray(start, start + length).toString('base64'))
}

const built = await build(t)

/** Gives a test the shared server, with one new community named `gaming`. */
async function start(input) {
  const { app, server, alice } = built
  await app.database.write((db) => db.deleteFrom('communities').execute())
  const { did } = await server.ok('create', alice, {
    name: 'gaming',
    ...imageInput('avatar', png()),
    ...input,
  })
  return {
    ...built,
    did,
    db: built.app.database.read,
    update: (input) => server.call('update', alice, { communityDid: did, ...input }),
    view: () => server.ok('get', alice, { community: did }),
    get: (url, headers) => download(server, url, headers),
  }
}

t.test('each type is served as it was sent, whatever its MIME type said', async (t) => {
  const { update, view, get } = await start()
  for (const [type, bytes, said] of [
    ['image/png', png(1), 'image/webp'],
    ['image/jpeg', jpeg, 'image/jpg'],
    ['image/webp', webp, null],
    ['image/gif', await picture().gif().toBuffer(), ''],
    ['image/png', blackPng(2, 2, { frames: 2 }), 'image/png'],
    ['image/png', png(1, 2_000_000), 'image/png'],
  ]) {
    await update(imageInput('banner', bytes, said))
    const { body, headers } = await get((await view()).banner)
    t.ok(bytes.equals(body))
    t.has(headers, {
      'content-type': type,
      'x-content-type-options': 'nosniff',
      'cache-control': 'public, max-age=3600',
      etag: `"${computeBlobCid(bytes)}"`,
    })
  }
})

t.test(
  'base64 may be wrapped, unpadded, URL-safe, joined from pieces or in a data: URL',
  async (t) => {
    const { update, view, get } = await start()
    for (const [shade, write] of [
      (text) => `${text.replace(/.{76}/g, '$&\r\n')}\n`,
      (text) => Buffer.from(text, 'base64').toString('base64url'),
      (text) => `data:image/png;base64,${text}`,
      (text) => text.replace(/.{10}/g, '$&\u00a0'),
      (text) => inPieces(Buffer.from(text, 'base64'), 40).join(''),
      (text) => inPieces(Buffer.from(text, 'base64'), 5).join('\n'),
      (text) => `data:application/octet-stream;name=a.png;base64,${text}`,
    ].entries()) {
      await update({ avatarBlob: write(png(shade + 1).toString('base64')) })
      t.strictSame((await get((await view()).avatar)).body, png(shade + 1))
    }
  },
)

t.test("a phone's photo of 6 MiB is both avatar and banner, and tells nothing", async (t) => {
  const { update, view, get } = await start()
  const taken = await photo({ width: 2400, height: 1800, grain: 38 })
  t.ok(taken.length > 2_000_000 && taken.includes(SECRET))
  const blob = Buffer.concat([taken], 6 * MIB)
    .toString('base64')
    .replace(/.{64}/g, '$&\r\n')
  t.has(await update({ avatarBlob: blob, bannerBlob: blob }), { status: 200 })

  for (const [field, limit] of Object.entries({ avatar: 1_000_000, banner: 2_000_000 })) {
    const url = (await view())[field]
    const { body } = await get(url)
    const { exif, width, height } = await sharp(body).metadata()
    t.ok(body.length <= limit && !body.includes(SECRET) && !exif, field)
    t.ok(width > 1200 && Math.abs(width / height - 4 / 3) < 0.01)
    t.match(url, computeBlobCid(body), 'the record names the cleaned bytes')
  }
})

t.test('every view with an avatar has a small, still thumbnail', async (t) => {
  const { server, db, update, view, get } = await start(imageInput('banner', png(1)))
  const large = { width: 720, height: 400 }
  const noise = sharp(randomBytes(360 * 360 * 4), { raw: { width: 360, height: 360, channels: 4 } })
  for (const [file, expected] of [
    [await photo({ ...large, grain: 30 }), { format: 'webp', width: 360, height: 200 }],
    [
      await picture({ ...large, alpha: true })
        .png()
        .toBuffer(),
      { width: 360, hasAlpha: true },
    ],
    [await picture({ frames: 3 }).gif().toBuffer(), { format: 'webp', width: 64, height: 48 }],
    [blackPng(8, 8, { frames: 2 }), { format: 'webp', width: 8 }],
    [blackPng(4000, 1), { width: 360, height: 1 }],
    [await noise.png().toBuffer(), { hasAlpha: true }],
    [jpeg, { format: 'jpeg', size: jpeg.length }],
  ]) {
    await update(imageInput('avatar', file))
    const { body, headers } = await get((await view()).avatarThumb)
    const metadata = await sharp(body).metadata()
    t.has(metadata, { ...expected, pages: undefined })
    t.equal(headers['content-type'], `image/${metadata.format}`)
    t.ok(body.length <= 36_000, `${body.length} bytes`)
  }

  const { avatar, avatarThumb, banner } = await view()
  for (const method of ['list', 'search']) {
    t.has((await server.ok(method, undefined, { q: 'gaming' })).communities, [{ avatarThumb }])
  }
  const [full, thumb] = [(await get(avatar)).headers.etag, (await get(avatarThumb)).headers.etag]
  t.has(await get(avatarThumb, { 'if-none-match': full }), { status: 200 })
  t.has(await get(avatarThumb, { 'if-none-match': thumb }), { status: 304 })
  t.has(await get(`${banner}&size=thumb`), { status: 404 })

  const stored = () => db.selectFrom('image_thumbnails').select('cid').execute()
  await update({ description: 'Changed' })
  t.same(await stored(), [{ cid: computeBlobCid(jpeg) }])
  await update({ avatarBlob: '' })
  t.strictSame(
    [(await view()).avatarThumb, (await get(avatarThumb)).status, await stored()],
    [undefined, 404, []],
  )
})

t.test('a replaced or removed image is gone, unless the other field still uses it', async (t) => {
  const { db, update, view, get } = await start()
  const { avatar } = await view()
  await update({ ...imageInput('banner', png()), ...imageInput('avatar', png(1)) })
  t.equal((await get(avatar)).status, 200)
  await update(imageInput('banner', png(2)))
  t.equal((await get(avatar)).status, 404)

  await update({ avatarBlob: '', bannerBlob: '' })
  t.equal((await view()).avatar, undefined)
  t.strictSame(await db.selectFrom('community_images').select('cid').execute(), [])
})

t.test('a bad image changes nothing, and its field is named', async (t) => {
  const { update, view } = await start()
  const before = await view()
  const text = (await photo({ grain: 30 })).toString('base64')
  for (const [input, message] of [
    [imageInput('avatar', Buffer.from('<svg onload="x()"/>')), /^avatarBlob must be a PNG, JPEG/],
    [imageInput('avatar', png().subarray(0, 40)), /^avatarBlob does not decode/],
    [imageInput('banner', blackPng(8000, 8000)), /^bannerBlob must not have more than \d+ pixels/],
    [imageInput('banner', png(1, 6 * MIB + 1)), /^bannerBlob must not be larger than 6 MiB/],
    [{ avatarBlob: 'not base64!' }, /^avatarBlob must be base64/],
    [{ avatarBlob: 'https://coves.test/a.png' }, /^avatarBlob must be base64/],
    [{ avatarBlob: text.replace('A', 'Ł') }, /^avatarBlob must be base64/],
    [{ avatarBlob: `${text.slice(0, 1001)}=${text.slice(1001)}` }, /^avatarBlob must be base64/],
    [
      { avatarBlob: text.replaceAll('+', ' ') },
      /^avatarBlob .* \+ in it has been turned into a space/,
    ],
    [{ avatarBlob: 'QQ=='.repeat(100_001) }, /^avatarBlob must not be joined from more than/],
    [{ avatarMimeType: 'image/png' }, /^avatarBlob is required/],
  ]) {
    t.match(await update({ description: 'Changed', ...input }), { status: 400, body: { message } })
  }
  t.strictSame(await view(), before)
})

t.test('a cache may ask whether its copy still holds', async (t) => {
  const { view, get } = await start()
  const { avatar } = await view()
  const { etag } = (await get(avatar)).headers
  for (const held of [etag, `W/${etag}`, `"other", ${etag}`, '*']) {
    t.has(await get(avatar, { 'if-none-match': held }), {
      status: 304,
      headers: { etag, 'cache-control': 'public, max-age=3600' },
    })
  }
  t.has(await get(avatar, { 'if-none-match': '"other"' }), { status: 200 })
})

t.test("a private community's URL works for an hour or two, and the bare one never", async (t) => {
  const clock = fakeClock(t)
  clock.setSystemTime(new Date().setUTCMinutes(30))
  const { server, network, env, alice, bob, view, get } = await start({
    visibility: 'private',
    ...imageInput('banner', png(1)),
  })
  const { avatar, avatarThumb, banner } = await view()
  const [bare, proof] = avatar.split('&proof=')
  const as = (user) => ({ authorization: `Bearer ${user.oauth()}` })
  const served = { status: 200, headers: { 'cache-control': 'private, max-age=3600' } }
  t.has(await get(avatar), served)
  t.has(await get(avatarThumb), served)
  t.has(await get(bare, as(alice)), served)
  t.has(await download((await build(t, env, { network })).server, avatar), served, 'on a replica')

  await server.ok('create', alice, {
    name: 'other',
    visibility: 'private',
    ...imageInput('avatar', png()),
  })
  for (const [what, url, headers] of [
    ['no proof', bare],
    ['a thumbnail with no proof', avatarThumb.split('&proof=')[0]],
    ["another's credential", bare, as(bob)],
    ['a shorter proof', avatar.slice(0, -1)],
    ["another image's proof", banner.replace(/proof=.*/, `proof=${proof}`)],
    ["another community's proof", avatar.replace('gaming', 'other')],
  ]) {
    t.has(await get(url, headers), { status: 404, body: { message: 'Community not found' } }, what)
  }

  clock.tick(89 * MINUTE)
  t.has(await get(avatar), served)
  clock.tick(2 * MINUTE)
  t.has(await get(avatar), { status: 404 })
  t.has(await get((await view()).avatar), served)
  t.has(
    await get((await server.ok('list', alice, { visibility: 'private' })).communities[0].avatar),
    served,
  )
})

t.test('an image ends with its community, for a cache that asks too', async (t) => {
  const endings = {
    takedown: (db, did) => db.insertInto('takedowns').values({ did, taken_down_at: 1 }).execute(),
    inactive: (db, did) => markAccountInactive(db, did, 'deactivated'),
    delete: (db) => db.deleteFrom('communities').execute(),
    transfer: (db) =>
      db.updateTable('communities').set({ created_by: 'did:web:heir.coves.test' }).execute(),
  }
  const { app, server, alice, get } = await start()
  for (const [name, end] of Object.entries(endings)) {
    for (const visibility of name === 'transfer' ? ['private'] : ['public', 'private']) {
      const input = { name: `${name}-${visibility}`, visibility, ...imageInput('avatar', png()) }
      const { did } = await server.ok('create', alice, input)
      const { avatar, avatarThumb } = await server.ok('get', alice, { community: did })
      t.has(await get(avatarThumb), { status: 200 })
      const { etag } = (await get(avatar)).headers
      await app.database.write((db) => end(db, did))
      const answers = [await get(avatar), await get(avatar, { 'if-none-match': etag })]
      t.has(answers, [{ status: 404 }, { status: 404 }], `${name}, ${visibility}`)
      t.has(await get(avatarThumb), { status: 404 })
      if (name === 'delete') {
        t.strictSame(
          await app.database.read.selectFrom('image_thumbnails').select('cid').execute(),
          [],
        )
      }
      t.notOk(answers[0].headers['cache-control'], 'a restore shows at once')
    }
  }
})
