// The tokens and documents of OAuth providers other than a PDS.
import { once } from 'node:events'
import { readdirSync, readFileSync } from 'node:fs'
import { createServer } from 'node:http'
import { gzipSync } from 'node:zlib'
import { IncludeScope } from '@atproto/oauth-scopes'
import { decodeJwt } from 'jose'
import * as oauth from 'oauth4webapi'
import Provider from 'oidc-provider'
import { checkTable, Holder } from '../../helpers/auth.js'
import { build, PUBLIC_URL } from '../../helpers/build.js'
import { nsidOf } from '../../helpers/client.js'
import { Key, now } from '../../helpers/keys.js'
import { status } from '../../helpers/loopback.js'
import { Pds } from '../../helpers/network.js'
import t from '../../helpers/tap.js'

const METADATA = '/.well-known/oauth-authorization-server'
const OPENID = '/.well-known/openid-configuration'
const UNTYPED = { typ: 'JWT' }
const { server, network, alice } = await build(t)

const challengeOf = ({ headers }) => headers['www-authenticate']

t.test('a token gets the scope that it was granted, and no more', async (t) => {
  const list = `rpc:${nsidOf('list')}?aud=${network.audience}%23coves_appview`
  for (const [claims, onList, onGetSession] of [
    [{}, 'ok', 'ok'],
    [{ client_id: 'app' }, 'insufficient_scope', 'insufficient_scope'],
    [{ client_id: 'app', scope: '' }, 'insufficient_scope', 'insufficient_scope'],
    [{ client_id: 'app', scp: [] }, 'insufficient_scope', 'insufficient_scope'],
    [{ scp: ['atproto'] }, 'insufficient_scope', 'ok'],
    [{ scp: 'atproto' }, 'insufficient_scope', 'ok'],
    [{ scp: ['atproto', list] }, 'ok', 'ok'],
    [{ scp: 'atproto transition:generic' }, 'ok', 'ok'],
    [{ scp: ['openid'] }, 'missing_atproto_scope', 'missing_atproto_scope'],
    [{ scp: [] }, 'missing_atproto_scope', 'missing_atproto_scope'],
    [{ scp: [1] }, 'bad_claim', 'bad_claim'],
    [{ scp: null }, 'bad_claim', 'bad_claim'],
    [{ scope: 'atproto', scp: ['atproto', list] }, 'insufficient_scope', 'ok'],
  ]) {
    const token = alice.oauth({ scope: undefined, ...claims })
    const outcomes = [
      await server.outcome('list', token),
      await server.outcome('getSession', token),
    ]
    t.strictSame(outcomes, [onList, onGetSession], JSON.stringify(claims))
  }
})

t.test("a 403's scope can be asked for as it is", async (t) => {
  for (const name of ['list', 'getSession']) {
    const answer = await server.call(name, alice.oauth({ scope: undefined, client_id: 'app' }))
    t.has(answer, { status: 403, body: { error: 'InsufficientScope' } })
    const [, scope] = / scope="(.+?)"/.exec(challengeOf(answer))
    t.equal(await server.outcome(name, alice.oauth({ scope, client_id: 'app' })), 'ok', scope)
  }
})

