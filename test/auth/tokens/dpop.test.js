import { JoseKey } from '@atproto/jwk-jose'
import { createAuth } from 'coves-appview/auth/core'
import { calculateJwkThumbprint } from 'jose'
import * as oauth from 'oauth4webapi'
import { deleteExpiredAuthRows } from '#src/database/auth-store/index.js'
import { checkExplained, Holder, tally, times } from '../../helpers/auth.js'
import { build, PUBLIC_URL } from '../../helpers/build.js'
import { GET_SESSION } from '../../helpers/client.js'
import { fakeClock, MINUTE } from '../../helpers/clock.js'
import { Key, now, respell, sha256 } from '../../helpers/keys.js'
import { Network } from '../../helpers/network.js'
import t from '../../helpers/tap.js'

const PATH = `/xrpc/${GET_SESSION}`

async function start(t, options) {
  const built = await build(t)
  return { ...built, holder: await new Holder(built.server, built.alice, options).learnNonce() }
}

t.test('proofs of each algorithm', async (t) => {
  const { server, alice } = await build(t)
  for (const alg of ['ES256', 'ES256K', 'ES384', 'EdDSA', 'PS256']) {
    const holder = await new Holder(server, alice, { key: new Key(alg) }).learnNonce()
    t.equal(await holder.outcome(), 'ok', alg)
  }
})

