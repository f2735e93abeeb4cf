import { setTimeout as sleep } from 'node:timers/promises'
import t from 'tap'
import { LOOKUP_TIMING } from '#src/lib/cache/lookup-deadline.js'
import { FETCH_TIMING } from '#src/lib/http/fetch.js'
import { tally, times } from '../../helpers/auth.js'
import { build } from '../../helpers/build.js'
import { GET_SESSION } from '../../helpers/client.js'
import { shorten } from '../../helpers/clock.js'
import { CHECKOUT, run } from '../../helpers/install.js'
import { eventually, hang } from '../../helpers/loopback.js'
import { Pds, User } from '../../helpers/network.js'
import { sized } from '../../helpers/size.js'

t.test('by default, a token that names loopback causes no connection', async (t) => {
  const { server, network, alice } = await build(t, { AUTH_ALLOW_PRIVATE_NETWORK: '' })
  const { port } = network.pds
  for (const host of [
    '127.0.0.1',
    'localhost',
    'LOCALHOST.',
    '2130706433',
    '0x7f.1',
    '[::ffff:127.0.0.1]',
  ]) {
    for (const iss of [`http://${host}:${port}`, `https://${host}:${port}`]) {
      t.equal(await server.outcome('getSession', alice.oauth({ iss })), 'address_forbidden', iss)
    }
  }
  const web = new User(network, { did: `did:web:localhost%3A${port}` })
  t.equal(await server.outcome('getSession', web), 'address_forbidden')
  t.equal(await server.outcome('getSession', alice.session()), 'address_forbidden')
  t.equal(network.pds.connections, 0)
  t.equal(await server.outcome('getSession', alice), 'ok', "the operator's directory is reached")
})

t.test(
  'a hung issuer delays only its own users, and fills only its own share of fetches',
  async (t) => {
    const { server, network, alice } = await build(t)
    const pds = await new Pds().start(t)
    const hung = []
    pds.override = (_request, response) => hang(hung.push(response))
    const stuck = network.user({ pds })
    const call = async (token) =>
      (
        await fetch(`${server.url}/xrpc/${GET_SESSION}`, {
          headers: { authorization: `Bearer ${token}` },
        })
      ).status

    const waiting = times(128, (i) => call(stuck.oauth({ iss: `${pds.url}/${i}` })))
    await eventually(() => pds.requests.length === 128)
    const quick = Promise.all([
      server.outcome('getSession', alice.oauth()),
      server.outcome('getSession', stuck.oauth()),
    ])
    t.strictSame(await Promise.race([quick, waiting]), ['ok', 'overloaded'])
    for (const response of hung) response.destroy()
    t.strictSame(tally(await waiting), { 401: 128 })

    shorten(t, FETCH_TIMING, { timeoutMs: 100 })
    const startedAt = performance.now()
    t.equal(await call(stuck.oauth({ iss: `${pds.url}/late` })), 401, 'the time limit ends a wait')
    t.ok(performance.now() - startedAt < 4000)
  },
)

t.test('slow answers to several lookups share one deadline', async (t) => {
  const { server, network, alice } = await build(t)
  shorten(t, LOOKUP_TIMING, { deadlineMs: 1200 })
  // Each lookup alone fits in the deadline. The key set and the DID document together do not.
  for (const [{ routes }, path, delayMs] of [
    [network.pds, '/jwks', 400],
    [network.plc, `/${alice.did}`, 900],
  ]) {
    const route = routes.get(path)
    routes.set(path, () =>
      sleep(delayMs).then(() => (typeof route === 'function' ? route() : route)),
    )
  }
  const startedAt = performance.now()
  t.equal(await server.outcome('getSession', alice.oauth()), 'did_unreachable')
  t.ok(performance.now() - startedAt < 4000)
})

t.test('tokens with ever new issuers leave memory flat', async (t) => {
  const [first, total] = sized([10_000, 14_000], [20_000, 100_000])
  const command = [
    process.execPath,
    '--expose-gc',
    '--no-warnings',
    'test/auth/tokens/support/many-issuers.js',
    String(first),
    String(total),
  ]
  const { reasons, growth } = JSON.parse(await run(command, { cwd: CHECKOUT }))
  t.strictSame(reasons, { empty_jwks: total / 2, issuer_unreachable: total / 2 })
  t.ok(growth < 3_000_000, `grew by ${growth} bytes`)
})
