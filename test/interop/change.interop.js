// `update`, transfers and `delete` on the reference PDS, among faults, races and other writers.
import t from 'tap'
import { imageInput, png } from '../helpers/images.js'
import { spawnServer } from '../helpers/process.js'
import { startHost } from './support/appview.js'
import { newCommunity } from './support/community.js'
import { answerLost, FAULTS, unreached } from './support/fault-proxy.js'
import { Reference } from './support/reference.js'

const reference = await new Reference().start(t)
const host = await startHost(t, reference)
const { server, alice, bob, proxy, app, env, replica } = host
const other = await replica()

async function start(initial) {
  const community = await newCommunity(host, reference, initial)

  /** The PDS and this server both show these fields and this avatar. */
  async function holds(t, fields, avatar = png(0)) {
    const [view, record] = [await community.view(), await community.record()]
    t.has(view, fields, 'here')
    t.has(record, fields, 'on the PDS')
    const { pathname, search } = new URL(view.avatar)
    t.strictSame((await server.send(pathname + search)).body, avatar)
    t.strictSame(await reference.blob(community.did, record.avatar), avatar)
  }
  return { ...community, holds }
}

t.test('an update that never reaches the PDS changes nothing', async (t) => {
  const { update, holds } = await start()
  const fields = { description: 'Lost', ...imageInput('avatar', png(1)) }
  for (const step of ['uploadBlob', 'putRecord']) {
    t.equal((await proxy.during(step, unreached, () => update(fields))).status, 502)
  }
  await holds(t, { description: 'First' })
})

t.test('an update whose answer was lost can be repeated', async (t) => {
  const { update, holds } = await start()
  const fields = { description: 'Again', ...imageInput('avatar', png(1)) }
  t.equal((await proxy.during('putRecord', answerLost, () => update(fields))).status, 502)
  t.equal((await update(fields)).status, 200)
  await holds(t, { description: 'Again' }, png(1))
})

t.test('an update whose answer was lost holds together with the next', async (t) => {
  const { uri, update, holds } = await start()
  const lost = { description: 'Unseen', ...imageInput('avatar', png(1)) }
  t.equal((await proxy.during('putRecord', answerLost, () => update(lost))).status, 502)
  const { body } = await update({ displayName: 'Next' })
  t.equal((await reference.record(uri)).cid, body.cid)
  await holds(t, { description: 'Unseen', displayName: 'Next' }, png(1))
})

for (const [where, servers] of Object.entries({
  'one server': [server],
  'two servers': [server, other],
})) {
  t.test(`concurrent updates of different fields all hold, on ${where}`, async (t) => {
    const { update, holds } = await start()
    const fields = {
      displayName: 'Busy',
      description: 'Raced',
      visibility: 'unlisted',
      rules: ['Be kind'],
      categories: ['games'],
      language: 'fr',
      allowExternalDiscovery: false,
      moderationType: 'sortition',
      contentWarnings: ['spoilers'],
    }
    const edits = Object.entries(fields).map(([field, value]) => ({ [field]: value }))
    edits.unshift(imageInput('avatar', png(1)))
    const answers = await Promise.all(
      edits.map((edit, i) => update(edit, servers[i % servers.length])),
    )
    t.strictSame(new Set(answers.map(({ status }) => status)), new Set([200]))
    await holds(t, fields, png(1))
  })
}

t.test('an update outlasts a burst of them on another server', async (t) => {
  const { update, holds } = await start()
  const burst = Array.from({ length: 40 }, (_, i) => update({ displayName: `Take ${i}` }, other))
  await Promise.race(burst)
  t.equal((await update({ description: 'Patient' })).status, 200)
  await Promise.all(burst)
  await holds(t, { description: 'Patient' })
})

t.test('an update that undoes one still in flight leaves both copies alike', async (t) => {
  const { did, uri, update } = await start()
  const held = proxy.hold('putRecord', 'after')
  const slow = update({ description: 'Second' })
  const release = await held
  t.equal((await update({ description: 'First' }, other)).status, 200)
  release()
  t.equal((await slow).status, 200)
  const { description } = await server.ok('get', alice, { community: did })
  t.equal((await reference.record(uri)).value.description, description)
})

t.test('an image that is replaced while an update fetches it does not fail it', async (t) => {
  const { update, holds } = await start()
  await proxy.during('putRecord', answerLost, () => update(imageInput('avatar', png(1))))
  const held = proxy.hold('getBlob', 'before')
  const slow = update({ description: 'Slow' })
  const release = await held
  await update(imageInput('avatar', png(2)), other)
  release()
  t.equal((await slow).status, 200)
  await holds(t, { description: 'Slow' }, png(2))
})

