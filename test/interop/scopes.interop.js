// Each scope in docs/api/scopes.md, by a whole OAuth login at the reference PDS.
import { createHash } from 'node:crypto'
import { readFileSync } from 'node:fs'
import { toBase32 } from '@atcute/multibase'
import { Secp256k1Keypair } from '@atproto/crypto'
import { encode } from '@ipld/dag-cbor'
import t from 'tap'
import { nsidOf, readLexicons } from '../helpers/client.js'
import { Key, now } from '../helpers/keys.js'
import { freePort, Site } from '../helpers/loopback.js'
import { startAppView } from './support/appview.js'
import { oauthLogin } from './support/oauth.js'
import { Reference } from './support/reference.js'

const PERMISSION_SET = 'social.coves.authCommunities'
const SUBSCRIPTION = 'social.coves.community.subscription'
const page = readFileSync(new URL('../../docs/api/scopes.md', import.meta.url), 'utf8')

// This setting replaces the DNS record. The DID is a did:web, so it is known before the PDS starts.
const authoritySite = await new Site().start(t)
const authority = `did:web:localhost%3A${authoritySite.port}`
const reference = await new Reference().start(t, { PDS_LEXICON_AUTHORITY_DID: authority })
await publishPermissionSet()

const port = await freePort()
const did = await registerService(`http://localhost:${port}`)
const { server } = await startAppView(t, reference, {
  PORT: String(port),
  APPVIEW_PUBLIC_URL: `http://localhost:${port}`,
  INSTANCE_DID: did,
})
const methods = (await server.send('/')).body.methods.map(({ id }) => id.split('.').at(-1))

/** Gives the authority an account on the PDS, as a migration would, and writes the set there. */
async function publishPermissionSet() {
  const key = new Key('ES256K')
  const handle = 'lexicons.coves.test'
  const publishKey = (publicKeyMultibase) =>
    authoritySite.routes.set('/.well-known/did.json', {
      '@context': ['https://www.w3.org/ns/did/v1'],
      id: authority,
      alsoKnownAs: [`at://${handle}`],
      verificationMethod: [
        { id: `${authority}#atproto`, type: 'Multikey', controller: authority, publicKeyMultibase },
      ],
      service: [
        { id: '#atproto_pds', type: 'AtprotoPersonalDataServer', serviceEndpoint: reference.url },
      ],
    })
  publishKey(key.multikey)
  const { data: host } = await reference.api.server.describeServer()
  const lxm = 'com.atproto.server.createAccount'
  const token = key.jwt({ typ: 'JWT' }, { iss: authority, aud: host.did, lxm, exp: now() + 60 })
  const invite = await reference.api.server.createInviteCode({ useCount: 1 }, reference.asAdmin)
  const agent = reference.agent()
  const account = { did: authority, handle, email: 'lexicons@coves.test', password: key.kid }
  await agent.createAccount(
    { ...account, inviteCode: invite.data.code },
    { headers: { authorization: `Bearer ${token}` } },
  )

  const { data } = await agent.com.atproto.identity.getRecommendedDidCredentials()
  publishKey(data.verificationMethods.atproto.slice('did:key:'.length))
  await agent.com.atproto.server.activateAccount()
  const collection = 'com.atproto.lexicon.schema'
  const record = { $type: collection, ...readLexicons().find(({ id }) => id === PERMISSION_SET) }
  await agent.com.atproto.repo.putRecord({
    repo: authority,
    collection,
    rkey: PERMISSION_SET,
    record,
  })
}

/** Creates a did:plc for a server on loopback. Its did:web would have a port, with which `include:` fails. */
async function registerService(endpoint) {
  const key = await Secp256k1Keypair.create()
  const operation = {
    type: 'plc_operation',
    rotationKeys: [key.did()],
    verificationMethods: {},
    alsoKnownAs: [],
    services: { coves_appview: { type: 'CovesAppView', endpoint } },
    prev: null,
  }
  operation.sig = Buffer.from(await key.sign(encode(operation))).toString('base64url')
  const digest = createHash('sha256').update(encode(operation)).digest()
  const did = `did:plc:${toBase32(digest).slice(0, 24)}`
  const response = await fetch(`${reference.plcUrl}/${did}`, {
    method: 'POST',
    headers: { 'content-type': 'application/json' },
    body: JSON.stringify(operation),
  })
  if (!response.ok) throw new Error(`the directory answered ${await response.text()}`)
  return did
}

