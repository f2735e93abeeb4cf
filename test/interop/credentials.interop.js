import { once } from 'node:events'
import { readFileSync } from 'node:fs'
import { createServer } from 'node:http'
import t from 'tap'
import { build } from '../helpers/build.js'
import { fakeClock, SECOND } from '../helpers/clock.js'
import { eventually, freePort, Site } from '../helpers/loopback.js'
import { cli } from '../helpers/process.js'
import { startAppView } from './support/appview.js'
import { oauthLogin, officialLogin } from './support/oauth.js'
import { throughPds } from './support/proxied.js'
import { Reference } from './support/reference.js'

const reference = await new Reference().start(t)
const { server, run, env, did, serviceToken } = await startAppView(t, reference)

const direct = (tokenFor) => async (name, input) => server.ok(name, await tokenFor(name), input)

/** The reason that the log gives for a 401. */
async function refusalOf(name, token, input) {
  const { status, headers } = await server.call(name, token, input)
  if (status !== 401) return status
  const line = new RegExp(`"${headers['x-request-id']}".*"reason":"(\\w+)"`)
  return (await eventually(() => line.exec(run.stdout)))[1]
}

const ways = {
  'a createSession token': ['session', (user) => direct(() => user.token)],
  "an app password's token": [
    'session',
    async ({ agent, handle }) => {
      const { password } = (await agent.com.atproto.server.createAppPassword({ name: 'app' })).data
      const { data } = await reference.api.server.createSession({ identifier: handle, password })
      return direct(() => data.accessJwt)
    },
  ],
  'getServiceAuth tokens': ['service', (user) => direct((name) => serviceToken(user, name))],
  'getServiceAuth tokens whose aud has the fragment': [
    'service',
    (user) => direct((name) => serviceToken(user, name, `${did}#coves_appview`)),
  ],
  'a password session through atproto-proxy': ['service', (user) => throughPds(user.agent, did)],
  'an OAuth session through atproto-proxy': [
    'service',
    async (user, t) => {
      const { agent } = await oauthLogin(t, reference, user, 'atproto transition:generic')
      return throughPds(agent, did)
    },
  ],
}

for (const [way, [kind, connect]] of Object.entries(ways)) {
  t.test(`a user's journey with ${way}`, async (t) => {
    const user = await reference.signUp()
    const call = await connect(user, t)
    t.has(await call('getSession'), { did: user.did, kind })

    const { did: community } = await call('create', { name: user.handle.split('.')[0] })
    await call('update', { communityDid: community, description: 'Jeux vidéo' })
    const { uri, published } = await call('subscribe', { community })
    t.equal(published, kind === 'session')
    const viewer = { subscribed: true, subscriptionUri: uri }
    t.has(await call('get', { community }), {
      createdBy: user.did,
      description: 'Jeux vidéo',
      subscriberCount: 1,
      viewer,
    })
    t.has(await call('list', { subscribed: true }), {
      communities: { length: 1, 0: { did: community, viewer } },
    })

    t.strictSame(await call('unsubscribe', { community }), { success: true })
    t.strictSame((await call('get', { community })).viewer, { subscribed: false })
  })
}

t.test('a refresh token is refused', async (t) => {
  const { accessJwt, refreshJwt } = (await reference.signUp()).agent.session
  t.equal(await refusalOf('getSession', accessJwt), 200)
  t.equal(await refusalOf('getSession', refreshJwt), 'unknown_kind')
})

const closings = {
  deactivated: ({ agent }, isClosed) =>
    isClosed
      ? agent.com.atproto.server.deactivateAccount({})
      : agent.com.atproto.server.activateAccount(),
  'taken down': ({ did }, applied) =>
    reference.api.admin.updateSubjectStatus(
      { subject: { $type: 'com.atproto.admin.defs#repoRef', did }, takedown: { applied } },
      reference.asAdmin,
    ),
}

/** Starts a server in this process, so that a fake clock can age its caches. */
async function startInProcess(t) {
  const port = await freePort()
  const did = `did:web:localhost%3A${port}`
  const settings = {
    INSTANCE_DID: did,
    APPVIEW_PUBLIC_URL: `http://localhost:${port}`,
    PLC_DIRECTORY_URL: reference.plcUrl,
  }
  const { server, app } = await build(t, settings)
  // The DID had to name a port before the server chose one, so serve on that port too.
  const front = createServer((request, response) => app.routing(request, response))
  await once(front.listen(port, '127.0.0.1'), 'listening')
  t.teardown(() => front.close().closeAllConnections())
  return { server, did }
}

for (const [state, setClosed] of Object.entries(closings)) {
  t.test(`an account that is ${state} is refused, until it is back`, async (t) => {
    const { server, did } = await startInProcess(t)
    const user = await reference.signUp()
    const input = { name: user.handle.split('.')[0] }
    // The user's own agent would drop its session on a 401.
    const agent = reference.agent()
    agent.setHeader('authorization', `Bearer ${user.token}`)
    const proxied = throughPds(agent, did)
    await setClosed(user, true)
    const clock = fakeClock(t)
    const token = await serviceToken(user, 'create', did)
    t.equal(await server.outcome('create', token, input), 'account_inactive')
    await t.rejects(proxied('create', input), { error: 'AuthenticationRequired' })
    await t.rejects(proxied('getSession'), { error: 'AuthenticationRequired' })
    t.equal(await server.outcome('getSession', user.token), 'account_inactive')

    await setClosed(user, false)
    clock.tick(10 * SECOND + 1)
    t.equal(await server.outcome('getSession', user.token), 'ok')
    t.ok(await proxied('create', input))
  })
}

