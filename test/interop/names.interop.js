import t from 'tap'
import { Credentials } from '#src/communities/pds/credentials.js'
import { startHost } from './support/appview.js'
import { answerLost, unreached } from './support/fault-proxy.js'
import { Reference } from './support/reference.js'

const reference = await new Reference().start(t)
const { server, alice, bob, proxy, app } = await startHost(t, reference)

const create = (user, name) => server.call('create', user, { name })
const reservations = (name) =>
  app.database.read.selectFrom('pds_accounts').selectAll().where('name_key', '=', name).execute()

async function refuses(t, name, status, message) {
  const accounts = await reference.accounts()
  t.match(await create(alice, name), { status, body: { message } })
  t.strictSame(await reference.accounts(), accounts, 'no account is made')
  t.strictSame(await reservations(name), [], 'the name is not held')
}

t.test('a name that is too long for a handle', async (t) => {
  t.equal((await create(alice, 'a'.repeat(16))).status, 200)
  for (const length of [17, 61]) await refuses(t, 'a'.repeat(length), 400, /name is too long/)
})

t.test('a refused name does not spoil a create that waits behind it', async (t) => {
  const names = ['c'.repeat(17), 'd'.repeat(17), 'patient']
  const answers = await Promise.all(names.map((name) => create(alice, name)))
  t.strictSame(
    answers.map(({ status }) => status),
    [400, 400, 200],
  )
})

t.test('a name that the PDS reserves', async (t) => {
  // The reference PDS reserves nothing that starts with "c-", so it is asked for one that it does.
  const asAdmin = (forward, { body }) =>
    forward({ body: JSON.stringify({ ...JSON.parse(body), handle: 'admin.coves.test' }) })
  await proxy.during('createAccount', asAdmin, () => refuses(t, 'admin', 409, /reserved/))
  t.equal((await create(bob, 'admin')).status, 200)
})

t.test("a name whose handle is somebody's account", async (t) => {
  const { agent } = await reference.signUp('c-person')
  await refuses(t, 'person', 409, /taken/)
  await agent.updateHandle({ handle: 'moved.coves.test' })
  t.equal((await create(bob, 'person')).status, 200)
})

t.test('a name whose handle is a deactivated account', async (t) => {
  const { agent } = await reference.signUp('c-dormant')
  await agent.com.atproto.server.deactivateAccount({})
  await refuses(t, 'dormant', 409, /taken/)
})

t.test("a name whose unfinished create's account has been closed", async (t) => {
  await proxy.during('putRecord', answerLost, () => create(alice, 'closed'))
  await reference.api.server.deactivateAccount({}, proxy.asCommunity)
  t.has(await create(alice, 'closed'), { status: 409, body: { error: 'NameTaken' } })
})

t.test('a refusal frees a name that an outage had left reserved', async (t) => {
  const name = 'b'.repeat(17)
  await proxy.during('createAccount', unreached, () => create(alice, name))
  t.equal((await reservations(name)).length, 1)
  await refuses(t, name, 400, /name is too long/)
})

t.test('after an hour, an abandoned name and its account pass to the next creator', async (t) => {
  await proxy.during('putRecord', answerLost, () => create(alice, 'abandoned'))
  const accounts = await reference.accounts()
  const reserved = (minutesAgo) =>
    app.database.write((db) =>
      db
        .updateTable('pds_accounts')
        .set({ reserved_at: Date.now() - minutesAgo * 60_000 })
        .where('name_key', '=', 'abandoned')
        .execute(),
    )

  await reserved(59)
  t.equal((await create(bob, 'abandoned')).status, 409)
  await reserved(61)
  const { uri, cid } = await server.ok('create', bob, { name: 'abandoned' })
  t.has(await reference.record(uri), { cid, value: { createdBy: bob.did } })
  t.strictSame(await reference.accounts(), accounts)
})

t.test('a failed attempt cannot drop the password of another in the same instant', async (t) => {
  const store = new Credentials(app.database, app.config.pds)
  const now = Date.now()
  t.capture(Date, 'now', () => now)
  const first = await store.reserve('twins', alice.did, 'first')
  const second = await store.reserve('twins', alice.did, 'second')
  await store.release(first)
  t.has(await store.find('twins'), { sealed_password: 'first' })
  await store.release(second)
  t.equal(await store.find('twins'), undefined)
})