/** Signs a new user in. `call` resolves to the status and body of a call through their PDS. */
async function signIn(t, scope, service = did) {
  const user = await reference.signUp()
  const { agent } = await oauthLogin(t, reference, user, `atproto ${scope}`.trim())
  async function call(name, { query, body }) {
    const path = `/xrpc/${nsidOf(name)}${query ? `?${new URLSearchParams(query)}` : ''}`
    const headers = { 'atproto-proxy': `${service}#coves_appview` }
    if (body) headers['content-type'] = 'application/json'
    const init = { method: body ? 'POST' : 'GET', headers, body: body && JSON.stringify(body) }
    const response = await agent.fetchHandler(path, init)
    return { status: response.status, text: await response.text() }
  }
  return { user, agent, call }
}

/** Tries every method's example, and then the deletion of a record. Returns what was allowed. */
async function listAllowed(t, scope) {
  const { user, agent, call } = await signIn(t, scope)
  const own = user.handle.split('.')[0]
  await server.ok('create', user.token, { name: `${own}-x` })
  const { paths } = JSON.parse(
    JSON.stringify((await server.send('/openapi.json')).body)
      .replaceAll('"gardening"', `"${own}"`)
      .replaceAll('"throwaway"', `"${own}-x"`),
  )
  const { uri } = await server.ok('subscribe', user.token, { community: `${own}-x` })

  const allowed = []
  for (const name of methods) {
    const { get, post } = paths[`/xrpc/${nsidOf(name)}`]
    const query = get?.parameters.filter((p) => p.example).map((p) => [p.name, p.example])
    const body = post?.requestBody.content['application/json'].example
    const { status, text } = await call(name, { query, body })
    if (status === 200) allowed.push(name)
    else t.match([status, text], [403, /ScopeMissingError/], `the PDS refuses ${name}`)
  }
  const record = { repo: user.did, collection: SUBSCRIPTION, rkey: uri.split('/').at(-1) }
  try {
    await agent.com.atproto.repo.deleteRecord(record)
    allowed.push('records')
  } catch (error) {
    if (error.status !== 403) throw error
  }
  return allowed
}

const MEANINGS = {
  'every method': methods,
  'the one method that it names': ['create'],
  'writing subscription records': ['records'],
}
const rows = [...page.matchAll(/^\| `(.+?)` +\| (.+?) +\|$/gm)]
t.equal(rows.length, 5, 'the table of scopes is found')

for (const [, scope, meaning] of rows) {
  t.test(`${scope} allows ${meaning}`, async (t) => {
    const phrases = Object.keys(MEANINGS).filter((phrase) => meaning.includes(phrase))
    const allowed = await listAllowed(t, scope.replace('did:web:coves.example', did))
    t.strictSame(
      allowed,
      phrases.flatMap((phrase) => MEANINGS[phrase]),
    )
  })
}

t.test('atproto alone allows nothing through a PDS', async (t) => {
  t.strictSame(await listAllowed(t, ''), [])
})

t.test('with the permission set, an app deletes the record that unsubscribe lists', async (t) => {
  const { user, agent, call } = await signIn(t, rows[0][1].replace('did:web:coves.example', did))
  const { did: community } = await server.ok('create', user.token, { name: 'leaving' })
  const { uri } = await server.ok('subscribe', user.token, { community })
  t.has(JSON.parse((await call('unsubscribe', { body: { community } })).text), { uris: [uri] })
  t.ok(await reference.record(uri))
  const record = { repo: user.did, collection: SUBSCRIPTION, rkey: uri.split('/').at(-1) }
  await agent.com.atproto.repo.deleteRecord(record)
  t.notOk(await reference.record(uri))
  const other = { ...record, collection: 'social.coves.community.profile' }
  await t.rejects(agent.com.atproto.repo.deleteRecord(other), { status: 403 })
})

t.test('a server on localhost takes rpc:, and not include:', async (t) => {
  const local = await startAppView(t, reference)
  const scope = /```text\n(.+localhost.+)\n/.exec(page)[1].replace('8081', local.env.PORT)
  const { call } = await signIn(t, scope, local.did)
  t.has(await call('getSession', {}), { status: 200 })
  const included = scope.replace('rpc:*', `include:${PERMISSION_SET}`)
  const outcome = signIn(t, included, local.did).then((session) => session.call('getSession', {}))
  t.has(await outcome, { status: 403 })
})
