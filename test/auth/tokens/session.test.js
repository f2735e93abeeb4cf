import { STALENESS_TIMING } from '#src/auth/identity/caller-resolver.js'
import { checkTable, tally, times } from '../../helpers/auth.js'
import { build } from '../../helpers/build.js'
import { fakeClock, SECOND, shorten } from '../../helpers/clock.js'
import { encode, now } from '../../helpers/keys.js'
import { Site, status } from '../../helpers/loopback.js'
import { Pds } from '../../helpers/network.js'
import t from '../../helpers/tap.js'

const ASK = '/xrpc/com.atproto.server.getSession'

shorten(t, STALENESS_TIMING, { maxMs: 20 })

t.test('claims and header', async (t) => {
  const { server, alice, bob } = await build(t)
  await checkTable(t, server, (...change) => alice.session(...change), [
    ['an app password', 'ok', { scope: 'com.atproto.appPass' }],
    ['a privileged app password', 'ok', { scope: 'com.atproto.appPassPrivileged' }],
    ["Tranquil's", 'ok', { iss: alice.did }, { alg: 'ES256K' }],
    ['iss is a DID, and typ is not at+jwt', 'bad_algorithm', { iss: alice.did }, { typ: 'JWT' }],
    ['a clock 3 minutes fast', 'ok', { iat: now() + 180 }],
    ['a refresh scope', 'unknown_kind', { scope: 'com.atproto.refresh' }],
    ['a taken-down scope', 'unknown_kind', { scope: 'com.atproto.takendown' }],
    ['no sub', 'bad_claim', { sub: undefined }],
    ["a sub that the PDS says is someone else's", 'session_rejected', { sub: bob.did }],
    ['no exp', 'bad_claim', { exp: undefined }],
    ['expired', 'expired', { exp: now() - 5 }],
    ['alg none', 'bad_algorithm', {}, { alg: 'none' }],
    ['typ of a refresh token', 'bad_header', {}, { typ: 'refresh+jwt' }],
  ])
})

t.test('an unsigned or self-signed token dressed as a session token', async (t) => {
  const { server, alice } = await build(t)
  const token = alice.session()
  const [header, payload] = token.split('.')
  const claims = JSON.parse(Buffer.from(payload, 'base64url'))
  await checkTable(t, server, (forged = token) => forged, [
    [
      "self-signed, in Tranquil's shape",
      'session_rejected',
      alice.key.jwt({ typ: 'at+jwt' }, { ...claims, iss: alice.did }),
    ],
    ['no signature', 'bad_algorithm', `${header}.${payload}.`],
    ['another signature', 'session_rejected', `${header}.${payload}.${encode('forged')}`],
    ['self-signed', 'session_rejected', alice.key.jwt({ typ: 'at+jwt' }, claims)],
  ])
})

t.test("the token goes to sub's PDS and nowhere else", async (t) => {
  const { server, network, alice } = await build(t)
  const elsewhere = await new Site().start(t)
  const token = alice.session({ aud: `did:web:localhost%3A${elsewhere.port}` })
  t.strictSame(Object.keys(await server.ok('getSession', token)), ['did', 'kind', 'expiresAt'])
  t.equal(network.pds.requests[0].headers.authorization, `Bearer ${token}`)

  network.pds.override = (_request, response) =>
    void response.writeHead(307, { location: elsewhere.url }).end()
  t.equal(await server.outcome('getSession', alice.session()), 'pds_unreachable')
  t.equal(elsewhere.connections, 0)
  t.notMatch(JSON.stringify([network.plc.requests, server.logs]), token.split('.')[2])
})

t.test('a PDS cannot vouch for a DID that it does not host', async (t) => {
  const { server, network, alice } = await build(t)
  const mallory = network.user({ pds: await new Pds().start(t) })
  mallory.pds.routes.set(ASK, { did: alice.did })
  t.equal(
    await server.outcome('getSession', mallory.session({ sub: alice.did })),
    'session_rejected',
  )
  t.equal(await server.outcome('getSession', mallory.session()), 'session_rejected')
})

t.test(
  "the PDS's yes is asked for once, and lasts 60 s for a procedure and 5 minutes for a query",
  async (t) => {
    const endings = {
      'the session ends': ['session_rejected', (pds) => pds.sessions.clear()],
      'the account is deactivated': [
        'account_inactive',
        (pds, did) => pds.routes.set(ASK, { did, active: false }),
      ],
      'the PDS goes down': ['pds_unreachable', (pds) => pds.routes.set(ASK, status(503))],
    }
    const clock = fakeClock(t)
    const { server, network } = await build(t)
    for (const [name, [reason, end]] of Object.entries(endings)) {
      const user = network.user({ pds: await new Pds().start(t) })
      const token = user.session()
      t.strictSame(tally(await times(20, () => server.outcome('getSession', token))), { ok: 20 })
      t.equal(user.pds.count(ASK), 1)
      end(user.pds, user.did)
      clock.tick(60 * SECOND)
      t.equal(await server.outcome('getSession', token), 'ok', `${name}: a query`)
      t.equal(user.pds.count(ASK), 1)
      t.equal(await server.outcome('revoke', token), reason, `${name}: a procedure`)
      clock.tick(240 * SECOND)
      t.equal(await server.outcome('getSession', token), reason, `${name}: a later query`)
    }
  },
)

t.test('after a move, the old PDS is not shown a token for the new one', async (t) => {
  const { server, network, alice } = await build(t)
  await server.ok('getSession', alice.session())
  alice.pds = await new Pds().start(t)
  t.equal(await server.outcome('getSession', alice.session({ aud: 'did:web:new-pds.test' })), 'ok')
  t.equal(network.pds.count(ASK), 1)
})

t.test("forget has the PDS asked again about that DID's sessions only", async (t) => {
  const { server, network, app, alice, bob } = await build(t)
  const tokens = [alice.session(), bob.session()]
  for (const token of tokens) await server.ok('getSession', token)
  network.pds.sessions.clear()
  app.atprotoAuth.forget(alice.did)
  t.equal(await server.outcome('getSession', tokens[0]), 'session_rejected')
  t.equal(await server.outcome('getSession', tokens[1]), 'ok')
})
