import { manifest } from '#src/manifest.js'
import { build, PUBLIC_URL } from '../helpers/build.js'
import t from '../helpers/tap.js'

const { server, network, alice } = await build(t)
const service = [{ id: '#coves_appview', type: 'CovesAppView', serviceEndpoint: PUBLIC_URL }]

t.test('/ says what the service is and lists its methods', async (t) => {
  const { body } = await server.send('/')
  t.has(body, { name: 'coves-appview', did: network.audience })
  t.equal(body.methods.length, 11)
  t.has(body.methods[0], { id: 'social.coves.community.create', verb: 'POST', auth: 'required' })
})

t.test('health ignores credentials', async (t) => {
  for (const path of ['/health', '/xrpc/_health']) {
    const { status, body } = await server.send(path, { headers: { authorization: 'Bearer bad' } })
    t.strictSame([status, body], [200, { version: manifest.version }])
  }
})

t.test("the Host header picks the service's DID document or a community's", async (t) => {
  const { did, handle } = await server.ok('create', alice, { name: 'gaming' })
  await server.ok('create', alice, { name: 'secret', visibility: 'private' })
  const at = (host, file = 'did.json') => server.send(`/.well-known/${file}`, { headers: { host } })

  const alsoKnownAs = [network.audience.replace('did:web:', 'at://')]
  t.has((await at('api.coves.test')).body, { id: network.audience, alsoKnownAs, service })
  t.has((await at('C-Gaming.coves.test:443')).body, { id: did, alsoKnownAs: [`at://${handle}`] })
  t.equal((await at(handle, 'atproto-did')).body.toString(), did)
  for (const host of ['c-missing.coves.test', 'c-secret.coves.test']) {
    t.equal((await at(host)).status, 404)
    t.equal((await at(host, 'atproto-did')).status, 404)
  }
})

t.test('protected-resource metadata', async (t) => {
  const { body } = await server.send('/.well-known/oauth-protected-resource')
  t.has(body, {
    resource: PUBLIC_URL,
    bearer_methods_supported: ['header'],
    dpop_bound_access_tokens_required: false,
  })
  t.has(body.dpop_signing_alg_values_supported, ['ES256', 'ES256K'])
})
