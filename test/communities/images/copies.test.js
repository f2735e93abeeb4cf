import { randomBytes } from 'node:crypto'
import sharp from 'sharp'
import { computeBlobCid } from '#src/communities/cid.js'
import { toBlobRef } from '#src/communities/images/image.js'
import {
  cacheImageAndEvictOldest,
  saveThumbnailIfImageIsInUse,
} from '#src/communities/images/store.js'
import { build } from '../../helpers/build.js'
import { fakeClock, MINUTE, SECOND } from '../../helpers/clock.js'
import { download, png } from '../../helpers/images.js'
import { eventually, Site, status } from '../../helpers/loopback.js'
import { photo, SECRET } from '../../helpers/photos.js'
import t from '../../helpers/tap.js'

const GET_BLOB = '/xrpc/com.atproto.sync.getBlob'
const TAKEN = await photo()

const built = await build(t)

/** Gives a test the shared server, with no community and a PDS that has served nothing. */
async function start() {
  const { app, server, network, alice } = built
  await app.database.write((db) => db.deleteFrom('communities').execute())
  const earlierFetches = network.pds.count(GET_BLOB)
  const blobs = new Map()
  const sendBlob = ({ url }, response) => void response.end(blobs.get(url.split('cid=')[1]))
  network.pds.routes.set(GET_BLOB, sendBlob)

  /** A community whose avatar came by no upload: another host's, or stored by release 0.1.0. */
  async function community(bytes, remote) {
    const { did } = network.user()
    const name = did.slice(-12)
    await server.ok('create', remote ? network.user() : alice, { name: `c${name}` })
    const cid = computeBlobCid(bytes)
    const id = await app.database.write(async (db) => {
      const row = await db
        .selectFrom('communities')
        .selectAll()
        .where('name_key', '=', `c${name}`)
        .executeTakeFirst()
      const avatar = toBlobRef({ cid, mimeType: 'image/jpeg', bytes })
      const record = JSON.stringify({ ...JSON.parse(row.record), avatar })
      await db
        .updateTable('communities')
        .set({ did, remote, record })
        .where('id', '=', row.id)
        .execute()
      const original = { community_id: row.id, cid, mime_type: 'image/jpeg', bytes }
      if (remote) blobs.set(cid, bytes)
      else await db.insertInto('community_images').values(original).execute()
      return row.id
    })
    const url = `https://api.coves.test/xrpc/social.coves.community.getImage?community=${did}&cid=${cid}`
    return {
      id,
      did,
      cid,
      url,
      get: () => download(server, url),
      getThumb: () => download(server, `${url}&size=thumb`),
    }
  }
  const rows = (table) => app.database.read.selectFrom(table).selectAll().execute()
  return {
    ...built,
    blobs,
    sendBlob,
    community,
    rows,
    fetches: () => network.pds.count(GET_BLOB) - earlierFetches,
  }
}

t.test('an image of release 0.1.0 is served clean, and its original stays', async (t) => {
  const { community, rows } = await start()
  const { status, headers, body } = await (await community(TAKEN, 0)).get()
  t.strictSame([status, headers['content-type'], body.includes(SECRET)], [200, 'image/jpeg', false])
  t.ok(TAKEN.equals((await rows('community_images'))[0].bytes))

  // That release checked only a file's header.
  for (const missing of [2, 20, 150]) {
    const { status, body } = await (await community(TAKEN.subarray(0, -missing), 0)).get()
    t.strictSame([status, body.includes(SECRET)], [200, false], `without its last ${missing} bytes`)
  }
  const noImage = await community(Buffer.from('<svg/>'), 0)
  t.has(await noImage.get(), { status: 404, body: { message: 'Image not found' } })
})

t.test('an upload that lacks its last bytes is stored and served', async (t) => {
  const { server, alice } = await start()
  const avatarBlob = TAKEN.subarray(0, -4).toString('base64')
  const { did } = await server.ok('create', alice, { name: 'short', avatarBlob })
  const { avatar } = await server.ok('get', alice, { community: did })
  const { status, body } = await download(server, avatar)
  t.strictSame([status, body.includes(SECRET)], [200, false])
})

t.test('a thumbnail is made once, for a stored image and for that of another host', async (t) => {
  const { app, env, network, community, rows, fetches } = await start()
  const { server: replica } = await build(t, env, { network })
  const taken = await photo({ width: 800, height: 600 })
  for (const remote of [0, 1]) {
    const { id, cid, url, getThumb } = await community(taken, remote)
    for (const { body } of await Promise.all(Array.from({ length: 4 }, getThumb))) {
      t.has(await sharp(body).metadata(), { width: 360, height: 270, exif: undefined })
    }
    t.equal(fetches(), remote)

    await app.database.write(async (db) => {
      await db.deleteFrom('image_copies').execute()
      await db.updateTable('image_thumbnails').set({ bytes: png() }).execute()
    })
    t.strictSame(
      (await download(replica, `${url}&size=thumb`)).body,
      png(),
      'the stored one is sent',
    )
    t.equal(fetches(), remote)

    // As when another host's community goes away, with a thumbnail still being made.
    await app.database.writeExclusive(async (db) => {
      await db.updateTable('communities').set({ record: '{}' }).where('id', '=', id).execute()
      await saveThumbnailIfImageIsInUse(db, id, cid, { mimeType: 'image/png', bytes: png() })
    })
    t.strictSame(await rows('image_thumbnails'), [])
  }
  t.equal((await (await community(Buffer.from('<svg/>'), 1)).getThumb()).status, 404)
  network.pds.routes.set(GET_BLOB, status(500))
  t.equal((await (await community(png(9), 1)).getThumb()).status, 502)
})

