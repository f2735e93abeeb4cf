import t from 'tap'
import { imageInput, jpeg, png, webp } from '../helpers/images.js'
import { startHost } from './support/appview.js'
import { Reference } from './support/reference.js'

const reference = await new Reference().start(t)
const { server, alice, network, replica } = await startHost(t, reference)

t.test('a community is an account with a did:plc', async (t) => {
  const { did, handle, uri, cid } = await server.ok('create', alice, { name: 'Gaming' })
  t.match(did, /^did:plc:/)
  t.equal(handle, 'c-gaming.coves.test')
  t.has(await (await fetch(`${reference.plcUrl}/${did}`)).json(), {
    alsoKnownAs: [`at://${handle}`],
    service: [{ serviceEndpoint: reference.url }],
  })
  t.has(await reference.record(uri), {
    cid,
    value: { name: 'Gaming', createdBy: alice.did, hostedBy: network.audience },
  })
  const { body } = await server.send('/.well-known/atproto-did', { headers: { host: handle } })
  t.equal(String(body), did, 'its handle resolves through this server too')
})

t.test('every profile field reaches the repository, under the CID that we return', async (t) => {
  const fields = {
    displayName: 'Cafe\u0301 ☕ 日本語',
    description: `مرحبا\n"quoted" \\ ${'👩‍👩‍👧‍👦'.repeat(900)}`,
    visibility: 'unlisted',
    rules: ['Sé amable', 'Не спамить'],
    categories: ['café', '音楽'],
    language: 'pt-BR',
    allowExternalDiscovery: false,
    moderationType: 'sortition',
    contentWarnings: ['spoilers'],
  }
  const { did, uri, cid } = await server.ok('create', alice, { name: 'cafe', ...fields })
  t.has(await reference.record(uri), { cid, value: fields })

  const changes = { displayName: 'Ωμέγα', rules: [], description: '' }
  const updated = await server.ok('update', alice, { community: did, ...changes })
  const record = await reference.record(uri)
  t.not(updated.cid, cid)
  t.has(record, { cid: updated.cid, value: { displayName: 'Ωμέγα', language: 'pt-BR' } })
  t.strictSame([record.value.rules, record.value.description], [[], undefined])
})

for (const [type, bytes] of Object.entries({ png: png(), jpeg, webp })) {
  t.test(`${type} images become blobs of the account`, async (t) => {
    const input = (field) => imageInput(field, bytes, `image/${type}`)
    const { did, uri, cid } = await server.ok('create', alice, { name: type, ...input('avatar') })
    const created = await reference.record(uri)
    t.equal(created.cid, cid)
    t.strictSame(await reference.blob(did, created.value.avatar), bytes)

    const changes = { community: did, avatarBlob: '', ...input('banner') }
    const updated = await server.ok('update', alice, changes)
    const { cid: stored, value } = await reference.record(uri)
    t.equal(stored, updated.cid)
    t.equal(value.avatar, undefined)
    t.strictSame(await reference.blob(did, value.banner), bytes)
  })
}

t.test('the largest images fit, and a replaced one leaves the PDS', async (t) => {
  const images = {
    ...imageInput('avatar', png(1, 1_000_000)),
    ...imageInput('banner', png(2, 2_000_000)),
  }
  const { did, uri, cid } = await server.ok('create', alice, { name: 'large', ...images })
  t.equal((await reference.record(uri)).cid, cid)

  await server.ok('update', alice, { community: did, ...imageInput('avatar', png(3)) })
  const { avatar, banner } = (await reference.record(uri)).value
  const { cids } = (await reference.api.sync.listBlobs({ did })).data
  t.strictSame(cids.sort(), [avatar.ref.$link, banner.ref.$link].sort())
})

t.test('a private community is hidden here, and public on the PDS', async (t) => {
  const { did, uri } = await server.ok('create', alice, { name: 'quiet', visibility: 'private' })
  t.equal(await server.outcome('get', alice, { community: did }), 'ok')
  t.equal(await server.outcome('get', undefined, { community: did }), 'NotFound')
  t.has(await reference.record(uri), { value: { visibility: 'private', createdBy: alice.did } })
})

t.test('a community made before PDS_URL was set keeps working', async (t) => {
  const earlier = await replica({ PDS_URL: '' })
  const { did: community } = await earlier.ok('create', alice, { name: 'elder' })
  const accounts = await reference.accounts()

  const updated = await server.ok('update', alice, { community, description: 'Still here' })
  t.equal(updated.did, 'did:web:c-elder.coves.test')
  await server.ok('subscribe', alice, { community })
  t.has(await server.ok('get', alice, { community }), {
    description: 'Still here',
    subscriberCount: 1,
  })
  t.equal(await server.outcome('create', alice, { name: 'elder' }), 'NameTaken')
  t.strictSame(await reference.accounts(), accounts)
})