t.test('the checks of RFC 9449 §4.3', async (t) => {
  fakeClock(t)
  const { server, alice, holder } = await start(t)
  const other = new Key()
  const privateJwk = holder.key.privateKey.export({ format: 'jwk' })
  for (const [name, expected, ...change] of [
    ['nothing changed', 'ok'],
    ['no jti', 'dpop_malformed', { jti: undefined }],
    ['no iat', 'dpop_malformed', { iat: undefined }],
    ['iat is text', 'dpop_malformed', { iat: String(now()) }],
    ['over 4 KiB', 'dpop_malformed', { pad: 'x'.repeat(3072) }],
    ['another typ', 'dpop_malformed', {}, { typ: 'JWT' }],
    ['crit', 'dpop_malformed', {}, { crit: ['x'] }],
    ['alg none', 'dpop_malformed', {}, { alg: 'none' }],
    ['alg HS256', 'dpop_malformed', {}, { alg: 'HS256' }],
    ['no jwk', 'dpop_malformed', {}, { jwk: undefined }],
    ['a private jwk', 'dpop_malformed', {}, { jwk: privateJwk }],
    ['a jwk with more members', 'ok', {}, { jwk: { kid: 'a', ...holder.key.jwk } }],
    ['another key', 'dpop_wrong_key', {}, {}, other],
    ['our jwk, signed by another key', 'dpop_bad_signature', {}, { jwk: holder.key.jwk }, other],
    ['no htm', 'dpop_wrong_request', { htm: undefined }],
    ['another htm', 'dpop_wrong_request', { htm: 'POST' }],
    ['no htu', 'dpop_wrong_request', { htu: undefined }],
    [
      'another path',
      'dpop_wrong_request',
      { htu: `${PUBLIC_URL}/xrpc/social.coves.community.get` },
    ],
    ["the socket's own address", 'dpop_wrong_request', { htu: server.url + PATH }],
    ['http', 'dpop_wrong_request', { htu: `http://api.coves.test${PATH}` }],
    ['a query and a fragment', 'ok', { htu: `${PUBLIC_URL}${PATH}?a=1#b` }],
    ['an unnormalised htu', 'ok', { htu: `HTTPS://API.coves.test:443/%78rpc/${GET_SESSION}` }],
    ['no ath', 'dpop_wrong_token', { ath: undefined }],
    ["another token's ath", 'dpop_wrong_token', { ath: sha256(alice.oauth()) }],
    ['3 minutes ahead', 'ok', { iat: now() + 180 }],
    ['further ahead', 'dpop_stale', { iat: now() + 181 }],
    ['3 minutes old', 'ok', { iat: now() - 180 }],
    ['older', 'dpop_stale', { iat: now() - 181 }],
    ['a slow clock, and exp', 'ok', { iat: now() - 95, exp: now() - 65 }],
    ['expired when it was made', 'dpop_stale', { exp: now() - 65 }],
    ['no nonce', 'dpop_nonce', { nonce: undefined }],
    ['a made-up nonce', 'dpop_nonce', { nonce: 'A'.repeat(22) }],
  ]) {
    const answer = await holder.send(holder.proof(...change))
    t.equal(server.reasonOf(answer), expected, name)
    t.equal(answer.headers['dpop-nonce'], holder.nonce, `${name}: has the nonce`)
    if (expected === 'ok') continue
    t.match(answer.headers['www-authenticate'], /^DPoP error="/)
    checkExplained(t, server, answer)
  }

  t.equal(await holder.outcome(''), 'dpop_malformed', 'no proof')
  t.equal(await holder.outcome([holder.proof(), holder.proof()]), 'dpop_malformed', 'two proofs')
  const bearer = { authorization: `Bearer ${holder.token}` }
  t.equal(await holder.outcome(holder.proof(), bearer), 'dpop_required', 'as Bearer')
})

t.test('no header can change what htu must be', async (t) => {
  const { server, alice } = await build(t, { TRUST_PROXY: 'true' })
  const holder = await new Holder(server, alice).learnNonce()
  const headers = {
    host: 'other.test',
    'x-forwarded-host': 'other.test',
    'x-forwarded-proto': 'https',
  }
  t.equal(await holder.outcome(holder.proof(), headers), 'ok')
  t.equal(
    await holder.outcome(holder.proof({ htu: `https://other.test${PATH}` }), headers),
    'dpop_wrong_request',
  )
})

t.test('a proof works once, in either spelling, to the last second of its window', async (t) => {
  const clock = fakeClock(t)
  const { app, holder } = await start(t)
  const claims = { jti: 'once', iat: now() + 180 }
  const proof = holder.proof(claims)
  t.strictSame(tally(await times(20, () => holder.outcome(proof))), { ok: 1, dpop_replayed: 19 })
  t.equal(await holder.outcome(respell(proof, 'ES256')), 'dpop_replayed')
  clock.tick(6 * MINUTE)
  await deleteExpiredAuthRows(app.database)
  await holder.learnNonce()
  t.equal(await holder.outcome(holder.proof(claims)), 'dpop_replayed')
})

t.test('a Bearer call with a stray proof gets no nonce', async (t) => {
  const { server, alice, holder } = await start(t)
  const { status, headers } = await server.call('getSession', alice, {}, { dpop: holder.proof() })
  t.strictSame([status, headers['dpop-nonce']], [200, undefined])
})

t.test("one client's jti cannot block another's", async (t) => {
  const { server, bob, holder } = await start(t)
  for (const client of [holder, await new Holder(server, bob).learnNonce()]) {
    t.equal(await client.outcome(client.proof({ jti: '1' })), 'ok')
  }
})

t.test('nonces rotate, last at least 2 minutes, and are gone after 4', async (t) => {
  const clock = fakeClock(t)
  const { holder } = await start(t)
  clock.tick(2 * MINUTE)
  const answer = await holder.send(holder.proof())
  t.equal(answer.status, 200)
  t.not(answer.headers['dpop-nonce'], holder.nonce)
  clock.tick(2 * MINUTE)
  t.match(
    (await holder.send(holder.proof())).headers['www-authenticate'],
    /^DPoP error="use_dpop_nonce"/,
  )
})

t.test('a nonce holds on the same database, and not on another', async (t) => {
  const { network, env, holder } = await start(t)
  holder.server = (await build(t, env, { network })).server
  t.equal(await holder.outcome(), 'ok')
  holder.server = (await build(t, {}, { network })).server
  t.equal(await holder.outcome(), 'dpop_nonce')
})

t.test('publicUrl may have a path, which a proxy may remove or keep', async (t) => {
  const network = await new Network().start(t)
  const guard = createAuth({
    did: network.audience,
    plcUrl: network.plc.url,
    publicUrl: 'https://app.test/api',
    allowPrivateNetwork: true,
    failureLimit: 0,
  })
  t.teardown(() => guard.close())
  const key = new Key()
  const token = network.user().oauth({ cnf: { jkt: key.thumbprint } })
  const verify = (url, dpop) =>
    guard.verify({ method: 'GET', url, headers: { authorization: `DPoP ${token}`, dpop } })
  const nonce = (await verify('/')).headers['dpop-nonce']
  for (const [called, received, expected] of [
    ['/api/me', '/me', 'ok'],
    ['/api/me', '/api/me', 'ok'],
    ['/api/api/me', '/api/me', 'ok'],
    ['/api', '/', 'ok'],
    ['/api/apiary', '/apiary', 'ok'],
    ['/apiary', '/apiary', 'dpop_wrong_request'],
    ['/me', '/me', 'dpop_wrong_request'],
    ['/other/me', '/me', 'dpop_wrong_request'],
  ]) {
    const proof = key.proof(token, { htm: 'GET', htu: `https://app.test${called}`, nonce })
    t.equal((await verify(received, proof)).reason ?? 'ok', expected, `${called} as ${received}`)
  }
})

// The package does not export the wrapper that its sessions fetch with.
const { dpopFetchWrapper } = await import(
  new URL('fetch-dpop.js', import.meta.resolve('@atproto/oauth-client'))
)

const CREATE = `${PUBLIC_URL}/xrpc/social.coves.community.create`

/** Stands in for a TLS proxy: clients name the public URL, and the server is reached by http. */
function proxyTo(server, statuses) {
  return async (...args) => {
    const request = new Request(...args)
    const { method, headers } = request
    const body = await request.text()
    const response = await fetch(request.url.replace(PUBLIC_URL, server.url), {
      method,
      headers,
      body,
    })
    statuses.push(response.status)
    return Object.defineProperty(response, 'url', { value: request.url })
  }
}

t.test('oauth4webapi learns the nonce from the challenge', async (t) => {
  const { server, alice } = await build(t)
  const DPoP = oauth.DPoP({}, await oauth.generateKeyPair('ES256'))
  const token = alice.oauth({ cnf: { jkt: await DPoP.calculateThumbprint() } })
  const statuses = []
  const options = { DPoP, [oauth.customFetch]: proxyTo(server, statuses) }
  const create = (name) =>
    oauth.protectedResourceRequest(
      token,
      'POST',
      new URL(CREATE),
      undefined,
      JSON.stringify({ name }),
      options,
    )

  // The library keeps the nonce, and leaves the second call to its user.
  await create('one').catch((error) =>
    oauth.isDPoPNonceError(error) ? create('one') : t.error(error),
  )
  await create('two')
  t.strictSame(statuses, [401, 200, 200])
})

for (const alg of ['ES256', 'ES256K']) {
  t.test(`@atproto/oauth-client retries by itself, with ${alg}`, async (t) => {
    const { server, alice } = await build(t)
    const key = await JoseKey.generate([alg])
    const token = alice.oauth({ cnf: { jkt: await calculateJwkThumbprint(key.bareJwk) } })
    const statuses = []
    const dpopFetch = dpopFetchWrapper({
      key,
      supportedAlgs: [alg],
      nonces: new Map(),
      isAuthServer: false,
      fetch: proxyTo(server, statuses),
    })
    for (const name of ['one', 'two']) {
      const headers = { authorization: `DPoP ${token}` }
      await dpopFetch(CREATE, { method: 'POST', headers, body: JSON.stringify({ name }) })
    }
    t.strictSame(statuses, [401, 200, 200])
  })
}