t.test('an update restores a record that was spoiled on the PDS', async (t) => {
  const community = await start()
  await community.putRecord({ visibility: 7 })
  t.equal((await community.update({ displayName: 'Back' })).status, 200)
  await community.holds(t, { description: 'First', displayName: 'Back', createdBy: alice.did })
})

t.test('an update does not bring back a record that was deleted on the PDS', async (t) => {
  const { deleteRecord, update, record, remove } = await start()
  await deleteRecord()
  t.match(await update({ displayName: 'Back' }), {
    status: 404,
    body: { message: /deleted on its PDS/ },
  })
  t.equal(await record(), undefined)
  t.equal((await remove()).status, 200)
})

// Records that another program wrote

/** Replaces the record with one of the Go AppView's shape. */
async function rewrite(community, fields) {
  const { $type, name, createdAt, createdBy, hostedBy } = await community.record()
  const record = { $type, name, createdAt, createdBy, hostedBy, owner: community.did, ...fields }
  await community.putRecord(record)
  return record
}

t.test(
  "updates keep all of the Go AppView's record that they do not edit, but for a bad language",
  async (t) => {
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
      delete record.language
      t.strictSame(await reference.record(body.uri), {
        uri: body.uri,
        cid: body.cid,
        value: record,
      })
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
  },
)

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
  await community.putRecord({ spoiled: true })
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

// Transfers

const transfer = ({ did }) => app.communities.editor.transferCommunityOwnership(did, bob.did)

async function isBobs(t, { view, record, update }) {
  t.has(await view(), { createdBy: bob.did }, 'here')
  t.has(await record(), { createdBy: bob.did }, 'on the PDS')
  t.equal((await update({ displayName: 'Mine' }, server, alice)).status, 403)
  t.equal((await update({ displayName: 'Mine' }, server, bob)).status, 200)
}

t.test('a transfer changes the record, and can be run twice', async (t) => {
  const community = await start()
  const before = await community.record()
  t.strictSame([await transfer(community), await transfer(community)], [true, true])
  t.strictSame(await community.record(), { ...before, createdBy: bob.did })
  await isBobs(t, community)
})

for (const [name, fault] of Object.entries(FAULTS)) {
  t.test(`a transfer that ${name} holds here, and is finished by running it again`, async (t) => {
    const community = await start()
    await t.rejects(
      proxy.during('putRecord', fault, () => transfer(community)),
      { status: 502 },
    )
    t.equal((await community.update({ description: 'Still mine' })).status, 403)
    await transfer(community)
    await isBobs(t, community)
  })
}

for (const step of ['putRecord before', 'putRecord after', 'getRecord before', 'getRecord after']) {
  t.test(`the old creator's update in flight does not undo it: ${step}`, async (t) => {
    const community = await start()
    await community.putRecord({ ...(await community.record()), missed: true })
    const held = proxy.hold(...step.split(' '))
    const slow = community.update({ description: 'Late' }, other)
    const release = await held
    await transfer(community)
    release()
    t.equal((await slow).status, 403)
    t.has(await community.record(), { description: 'First' })
    await isBobs(t, community)
  })
}

t.test("the new creator's update finishes a transfer that did not reach the PDS", async (t) => {
  const community = await start()
  await t.rejects(proxy.during('putRecord', unreached, () => transfer(community)))
  t.equal((await community.update({ description: 'Second' }, server, bob)).status, 200)
  await isBobs(t, community)
})

t.test('a PDS that is restored from an older backup does not hand it back', async (t) => {
  const community = await start()
  const old = await community.record()
  const { data: oldCommit } = await reference.api.sync.getLatestCommit({ did: community.did })
  await transfer(community)
  await community.update({ visibility: 'unlisted', description: '' }, server, bob)
  await community.putRecord(old)
  const restored = () => ({ status: 200, body: JSON.stringify(oldCommit) })
  const update = () => community.update({ rules: ['New'] }, server, bob)
  t.equal((await proxy.during('getLatestCommit', restored, update)).status, 200)
  const { visibility, description, rules } = await community.record()
  t.strictSame([visibility, description, rules], ['unlisted', undefined, ['New']])
  await isBobs(t, community)
})

t.test('a community whose account is closed changes hands here', async (t) => {
  const community = await start()
  await reference.api.server.deactivateAccount({}, community.asCommunity)
  t.equal(await transfer(community), false)
  t.has(await community.view(), { createdBy: bob.did })
})

// Deletes

async function isGone(t, { view, record, blobs }) {
  t.has(await view(), { error: 'NotFound' })
  t.equal(await record(), undefined, 'the PDS has no record')
  t.strictSame(await blobs(), [], 'and no image')
}

