import { imageInput, png } from '../../helpers/images.js'

let count = 0

/** A new community of Alice's with an avatar, and ways to reach its repository behind our back. */
export async function newCommunity({ server, alice, proxy }, reference, fields) {
  const name = `club-${++count}`
  const input = { name, description: 'First', ...imageInput('avatar', png(0)), ...fields }
  const { did, uri } = await server.ok('create', alice, input)
  const { asCommunity } = proxy
  const address = { repo: did, collection: 'social.coves.community.profile', rkey: 'self' }
  const { repo } = reference.api
  return {
    name,
    did,
    uri,
    asCommunity,
    update: (change, at = server, caller = alice) =>
      at.call('update', caller, { community: did, ...change }),
    remove: (at = server) => at.call('delete', alice, { community: did }),
    view: async () => (await server.call('get', alice, { community: did })).body,
    record: async () => (await reference.record(uri))?.value,
    blobs: async () => (await reference.api.sync.listBlobs({ did })).data.cids,
    putRecord: (record) => repo.putRecord({ ...address, record }, asCommunity),
    deleteRecord: () => repo.deleteRecord(address, asCommunity),
    async upload(bytes, encoding = 'image/png') {
      const { data } = await repo.uploadBlob(bytes, { encoding, ...asCommunity })
      return JSON.parse(JSON.stringify(data.blob))
    },
  }
}
