import t from 'tap'
import { startHost } from './support/appview.js'
import { newCommunity } from './support/community.js'
import { FAULTS } from './support/fault-proxy.js'
import { Reference } from './support/reference.js'

const reference = await new Reference().start(t)
const host = await startHost(t, reference)
const { server, alice, bob, proxy, app, replica } = host
const other = await replica()
const start = () => newCommunity(host, reference)
const transfer = ({ did }) => app.communities.editor.transfer(did, bob.did)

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

t.test('a record that names the old creator again does not hand it back', async (t) => {
  const community = await start()
  const old = await community.record()
  await transfer(community)
  await community.putRecord(old)
  t.equal((await community.update({ description: 'Second' }, server, bob)).status, 200)
  await isBobs(t, community)
})

t.test('a community whose account is closed changes hands here', async (t) => {
  const community = await start()
  await reference.api.server.deactivateAccount({}, community.asCommunity)
  t.equal(await transfer(community), false)
  t.has(await community.view(), { createdBy: bob.did })
})