t.test('a JWT that the issuer signed for another use is no access token', async (t) => {
  const minimal = { aud: undefined, scope: undefined, jti: undefined, iat: undefined }
  const make = (claims, header) => alice.oauth({ ...minimal, ...claims }, { ...UNTYPED, ...header })
  await checkTable(t, server, make, [
    ['at_hash', 'not_access_token', { at_hash: 'x' }],
    ['c_hash', 'not_access_token', { c_hash: 'x' }],
    ['s_hash', 'not_access_token', { s_hash: 'x' }],
    ['nonce', 'not_access_token', { nonce: 'x' }],
    ['an empty nonce', 'not_access_token', { nonce: null }],
    ['nonce, and no typ', 'not_access_token', { nonce: 'x' }, { typ: undefined }],
    ['nonce in an at+jwt', 'ok', { nonce: 'x' }, { typ: 'at+jwt' }],
    ['a logout token', 'not_access_token', { events: {} }],
    ['a typed logout token', 'bad_header', {}, { typ: 'logout+jwt' }],
    ["Keycloak's ID token", 'not_access_token', { typ: 'ID' }],
    ["Keycloak's refresh token", 'not_access_token', { typ: 'Refresh' }],
    ["Keycloak's access token", 'ok', { typ: 'Bearer' }],
    ["Cognito's ID token", 'not_access_token', { token_use: 'id' }],
    ["Cognito's access token", 'ok', { token_use: 'access' }],
  ])
})

t.test('cnf is judged by jkt, unless it holds another binding', async (t) => {
  const key = new Key()
  for (const [members, expected] of [
    [{ 'kc-jkt-type': 'DPoP' }, 'ok'],
    [{ 'kc-jkt-type': 'DPoP', jkt: new Key().thumbprint }, 'dpop_wrong_key'],
    [{ 'kc-jkt-type': 'DPoP', jkt: undefined }, 'bad_claim'],
    [{ 'x5t#S256': 'x' }, 'bad_claim'],
    [{ jwk: key.jwk }, 'bad_claim'],
    [{ kid: 'x' }, 'bad_claim'],
  ]) {
    const claims = { cnf: { jkt: key.thumbprint, ...members } }
    const holder = await new Holder(server, alice, { key, claims }).learnNonce()
    t.equal(await holder.outcome(), expected, JSON.stringify(members))
    if (expected === 'ok')
      t.equal(await server.outcome('getSession', holder.token), 'dpop_required')
  }
})

t.test("where an issuer's keys are found", async (t) => {
  const redirect = (_request, response) =>
    void response.writeHead(302, { location: '/login' }).end()
  const gzipped = (document) => (_request, response) =>
    void response
      .writeHead(200, { 'content-encoding': 'gzip' })
      .end(gzipSync(JSON.stringify(document)))
  const full = ({ url }) => ({ issuer: url, jwks_uri: `${url}/jwks` })
  const keys = (pds, pad) => ({ ...pds.routes.get('/jwks')(), pad })
  for (const [name, expected, routesOf] of [
    ['metadata redirects', 'ok', (pds) => ({ [METADATA]: redirect, [OPENID]: full(pds) })],
    ['no jwks_uri', 'ok', (pds) => ({ [METADATA]: { issuer: pds.url }, [OPENID]: full(pds) })],
    ['both redirect', 'issuer_unreachable', () => ({ [METADATA]: redirect, [OPENID]: redirect })],
    ['neither has keys', 'empty_jwks', () => ({ [METADATA]: {}, [OPENID]: {} })],
    ['no keys, and a redirect', 'empty_jwks', () => ({ [METADATA]: {}, [OPENID]: redirect })],
    [
      'OpenID names another issuer',
      'issuer_invalid',
      (pds) => ({ [METADATA]: {}, [OPENID]: { ...full(pds), issuer: 'https://x.test' } }),
    ],
    ['gzip', 'ok', (pds) => ({ [METADATA]: gzipped(full(pds)), '/jwks': gzipped(keys(pds)) })],
    [
      'gzip of over 128 KiB',
      'issuer_invalid',
      (pds) => ({ '/jwks': gzipped(keys(pds, 'x'.repeat(131_072))) }),
    ],
  ]) {
    const pds = await new Pds().start(t)
    for (const [path, route] of Object.entries(routesOf(pds))) pds.routes.set(path, route)
    t.equal(await server.outcome('getSession', network.user({ pds }).oauth()), expected, name)
    t.equal(pds.count('/login'), 0)
  }
})

