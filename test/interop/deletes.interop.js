import t from 'tap'
import { imageInput, png } from '../helpers/images.js'
import { spawnServer } from '../helpers/process.js'
import { startHost } from './support/appview.js'
import { newCommunity } from './support/community.js'
import { answerLost, FAULTS } from './support/fault-proxy.js'
import { Reference } from './support/reference.js'

const reference = await new Reference().start(t)
const host = await startHost(t, reference)
const { server, alice, bob, proxy, app, env, replica } = host
const other = await replica()
const start = () => newCommunity(host, reference)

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

t.test('an update rebuilds the record in the middle of a delete', async (t) => {
  const community = await halfDeleted()
  t.equal((await community.update({ description: 'Back' }, other)).status, 200)
  t.equal((await community.finish()).status, 200)
  await isGone(t, community)
})

for (const [name, send] of Object.entries({ arrives: (forward) => forward(), answerLost })) {
  t.test(`a rebuilt record reaches the PDS after the delete: ${name}`, async (t) => {
    const community = await halfDeleted()
    const late = async (forward, { body }) => {
      if (JSON.parse(body).swapRecord !== null) return forward()
      t.equal((await community.finish()).status, 200)
      return send(forward)
    }
    const update = () => community.update({ description: 'Back' }, other)
    t.equal((await proxy.during('putRecord', late, update)).status, 404)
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
  t.equal(await editor.remove(community.did), false)
  await setStatus(community.did, { deactivated: { applied: false } })
  t.ok(await community.record())
  t.equal(await editor.remove(community.did), true)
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
