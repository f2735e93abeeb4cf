import t from 'tap'
import { build, PUBLIC_URL } from '../helpers/build.js'
import { imageInput, jpeg, png, webp } from '../helpers/images.js'

const MIB = 1024 * 1024

async function start(t) {
  const built = await build(t)
  const { server, alice } = built
  const { did } = await server.ok('create', alice, {
    name: 'gaming',
    ...imageInput('avatar', png()),
  })
  return {
    ...built,
    update: (input) => server.call('update', alice, { communityDid: did, ...input }),
    view: () => server.ok('get', alice, { community: did }),
    download: (url, headers) => server.send(url.replace(PUBLIC_URL, ''), { headers }),
  }
}

t.test('each type is served as it was sent', async (t) => {
  const { update, view, download } = await start(t)
  for (const [type, bytes] of Object.entries({
    'image/png': png(1),
    'image/jpeg': jpeg,
    'image/webp': webp,
  })) {
    await update(imageInput('banner', bytes, type))
    const { body, headers } = await download((await view()).banner)
    t.strictSame(body, bytes)
    t.has(headers, {
      'content-type': type,
      'x-content-type-options': 'nosniff',
      'cache-control': 'public, max-age=31536000, immutable',
    })
  }
})

t.test('a replaced or removed image is gone, unless the other field still uses it', async (t) => {
  const { app, update, view, download } = await start(t)
  const { avatar } = await view()
  await update({ ...imageInput('banner', png()), ...imageInput('avatar', png(1)) })
  t.equal((await download(avatar)).status, 200)
  await update(imageInput('banner', png(2)))
  t.equal((await download(avatar)).status, 404)

  await update({ avatarBlob: '', bannerBlob: '' })
  t.equal((await view()).avatar, undefined)
  t.strictSame(await app.database.read.selectFrom('community_images').select('cid').execute(), [])
})

t.test('a bad image changes nothing', async (t) => {
  const { update, view } = await start(t)
  const before = await view()
  const avatar = (...args) => imageInput('avatar', ...args)
  for (const [input, message] of [
    [avatar(jpeg), /^avatarBlob must be an image\/png image/],
    [avatar(png(), 'image/webp'), /^avatarBlob must be an image\/webp image/],
    [avatar(Buffer.from('<svg onload="x()"/>')), /^avatarBlob must be an image\/png image/],
    [avatar(png().subarray(0, 8)), /^avatarBlob must be an image\/png image/],
    [
      avatar(Buffer.concat([jpeg.subarray(0, 3), Buffer.from('<html>')]), 'image/jpeg'),
      /must be an image\/jpeg/,
    ],
    [avatar(png(), 'image/svg+xml'), /^avatarMimeType must be one of/],
    [avatar(png(1, MIB + 1)), /^avatarBlob must not be larger than 1 MiB/],
    [imageInput('banner', png(1, 2 * MIB + 1)), /^bannerBlob must not be larger than 2 MiB/],
    [{ ...avatar(png()), avatarBlob: 'not base64!' }, /^avatarBlob must be base64/],
    [{ ...avatar(png()), avatarMimeType: undefined }, /^avatarMimeType is required/],
    [{ ...avatar(png()), avatarBlob: undefined }, /^avatarBlob is required/],
  ]) {
    t.match(await update({ description: 'Changed', ...input }), { status: 400, body: { message } })
  }
  t.strictSame(await view(), before)
})

t.test('base64 may be wrapped in lines', async (t) => {
  const { update, view, download } = await start(t)
  const avatarBlob = png(3).toString('base64').replace(/.{76}/g, '$&\r\n')
  await update({ avatarBlob, avatarMimeType: 'image/png' })
  t.strictSame((await download((await view()).avatar)).body, png(3))
})

t.test("a private community's image is for its creator, and for no shared cache", async (t) => {
  const { alice, update, view, download } = await start(t)
  await update({ visibility: 'private' })
  const { avatar } = await view()
  t.equal((await download(avatar)).status, 404)
  const own = await download(avatar, { authorization: `Bearer ${alice.oauth()}` })
  t.match(own, { status: 200, headers: { 'cache-control': /^private/ } })
})