t.test('a PDS may redirect to a blob, three times at most', async (t) => {
  const { network, community, sendBlob } = await start()
  network.pds.routes.set('/blobs', sendBlob)
  const redirecting = (hops) => (request, response) => {
    const path = --hops > 0 ? GET_BLOB : '/blobs'
    response.writeHead(302, { location: `${path}?${request.url.split('?')[1]}` }).end()
  }
  network.pds.routes.set(GET_BLOB, redirecting(3))
  t.equal((await (await community(png(1), 1)).get()).status, 200)
  network.pds.routes.set(GET_BLOB, redirecting(4))
  t.equal((await (await community(png(2), 1)).get()).status, 502)
  t.equal(network.pds.count('/blobs'), 1)
})

t.test("another host's image is fetched once, on first use, and cleaned", async (t) => {
  const { app, env, network, community, fetches, rows } = await start()
  const { did, cid, url, get } = await community(TAKEN, 1)
  t.equal(fetches(), 0)
  for (const { status, body } of await Promise.all(Array.from({ length: 10 }, get))) {
    t.strictSame([status, body.includes(SECRET)], [200, false])
  }
  t.match(network.pds.requests.at(-1).url, `did=${encodeURIComponent(did)}&cid=${cid}`)

  const { server } = await build(t, env, { network })
  t.has(await download(server, url), { status: 200 }, 'a replica has it too')
  t.has(
    await download(server, url.replace(cid, computeBlobCid(png()))),
    { status: 404 },
    'not named',
  )
  t.equal(fetches(), 1)

  await app.database.write((db) => db.deleteFrom('communities').execute())
  t.strictSame(await rows('image_copies'), [], 'the copy goes with its community')
})

t.test('a failure is remembered, and then tried again', async (t) => {
  const clock = fakeClock(t)
  const { network, community, sendBlob, fetches } = await start()
  const sending = (bytes) => (_request, response) => void response.end(bytes)
  for (const [what, route, expected, memory] of [
    ['another blob', sending(png()), 404, 10 * MINUTE],
    ['too much', sending(Buffer.alloc(6 * 1024 * 1024 + 1)), 404, 10 * MINUTE],
    ['no such blob', status(400), 404, 10 * MINUTE],
    ['an outage', status(500), 502, 30 * SECOND],
  ]) {
    const { get } = await community(TAKEN, 1)
    const before = fetches()
    network.pds.routes.set(GET_BLOB, route)
    t.equal((await get()).status, expected, what)
    network.pds.routes.set(GET_BLOB, sendBlob)
    clock.tick(memory - 1)
    t.strictSame([(await get()).status, fetches()], [expected, before + 1])
    clock.tick(1)
    t.equal((await get()).status, 200)
  }
  const { get } = await community(Buffer.from('<svg onload="x()"/>'), 1)
  t.equal((await get()).status, 404, 'no image')
})

t.test('a PDS on a private address is not asked', async (t) => {
  const { network, env, community, fetches } = await start()
  const { url } = await community(TAKEN, 1)
  const { server } = await build(t, { ...env, AUTH_ALLOW_PRIVATE_NETWORK: 'false' }, { network })
  t.strictSame([(await download(server, url)).status, fetches()], [404, 0])
})

t.test('a redirect to a private address is not followed', async (t) => {
  const { network, env, community, sendBlob, fetches } = await start()
  const inside = await new Site().start(t)
  inside.routes.set('/blobs', sendBlob)
  const { url, cid } = await community(TAKEN, 1)
  network.pds.routes.set(GET_BLOB, (_request, response) => {
    response.writeHead(302, { location: `${inside.url}/blobs?cid=${cid}` }).end()
  })
  // As PDS_URL, the PDS itself may be asked.
  const guarded = {
    ...env,
    AUTH_ALLOW_PRIVATE_NETWORK: 'false',
    PDS_URL: network.pds.url,
    ENCRYPTION_KEY: randomBytes(32).toString('base64'),
  }
  const { status } = await download((await build(t, guarded, { network })).server, url)
  t.strictSame([status, fetches(), inside.count('/blobs')], [404, 1, 0])
  t.equal((await download((await build(t, env, { network })).server, url)).status, 200)
})

t.test('one PDS is asked for four images at a time', async (t) => {
  const { network, community, sendBlob } = await start()
  const all = []
  for (let shade = 0; shade < 6; shade++) all.push(await community(png(shade), 1))
  const held = []
  network.pds.routes.set(GET_BLOB, (...call) => void held.push(call))
  const answers = Promise.all(all.map(({ get }) => get()))
  await eventually(() => held.length >= 4 && all.every(({ did }) => network.plc.count(`/${did}`)))
  t.equal((await (await community(png(), 0)).get()).status, 200, 'other images do not wait')
  t.equal(held.length, 4)
  network.pds.routes.set(GET_BLOB, sendBlob)
  for (const call of held) sendBlob(...call)
  t.strictSame(
    (await answers).map(({ status }) => status),
    Array(6).fill(200),
  )
})

t.test('beyond 512 MiB, the oldest copies go, whatever the clock says', async (t) => {
  const clock = fakeClock(t)
  const { app, community, rows } = await start()
  const { id } = await community(png(), 1)
  const keep = (cid) =>
    app.database.write(async (db) => {
      clock.setSystemTime(Date.now() - MINUTE)
      await cacheImageAndEvictOldest(db, id, cid, { mimeType: 'image/png', bytes: png() })
      await db
        .updateTable('image_copies')
        .set({ weight: 256 * 1024 * 1024 })
        .execute()
    })
  for (const cid of 'abc') await keep(cid)
  t.strictSame((await rows('image_copies')).map(({ cid }) => cid).sort(), ['b', 'c'])
})
