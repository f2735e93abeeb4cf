import t from 'tap'
import { download, imageInput } from '../helpers/images.js'
import { blackPng, photo, picture, SECRET } from '../helpers/photos.js'
import { startHost } from './support/appview.js'
import { Reference } from './support/reference.js'

const reference = await new Reference().start(t)
const { server, alice } = await startHost(t, reference)
const { did, uri } = await server.ok('create', alice, { name: 'gaming' })

t.test('the PDS takes each kind of image, and holds the bytes that are served', async (t) => {
  for (const [mimeType, file] of Object.entries({
    'image/jpeg': await photo({ width: 2000, height: 1500, grain: 34 }),
    'image/png': await picture().withXmp(SECRET).png().toBuffer(),
    'image/apng': blackPng(8, 8, { frames: 2 }),
    'image/gif': await picture({ frames: 2 }).gif().toBuffer(),
    'image/webp': await picture({ frames: 2 }).withXmp(SECRET).webp().toBuffer(),
  })) {
    await server.ok('update', alice, { community: did, ...imageInput('avatar', file) })
    const { avatar } = (await reference.record(uri)).value
    t.equal(avatar.mimeType, mimeType)
    const query = new URLSearchParams({ did, cid: avatar.ref.$link })
    const blob = await fetch(`${reference.url}/xrpc/com.atproto.sync.getBlob?${query}`)
    const bytes = Buffer.from(await blob.arrayBuffer())
    const view = await server.ok('get', alice, { community: did })
    t.ok(bytes.equals((await download(server, view.avatar)).body) && !bytes.includes(SECRET))
  }
})