t.test('a trusted issuer', async (t) => {
  const [issuer, ...failing] = await Promise.all([1, 2, 3, 4].map(() => new Pds().start(t)))
  const AUTH_TRUSTED_ISSUERS = [issuer, ...failing].map(({ url }) => url).join()
  const { server, network } = await build(t, { AUTH_TRUSTED_ISSUERS })
  const tokenFrom = ({ url, keys }, user, claims) =>
    user.oauth({ iss: url, ...claims }, {}, keys[0])

  await t.test("may address a token to the caller's PDS, if that names it", async (t) => {
    const [named, other] = [network.user({ pds: await new Pds().start(t) }), network.user()]
    named.pds.routes.set('/.well-known/oauth-protected-resource', {
      authorization_servers: [issuer.url],
    })
    await checkTable(
      t,
      server,
      (user = named, aud = user.pds.url) => tokenFrom(issuer, user, { aud }),
      [
        ["the PDS's DID", 'ok', named, `did:web:127.0.0.1%3A${named.pds.port}`],
        ["someone else's PDS", 'wrong_audience', named, other.pds.url],
        ['a PDS that does not name it', 'wrong_audience', other],
      ],
    )
  })

  await t.test('is worth waiting for, and an untrusted issuer is not', async (t) => {
    const faults = [
      (pds) => pds.close(),
      (pds) => pds.routes.set(METADATA, status(500)),
      (pds) => pds.routes.set('/jwks', status(503)),
    ]
    for (const [i, fault] of faults.entries()) {
      const untrusted = await new Pds().start(t)
      for (const pds of [failing[i], untrusted]) await fault(pds)
      const answer = await server.call('getSession', tokenFrom(failing[i], network.user()))
      t.strictSame([answer.status, server.reasonOf(answer)], [503, 'issuer_unreachable'])
      t.match(answer.headers['retry-after'], /^\d+$/)
      t.equal((await server.call('getSession', tokenFrom(untrusted, network.user()))).status, 401)
    }
  })
})

