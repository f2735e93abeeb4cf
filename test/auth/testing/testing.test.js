import { Key, startTestNetwork } from 'coves-appview/testing'
import { build, PUBLIC_URL } from '../../helpers/build.js'
import { GET_SESSION } from '../../helpers/client.js'
import { sized } from '../../helpers/size.js'
import t from '../../helpers/tap.js'

async function start(t) {
  const network = await startTestNetwork()
  t.teardown(() => network.close())
  return network
}

t.test('all three kinds of token pass with the address guard on', async (t) => {
  const network = await start(t)
  const { server, env } = await build(t, {
    PLC_DIRECTORY_URL: network.plcUrl,
    AUTH_ALLOW_PRIVATE_NETWORK: 'false',
  })
  const alice = network.user('alice')
  for (const [kind, token] of Object.entries({
    service: alice.serviceToken({ aud: env.INSTANCE_DID, lxm: GET_SESSION }),
    oauth: alice.oauthToken(),
    session: alice.sessionToken(),
  })) {
    t.has(await server.ok('getSession', token), { did: alice.did, kind })
  }
  t.equal(await server.outcome('getSession', alice.oauthToken({ exp: 1 })), 'expired')
})

t.test('strict mode takes a token that is bound to a key', async (t) => {
  const network = await start(t)
  const { server, env } = await build(t, { PLC_DIRECTORY_URL: network.plcUrl, AUTH_STRICT: 'true' })
  const [alice, key, path] = [network.user('alice'), new Key(), `/xrpc/${GET_SESSION}`]
  const token = alice.oauthToken({ aud: env.INSTANCE_DID, cnf: { jkt: key.thumbprint } })
  const send = (nonce) => {
    const dpop = key.proof(token, { htm: 'GET', htu: PUBLIC_URL + path, nonce })
    return server.send(path, { headers: { authorization: `DPoP ${token}`, dpop } })
  }
  const first = await send()
  t.equal(first.status, 401)
  t.equal((await send(first.headers['dpop-nonce'])).body.did, alice.did)
  t.equal(await server.outcome('getSession', alice.oauthToken()), 'strict_mode')
})

t.test('a name gives the same user in every network', async (t) => {
  const [one, other] = [await start(t), await start(t)]
  const identity = ({ did, key }) => [did, key.multikey]
  t.equal(one.user('alice'), one.user('alice'))
  t.strictSame(
    identity(one.user('alice')),
    ['did:plc:fpmansl7byak6gq7ymzi7j3d', 'zQ3shq8ztJgLXbFhQqwrFShiMRuHK6bwpAU2wT8MFXbthtqyW'],
    'and in every release',
  )
  t.strictSame(identity(other.user('alice')), identity(one.user('alice')))
  t.equal(new Set(['alice', 'bob'].flatMap((name) => identity(one.user(name)))).size, 4)
})

t.test("the PDS tells an account's status, among many", async (t) => {
  const network = await start(t)
  const user = Array.from({ length: sized(2000, 100_000) }, (_, n) => network.user(`u${n}`)).at(-1)
  const { did } = user
  const get = async (path) => (await fetch(network.plcUrl + path)).json()
  const status = () => get(`/xrpc/com.atproto.sync.getRepoStatus?did=${did}`)
  t.has(await get(`/${did}`), { id: did })
  t.strictSame(await get('/did%3Aplc%3Anobody'), { message: 'DID not registered: did:plc:nobody' })
  user.deactivate('takendown')
  t.strictSame(await status(), { did, active: false, status: 'takendown' })
  user.activate()
  t.strictSame(await status(), { did, active: true })
})

t.test('an override answers in any style, whatever its arrow returns', async (t) => {
  const { pds } = await start(t)
  const answer = async () => {
    const response = await fetch(pds.url).catch(() => undefined)
    return response ? `${response.status} ${await response.text()}` : 'dropped'
  }
  for (const [override, expected] of [
    [(_, res) => res.end(), '200 '],
    [(_, res) => res.writeHead(503).end('away'), '503 away'],
    [async (_, res) => res.end('later'), '200 later'],
    [(_, res) => setTimeout(() => res.end('slow'), 5), '200 slow'],
    [(_, res) => setImmediate(() => res.end('soon')), '200 soon'],
    [(_, res) => res.destroy(), 'dropped'],
    [(_, res) => res.socket.destroy(), 'dropped'],
    [(_, res) => res.end('first') && { second: true }, '200 first'],
    [(_, res) => res.end('first') && Promise.reject(new Error('second')), '200 first'],
    [(_, res) => res.writeHead(429) && { error: 'Slow' }, '429 {"error":"Slow"}'],
    [() => null, '200 null'],
    [() => Promise.reject(), '500 {"error":"InternalServerError","message":"undefined"}'],
    [undefined, '404 {}'],
  ]) {
    pds.override = override
    t.equal(await answer(), expected, String(override))
  }
})
