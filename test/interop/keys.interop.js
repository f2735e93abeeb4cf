import t from 'tap'
import { cli } from '../helpers/process.js'
import { newKey, startHost } from './support/appview.js'
import { newCommunity } from './support/community.js'
import { answerLost, unreached } from './support/fault-proxy.js'
import { Reference } from './support/reference.js'

const reference = await new Reference().start(t)
const edit = { description: 'Second' }

t.test('the key is changed while replicas renew sessions and create', async (t) => {
  const host = await startHost(t, reference)
  const { env, replica, proxy } = host
  const communities = [await newCommunity(host, reference), await newCommunity(host, reference)]
  const ENCRYPTION_KEY = newKey()
  const both = { ENCRYPTION_KEY, ENCRYPTION_KEY_PREVIOUS: `${newKey()},${env.ENCRYPTION_KEY}` }
  const server = await replica(both)

  await reference.skipHours(3)
  const held = proxy.hold('refreshSession', 'after')
  const renewing = communities[0].update(edit, server)
  const release = await held
  const [rotated, made] = await Promise.all([
    cli(t, ['rotate-key'], { ...env, ...both }),
    newCommunity({ ...host, server }, reference),
  ])
  t.match(rotated, { code: 0, stdout: 'of 2 accounts' })
  release()
  t.equal((await renewing).status, 200)

  const after = await replica({ ENCRYPTION_KEY })
  const calls = await proxy.trace(async () => {
    for (const { update } of [...communities, made])
      t.equal((await update(edit, after)).status, 200)
  })
  t.notMatch(calls.join(), 'createSession', 'no session was lost')
})

t.test('a session that a straggler sealed under the old key costs one sign-in', async (t) => {
  const host = await startHost(t, reference)
  const { env, replica, proxy } = host
  const { update } = await newCommunity(host, reference)
  await reference.skipHours(3)
  const held = proxy.hold('refreshSession', 'after')
  const renewing = update(edit)
  const release = await held
  const ENCRYPTION_KEY = newKey()
  await cli(t, ['rotate-key'], {
    ...env,
    ENCRYPTION_KEY,
    ENCRYPTION_KEY_PREVIOUS: env.ENCRYPTION_KEY,
  })
  release()
  await renewing
  const after = await replica({ ENCRYPTION_KEY })
  t.strictSame(await proxy.trace(() => update(edit, after)), ['createSession 200', 'putRecord 200'])
})

t.test('after the key is lost, the command that the refusal names gets all back', async (t) => {
  const host = await startHost(t, reference)
  const { server, alice, proxy, replica } = host
  const [kept, doomed] = [await newCommunity(host, reference), await newCommunity(host, reference)]
  const person = await reference.signUp('c-person')
  await proxy.during('createSession', unreached, () =>
    server.call('create', alice, { name: 'person' }),
  )
  await proxy.during('createAccount', unreached, () =>
    server.call('create', alice, { name: 'unmade' }),
  )

  const env = { ...host.env, ENCRYPTION_KEY: newKey() }
  const { code, stderr } = await cli(t, [], env)
  t.equal(code, 1)
  const args = /run: coves-appview (.+)/.exec(stderr)[1].split(' ')
  const run = (change) => cli(t, args, { ...env, ...change })
  t.match(await run({ PDS_ADMIN_PASSWORD: 'wrong' }), { code: 1, stderr: 'PDS_ADMIN_PASSWORD' })
  t.equal((await kept.update(edit)).status, 200, 'which changed nothing')
  t.has(await proxy.during('updateAccountPassword', answerLost, run), { code: 1 })
  t.match(await run(), { code: 0, stdout: 'Forgot the unfinished create of unmade' })

  const after = await replica(env)
  t.equal((await kept.update({ description: 'Third' }, after)).status, 200)
  t.has(await kept.record(), { description: 'Third' })
  t.equal((await doomed.remove(after)).status, 200)
  t.equal(await after.outcome('create', alice, { name: 'unmade' }), 'ok')
  const login = { identifier: person.handle, password: person.password }
  await t.resolves(reference.agent().login(login), "another person's account is left alone")
})