t.test('a delete reaches the PDS, and nobody inherits the name or the account', async (t) => {
  const community = await start()
  t.has(await community.remove(), { status: 200, body: { success: true } })
  await isGone(t, community)
  await app.database.write((db) => db.updateTable('pds_accounts').set({ reserved_at: 0 }).execute())
  const calls = await proxy.trace(async () => {
    t.equal((await community.remove()).status, 404)
    for (const user of [alice, bob]) {
      t.equal(await server.outcome('create', user, { name: community.name }), 'NameTaken')
    }
  })
  t.strictSame(calls, [])
})

for (const [name, fault] of Object.entries(FAULTS)) {
  t.test(`a delete that ${name} can be repeated`, async (t) => {
    const community = await start()
    t.equal((await proxy.during('deleteRecord', fault, community.remove)).status, 502)
    t.has(await community.view(), { description: 'First' })
    t.equal((await community.remove()).status, 200)
    await isGone(t, community)
  })
}

t.test('a delete can be repeated after kill -9', async (t) => {
  const [community, doomed] = [await start(), await spawnServer(t, env)]
  const held = proxy.hold('deleteRecord', 'after')
  const cutOff = t.rejects(community.remove(doomed.server))
  await held
  await doomed.stop('SIGKILL')
  await cutOff
  t.equal((await community.remove()).status, 200)
  await isGone(t, community)
})

for (const when of ['before', 'after']) {
  t.test(`a delete overtakes an update, ${when} its write`, async (t) => {
    const community = await start()
    const held = proxy.hold('putRecord', when)
    const slow = community.update(imageInput('banner', png(1)), other)
    const release = await held
    t.equal((await community.remove()).status, 200)
    release()
    t.equal((await slow).status, 404)
    await isGone(t, community)
  })
}

/** Starts a delete, and stops it between the PDS and the database. */
async function halfDeleted() {
  const community = await start()
  const held = proxy.hold('deleteRecord', 'after')
  const deleting = community.remove()
  const release = await held
  const finish = () => {
    release()
    return deleting
  }
  return { ...community, finish }
}

t.test('an update does not rebuild the record in the middle of a delete', async (t) => {
  const community = await halfDeleted()
  t.equal((await community.update({ description: 'Back' }, other)).status, 404)
  t.equal((await community.finish()).status, 200)
  await isGone(t, community)
})

for (const [name, send] of Object.entries({ arrives: (forward) => forward(), answerLost })) {
  t.test(`a rebased record reaches the PDS after the delete: ${name}`, async (t) => {
    const community = await start()
    const { cid } = (await community.putRecord({ ...(await community.record()), missed: true }))
      .data
    const late = async (forward, { body }) => {
      if (JSON.parse(body).swapRecord !== cid) return forward()
      t.equal((await community.remove()).status, 200)
      return send(forward)
    }
    const update = () => community.update({ description: 'Back' }, other)
    t.equal((await proxy.during('putRecord', late, update)).status, name === 'arrives' ? 404 : 502)
    await isGone(t, community)
  })
}

t.test('a slow create does not bring back a community made and deleted meanwhile', async (t) => {
  const held = proxy.hold('putRecord', 'before')
  const slow = other.outcome('create', alice, { name: 'brief' })
  const release = await held
  const { did: community, uri } = await server.ok('create', alice, { name: 'brief' })
  await server.ok('delete', alice, { community })
  release()
  t.equal(await slow, 'NameTaken')
  t.equal(await reference.record(uri), undefined)
})

const { admin } = reference.api
const setStatus = (did, status) =>
  admin.updateSubjectStatus(
    { subject: { $type: 'com.atproto.admin.defs#repoRef', did }, ...status },
    reference.asAdmin,
  )
const CLOSINGS = {
  deactivated: (did) => setStatus(did, { deactivated: { applied: true } }),
  'taken down': (did) => setStatus(did, { takedown: { applied: true } }),
  deleted: (did) => admin.deleteAccount({ did }, reference.asAdmin),
}

t.test("the operator's delete reaches the record once the account is open again", async (t) => {
  const [community, { editor }] = [await start(), app.communities]
  await CLOSINGS.deactivated(community.did)
  t.equal(await editor.deleteCommunityAsOperator(community.did), false)
  await setStatus(community.did, { deactivated: { applied: false } })
  t.ok(await community.record())
  t.equal(await editor.deleteCommunityAsOperator(community.did), true)
  await isGone(t, community)
})

for (const [state, close] of Object.entries(CLOSINGS)) {
  t.test(`the creator is told of an account that is ${state}, and can delete`, async (t) => {
    const { did, update, remove, view } = await start()
    await close(did)
    const closed = { status: 409, body: { error: 'AccountClosed', message: state } }
    t.match(await update({ description: 'Second' }), closed)
    t.match(await update(imageInput('avatar', png(1))), closed, 'with an image')
    await reference.skipHours(3)
    t.match(await update({ description: 'Second' }), closed, 'with an expired session')
    t.equal((await remove()).status, 200)
    t.has(await view(), { error: 'NotFound' })
  })
}