t.test('a token that may be good at its PDS is not called invalid', async (t) => {
  const keyless = await new Pds().start(t)
  keyless.routes.set('/jwks', { keys: [] })
  const { server: serviceOnly } = await build(t, { AUTH_CREDENTIALS: 'service' }, { network })
  const cnf = { jkt: new Key().thumbprint }
  const send = (token, to = server) =>
    to.call('getSession', undefined, {}, { authorization: `DPoP ${token}` })
  for (const [name, answer, isInvalid] of [
    ['HS256', await send(alice.oauth({ cnf }, { alg: 'HS256' }))],
    [
      'no published keys',
      await send(network.user({ pds: keyless }).oauth({ cnf, scope: 'ref:x' })),
    ],
    ['no iss', await send(alice.oauth({ cnf: 'x', iss: undefined }))],
    ['opaque', await send('opaque')],
    ['expired', await send(alice.oauth({ cnf, exp: now() - 60 })), true],
    ['forged', await send(alice.oauth({ cnf }, { kid: network.pds.keys[0].kid }, new Key())), true],
  ]) {
    t.equal(answer.status, 401, name)
    t.match(challengeOf(answer), /^DPoP .*algs="/, name)
    t.equal(challengeOf(answer).includes('error='), isInvalid ?? false, name)
  }
  const kindOff = await send(alice.oauth({ cnf }), serviceOnly)
  t.strictSame([kindOff.status, challengeOf(kindOff)], [401, 'Bearer'], 'a kind that is off')
  const bearer = await server.call('getSession', alice.oauth({}, { alg: 'HS256' }))
  t.equal(
    challengeOf(bearer),
    `Bearer resource_metadata="${PUBLIC_URL}/.well-known/oauth-protected-resource"`,
  )
})

t.test('the permission set opens every method of the API', async (t) => {
  const folder = new URL('../../../lexicons/social/coves/', import.meta.url)
  const read = (path) => JSON.parse(readFileSync(new URL(path, folder)))
  const methods = ['auth', 'community']
    .flatMap((group) => readdirSync(new URL(group, folder)).map((name) => read(`${group}/${name}`)))
    .filter(({ defs }) => /query|procedure/.test(defs.main?.type))
  const { id, defs } = read('authCommunities.json')
  t.strictSame(defs.main.permissions[0].lxm, methods.map(({ id }) => id).sort())

  // As an issuer expands it.
  const include = IncludeScope.fromString(`include:${id}?aud=${network.audience}%23coves_appview`)
  const token = alice.oauth({ scope: ['atproto', ...include.toScopes(defs.main)].join(' ') })
  for (const { id } of methods.filter(({ id }) => id !== nsidOf('revoke')))
    t.notMatch(String((await server.call(id, token)).status), /40[13]/, id)
  t.equal(await server.outcome('revoke', token), 'ok')
})

t.test('oidc-provider', async (t) => {
  const listener = createServer().listen(0, '127.0.0.1')
  await once(listener, 'listening')
  t.teardown(() => listener.close().closeAllConnections())
  const issuer = new URL(`http://127.0.0.1:${listener.address().port}`)
  const { server, alice } = await build(t, { AUTH_TRUSTED_ISSUERS: issuer.origin })
  // The hardest case: the client is this service's own, so its ID tokens name us as `aud`.
  const client = { client_id: PUBLIC_URL }
  const redirect_uri = `${PUBLIC_URL}/callback`
  const provider = new Provider(issuer.origin, {
    clients: [{ ...client, redirect_uris: [redirect_uri], token_endpoint_auth_method: 'none' }],
    jwks: { keys: [new Key('RS256').privateKey.export({ format: 'jwk' })] },
    findAccount: (_context, sub) => ({ accountId: sub, claims: () => ({ sub }) }),
    features: {
      devInteractions: { enabled: false },
      resourceIndicators: {
        useGrantedResource: () => true,
        getResourceServerInfo: () => ({
          scope: 'atproto transition:generic',
          accessTokenFormat: 'jwt',
        }),
      },
    },
    ttl: { AccessToken: 600, IdToken: 600, Grant: 600 },
  })
  listener.on('request', provider.callback())
  const options = { [oauth.allowInsecureRequests]: true }
  const as = await oauth.processDiscoveryResponse(
    issuer,
    await oauth.discoveryRequest(issuer, options),
  )

  /** The tokens for a code that the user's consent to this scope has left. */
  async function tokensFor(granted) {
    const ids = { accountId: alice.did, clientId: client.client_id }
    const grant = new provider.Grant(ids)
    grant.addOIDCScope('openid')
    if (granted) grant.addResourceScope(PUBLIC_URL, granted)
    const code = await new provider.AuthorizationCode({
      ...{ ...ids, grantId: await grant.save(), redirectUri: redirect_uri, resource: PUBLIC_URL },
      ...{
        client: await provider.Client.find(client.client_id),
        scope: `openid ${granted}`,
        nonce: 'n',
      },
    }).save()
    const callback = oauth.validateAuthResponse(
      as,
      client,
      new URLSearchParams({ code, iss: as.issuer }),
    )
    const response = await oauth.authorizationCodeGrantRequest(
      as,
      client,
      oauth.None(),
      callback,
      redirect_uri,
      oauth.nopkce,
      options,
    )
    return response.json()
  }

  const { access_token: token, id_token: idToken } = await tokensFor('atproto transition:generic')
  t.equal(await server.outcome('list', token), 'ok')
  t.equal(decodeJwt(idToken).aud, PUBLIC_URL)
  t.equal(await server.outcome('list', idToken), 'not_access_token')

  const { access_token: empty } = await tokensFor('')
  t.has(decodeJwt(empty), { ...client, scope: undefined })
  t.equal(await server.outcome('list', empty), 'insufficient_scope')
})
