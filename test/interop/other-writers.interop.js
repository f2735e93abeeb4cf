import t from 'tap'
import { png } from '../helpers/images.js'
import { startHost } from './support/appview.js'
import { newCommunity } from './support/community.js'
import { Reference } from './support/reference.js'

const reference = await new Reference().start(t)
const host = await startHost(t, reference)
const start = (fields) => newCommunity(host, reference, fields)

/** Replaces the record with one of the Go AppView's shape. */
async function rewrite(community, fields) {
  const { $type, name, createdAt, createdBy, hostedBy } = await community.record()
  const record = { $type, name, createdAt, createdBy, hostedBy, owner: community.did, ...fields }
  await community.putRecord(record)
  return record
}

t.test("updates keep all of the Go AppView's record that they do not edit", async (t) => {
  const community = await start()
  const record = await rewrite(community, {
    visibility: 'unlisted',
    federation: { allowExternalDiscovery: false, peers: ['trails.test'] },
    displayName: '',
    description: 'd'.repeat(3000),
    rules: Array.from({ length: 12 }, (_, index) => `Rule ${index}`),
    language: 'English, mostly',
    subscriberCount: 900,
    banner: await community.upload(png(1)),
  })

  for (const edit of [{ categories: ['walks'] }, { moderationType: 'sortition' }]) {
    const { body } = await community.update(edit)
    Object.assign(record, edit, { allowExternalDiscovery: false })
    t.strictSame(await reference.record(body.uri), { uri: body.uri, cid: body.cid, value: record })
  }
  const view = await community.view()
  t.has(view, {
    displayName: community.name,
    description: 'd'.repeat(1000),
    visibility: 'unlisted',
    allowExternalDiscovery: false,
    subscriberCount: 0,
  })
  t.strictSame([view.rules.length, view.language, view.avatar], [10, undefined, undefined])
  const { pathname, search } = new URL(view.banner)
  t.strictSame((await host.server.send(pathname + search)).body, png(1))

  await community.update({ allowExternalDiscovery: true })
  t.has(await community.record(), {
    allowExternalDiscovery: true,
    federation: { allowExternalDiscovery: true, peers: ['trails.test'] },
  })
})

t.test('a record that leaves out who may see it does not make it public', async (t) => {
  const hidden = { visibility: 'private', allowExternalDiscovery: false }
  const community = await start(hidden)
  await rewrite(community, {})
  await community.update({ description: 'Second' })
  t.has(await community.view(), hidden)
  t.has(await community.record(), hidden)
})

t.test('an image that we cannot serve stays in the record, and out of the view', async (t) => {
  const community = await start()
  const { avatar } = await rewrite(community, {
    avatar: await community.upload(Buffer.from('no image')),
  })
  for (const description of ['Second', 'Third']) {
    t.equal((await community.update({ description })).status, 200)
    t.has(await community.record(), { avatar, description })
    t.equal((await community.view()).avatar, undefined)
  }
})

t.test('a record is rebuilt with the very blob that another writer added', async (t) => {
  const community = await start()
  const unclean = Buffer.concat([png(2), Buffer.from('a trailer that cleaning drops')])
  await rewrite(community, { avatar: await community.upload(unclean) })
  await community.update({ description: 'Second' })
  await community.deleteRecord()
  t.equal((await community.update({ description: 'Third' })).status, 200)
  t.strictSame(await reference.blob(community.did, (await community.record()).avatar), unclean)
})

t.test('an image that the PDS took down is named, and can be removed', async (t) => {
  const { did, update, record } = await start()
  const cid = (await record()).avatar.ref.$link
  const subject = { $type: 'com.atproto.admin.defs#repoBlobRef', did, cid }
  const takedown = { applied: true }
  await reference.api.admin.updateSubjectStatus({ subject, takedown }, reference.asAdmin)
  t.match(await update({ description: 'Second' }), { status: 400, body: { message: /avatarBlob/ } })
  t.equal((await update({ description: 'Second', avatarBlob: '' })).status, 200)
})
