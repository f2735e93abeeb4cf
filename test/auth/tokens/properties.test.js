import fc from 'fast-check'
import { Holder } from '../../helpers/auth.js'
import { build } from '../../helpers/build.js'
import { GET_SESSION, nsidOf } from '../../helpers/client.js'
import { now } from '../../helpers/keys.js'
import { sized } from '../../helpers/size.js'
import t from '../../helpers/tap.js'

// Generated claims may name any host, so the server reaches only the two that the test runs.
let origins = []
const loopbackOnly = async (url, { headers } = {}) => {
  if (!origins.includes(new URL(url).origin)) return { status: 404, body: Buffer.alloc(0) }
  const response = await fetch(url, { headers })
  return { status: response.status, body: Buffer.from(await response.arrayBuffer()) }
}
const { server, network, alice } = await build(
  t,
  { RATE_LIMIT_READS: '0' },
  { fetch: loopbackOnly },
)
origins = [network.plc.url, network.pds.url]
const holder = await new Holder(server, alice).learnNonce()
const { did: community } = await server.ok('create', alice, { name: 'gaming' })

function property(name, ...parts) {
  t.test(name, (t) =>
    t.resolves(fc.assert(fc.asyncProperty(...parts), { seed: 9449, numRuns: sized(40, 300) })),
  )
}

const headerText = fc.string({
  unit: fc
    .integer({ min: 32, max: 255 })
    .filter((c) => c !== 127)
    .map(String.fromCharCode),
})
const value = fc.oneof(
  fc.jsonValue(),
  fc.string({ unit: 'binary' }),
  fc.constantFrom(undefined, '\0', '\ud800', 1e308, -1e308, 0.5, '__proto__', { toString: 0 }),
)
const fields = (...names) => fc.dictionary(fc.constantFrom(...names), value, { maxKeys: 2 })
const claims = fields('iss', 'sub', 'aud', 'exp', 'iat', 'nbf', 'jti', 'lxm', 'scope', 'cnf')
const header = fields('alg', 'typ', 'kid', 'crit', 'jwk')
const makers = [
  (...change) => alice.oauth(...change),
  (...change) => alice.service(GET_SESSION, ...change),
  (...change) => alice.session(...change),
]
const isAliceOrRefused = ({ status, body }) => status === 401 || body.did === alice.did

property(
  'any Authorization header is a 401',
  fc.constantFrom('', 'Bearer ', 'DPoP '),
  headerText,
  async (scheme, text) =>
    (await server.call('getSession', undefined, {}, { authorization: scheme + text })).status ===
    401,
)

property(
  'any signed claims and header are Alice or a 401',
  fc.constantFrom(...makers),
  claims,
  header,
  async (make, ...change) => isAliceOrRefused(await server.call('getSession', make(...change))),
)

property(
  'any signed proof is Alice or a 401',
  fields('jti', 'iat', 'exp', 'htm', 'htu', 'ath', 'nonce'),
  header,
  async (...change) => isAliceOrRefused(await holder.send(holder.proof(...change))),
)

property(
  'any DPoP header is a 401',
  headerText,
  async (text) => (await holder.send(text)).status === 401,
)

const ALPHABET = [...'ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_.', '', 'AA']
const edit = fc.tuple(fc.nat(), fc.constantFrom(...ALPHABET)).map(([at, text]) => (token) => {
  const index = at % token.length
  return token.slice(0, index) + (text === token[index] ? '' : text) + token.slice(index + 1)
})

property('no edit of a token passes', fc.constantFrom(...makers), edit, async (make, change) => {
  const token = make({ exp: now() + 600 })
  await server.ok('getSession', token)
  return (await server.call('getSession', change(token))).status === 401
})

property('no edit of a proof passes', edit, async (change) => {
  const proof = holder.proof()
  return (await holder.send(change(proof))).status === 401 && (await holder.outcome(proof)) === 'ok'
})

const procedure = fc.constantFrom('create', 'update', 'subscribe', 'unsubscribe')
const inputFields = fields(
  ...'name community communityDid displayName description visibility rules categories language'.split(
    ' ',
  ),
  ...'contentWarnings avatarBlob avatarMimeType createdByDid contentVisibility __proto__'.split(
    ' ',
  ),
)

property(
  'no body is a 500',
  procedure,
  inputFields,
  fc.nat(),
  async (name, input, n) =>
    (await server.call(name, alice, { name: `n${n}`, community, ...input })).status < 500,
)

property(
  'no bytes or content type are a 500',
  procedure,
  fc.uint8Array(),
  fc.option(headerText),
  async (name, body, type) => {
    const headers = {
      authorization: `Bearer ${alice.oauth()}`,
      'content-type': type ?? 'application/json',
    }
    const { status } = await server.send(`/xrpc/${nsidOf(name)}`, { method: 'POST', headers, body })
    return status === 400 || status === 415
  },
)

const params = fc.dictionary(
  fc.constantFrom(
    'q',
    'community',
    'cid',
    'cursor',
    'limit',
    'sort',
    'category',
    'language',
    'visibility',
  ),
  fc.oneof(fc.string({ unit: 'binary' }), fc.string(), fc.constant('\0')),
  { maxKeys: 2 },
)

property(
  'no query is a 500',
  fc.constantFrom('get', 'list', 'search', 'getImage'),
  params,
  async (name, input) =>
    (await server.call(name, alice, { q: 'g', community, ...input })).status < 500,
)