t.test("the PDS's proxy drops our 429's headers, and keeps the wait in its message", async (t) => {
  const limited = await startAppView(t, reference, { RATE_LIMIT_READS: '1' })
  const { token } = await reference.signUp()
  const headers = {
    authorization: `Bearer ${token}`,
    'atproto-proxy': `${limited.did}#coves_appview`,
  }
  const call = () => fetch(`${reference.url}/xrpc/social.coves.auth.getSession`, { headers })
  t.equal((await call()).status, 200)
  const answer = await call()
  t.match([answer.status, await answer.json()], [429, { message: /try again in \d+ s/ }])
  for (const name of ['retry-after', 'ratelimit-reset', 'x-request-id'])
    t.equal(answer.headers.get(name), null, name)
})

t.test('a service token serves one write, of one method, at one service', async (t) => {
  const user = await reference.signUp()
  const token = await serviceToken(user, 'create')
  const create = (token, name) => refusalOf('create', token, { name })
  t.equal(await create(token, 'once'), 200)
  t.equal(await create(token, 'twice'), 'replayed')
  t.equal(await create(await serviceToken(user, 'update'), 'twice'), 'wrong_method')
  const elsewhere = await serviceToken(user, 'create', 'did:web:other.coves.test')
  t.equal(await create(elsewhere, 'twice'), 'wrong_audience')
})

t.test("the PDS's OAuth token works only through the PDS", async (t) => {
  const user = await reference.signUp()
  const { agent, token } = await oauthLogin(t, reference, user, 'atproto transition:generic')
  t.has(await throughPds(agent, did)('getSession'), { did: user.did })

  const headers = { authorization: `DPoP ${token}` }
  t.equal((await server.call('getSession', undefined, {}, headers)).status, 401)
  t.equal(await refusalOf('getSession', token), 'symmetric_token')
  t.match(await cli(t, ['check-token', token], env), {
    code: 1,
    stdout: /FAIL {2}symmetric_token.*\n.*atproto-proxy/,
  })
})

t.test('the official client keeps its session after calling here directly', async (t) => {
  const user = await reference.signUp()
  const { session, sessions } = await officialLogin(
    t,
    reference,
    user,
    'atproto transition:generic',
  )
  const path = '/xrpc/social.coves.auth.getSession'
  const { server: serviceOnly } = await startAppView(t, reference, { AUTH_CREDENTIALS: 'service' })
  for (const { url } of [server, serviceOnly])
    t.equal((await session.fetchHandler(url + path)).status, 401)
  t.ok(sessions.has(user.did))
  const proxied = await session.fetchHandler(path, {
    headers: { 'atproto-proxy': `${did}#coves_appview` },
  })
  t.has(await proxied.json(), { did: user.did })

  const headers = { 'www-authenticate': 'DPoP error="invalid_token"' }
  const strict = await new Site().start(t)
  strict.override = (_request, response) => void response.writeHead(401, headers).end()
  await session.fetchHandler(strict.url + path)
  t.notOk(sessions.has(user.did), 'with invalid_token, it would be gone')
})

t.test('check-token judges real tokens, and does not use them up', async (t) => {
  const user = await reference.signUp()
  const token = await serviceToken(user, 'create')
  const check = (input) => cli(t, ['check-token'], env, { input })
  t.match(await check(user.token), { code: 0, stdout: `Accepted: ${user.did} (session)` })
  t.match(await check(token), { code: 0, stdout: `Accepted: ${user.did} (service)` })
  await server.ok('create', token, { name: 'checked' })
  t.match(await check(token), { code: 1, stdout: 'FAIL  replayed' })
})

t.test("our errors reach an app through the user's PDS", async (t) => {
  const call = throughPds((await reference.signUp()).agent, did)
  await call('create', { name: 'taken' })
  await t.rejects(call('create', { name: 'TAKEN' }), { error: 'NameTaken' })
  await t.rejects(call('get', { community: '!absent@coves.test' }), { error: 'NotFound' })
})

t.test('the example in docs/api/credentials.md runs', async (t) => {
  const user = await reference.signUp()
  const { handle } = await server.ok('create', user.token, { name: 'documented' })
  const page = readFileSync(new URL('../../docs/api/credentials.md', import.meta.url), 'utf8')
  const example = /```js\n(.+?)```/s
    .exec(page)[1]
    .replace('did:web:coves.example', did)
    .replace('!gaming@coves.example', handle)
  await new Function('agent', `return (async () => { ${example} })()`)(user.agent)
  t.has(await server.ok('get', user.token, { community: handle }), { viewer: { subscribed: true } })
})
