import { build } from '../helpers/build.js'
import { Key, unverifiable } from '../helpers/keys.js'
import { Pds } from '../helpers/network.js'
import t from '../helpers/tap.js'

const credentials = {
  'a service token (ES256K)': (user) => user,
  'a service token (ES256)': (user) => Object.assign(user, { key: new Key('ES256') }),
  'a session token': (user) => user.session(),
}
for (const alg of ['ES256', 'ES256K', 'RS256']) {
  credentials[`an OAuth token (${alg})`] = (user) => {
    user.pds.keys = [new Key(alg)]
    return user.oauth()
  }
}

const { server, network } = await build(t)

for (const [index, [name, getCredential]] of Object.entries(credentials).entries()) {
  t.test(`the four routes with ${name}`, async (t) => {
    // Each user has a PDS of their own, whose signing keys the server has not cached yet.
    const alice = network.user({ pds: await new Pds().start(t) })
    const caller = getCredential(alice)

    const { did: community } = await server.ok('create', caller, { name: `gaming-${index}` })
    await server.ok('update', caller, { community, description: 'Games' })
    const { uri } = await server.ok('subscribe', caller, { community })
    t.has(await server.ok('get', caller, { community }), {
      createdBy: alice.did,
      description: 'Games',
      subscriberCount: 1,
      viewer: { subscribed: true, subscriptionUri: uri },
    })
    t.strictSame(await server.ok('unsubscribe', caller, { community }), { success: true })
    t.has(await server.ok('get', caller, { community }), { subscriberCount: 0 })
  })
}

t.test('the four routes refuse a call with no credential, before reading its body', async (t) => {
  for (const name of ['create', 'update', 'subscribe', 'unsubscribe']) {
    const path = `/xrpc/social.coves.community.${name}`
    const { status, body } = await server.send(path, { method: 'POST', body: '{not json' })
    t.equal(status, 401, name)
    t.strictSame(body, { error: 'AuthenticationRequired', message: 'Missing Authorization header' })
  }
})

t.test('parse-only mode takes what curl -d sends', async (t) => {
  const { server, network } = await build(t, { AUTH_SKIP_VERIFY: 'true' })
  const token = unverifiable({ iss: 'https://issuer.invalid', sub: 'did:plc:test' })
  const { status } = await server.send('/xrpc/social.coves.community.create', {
    method: 'POST',
    headers: {
      authorization: `Bearer ${token}`,
      'content-type': 'application/x-www-form-urlencoded',
    },
    body: '{"name":"Test","hostedByDid":"did:plc:test"}',
  })
  t.equal(status, 200)
  t.has(await server.ok('get', undefined, { community: '!test@coves.test' }), {
    createdBy: 'did:plc:test',
    hostedBy: network.audience,
  })
})
