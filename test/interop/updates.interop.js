import t from 'tap'
import { imageInput, png } from '../helpers/images.js'
import { startHost } from './support/appview.js'
import { newCommunity } from './support/community.js'
import { answerLost, unreached } from './support/fault-proxy.js'
import { Reference } from './support/reference.js'

const reference = await new Reference().start(t)
const host = await startHost(t, reference)
const { server, alice, proxy, replica } = host
const other = await replica()

async function start() {
  const community = await newCommunity(host, reference)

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

const meddling = {
  deleted: (community) => community.deleteRecord(),
  spoiled: (community) => community.putRecord({ visibility: 7 }),
}
for (const [what, meddle] of Object.entries(meddling)) {
  t.test(`an update restores a record that was ${what} on the PDS`, async (t) => {
    const community = await start()
    await meddle(community)
    t.equal((await community.update({ displayName: 'Back' })).status, 200)
    await community.holds(t, { description: 'First', displayName: 'Back', createdBy: alice.did })
  })
}
