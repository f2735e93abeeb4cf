import t from 'tap'
import { sweepExpired } from '#src/database/auth-store/index.js'
import { Holder, tally, times } from '../../helpers/auth.js'
import { build, PUBLIC_URL } from '../../helpers/build.js'
import { GET_SESSION } from '../../helpers/client.js'
import { fakeClock, MINUTE } from '../../helpers/clock.js'
import { Key, now, respell, sha256 } from '../../helpers/keys.js'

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
    if (expected !== 'ok') t.match(answer.headers['www-authenticate'], /^DPoP error="/)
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
  await sweepExpired(app.database)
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
