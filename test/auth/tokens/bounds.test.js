import t from 'tap'
import { tally, times } from '../../helpers/auth.js'
import { build } from '../../helpers/build.js'
import { GET_SESSION } from '../../helpers/client.js'
import { CHECKOUT, run } from '../../helpers/install.js'
import { eventually, hang } from '../../helpers/loopback.js'
import { Pds, User } from '../../helpers/network.js'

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
    pds.override = hang
    const stuck = network.user({ pds })
    const call = async (token) =>
      (
        await fetch(`${server.url}/xrpc/${GET_SESSION}`, {
          headers: { authorization: `Bearer ${token}` },
        })
      ).status

    const startedAt = performance.now()
    const waiting = times(128, (i) => call(stuck.oauth({ iss: `${pds.url}/${i}` })))
    await eventually(() => pds.requests.length === 128)
    const quick = Promise.all([
      server.outcome('getSession', alice.oauth()),
      server.outcome('getSession', stuck.oauth()),
    ])
    t.strictSame(await Promise.race([quick, waiting]), ['ok', 'overloaded'])
    t.strictSame(tally(await waiting), { 401: 128 })
    t.ok(performance.now() - startedAt < 10_000)
  },
)

t.test('slow answers to several lookups share one deadline', async (t) => {
  const { server, network, alice } = await build(t)
  for (const { routes } of [network.pds, network.plc]) {
    for (const [path, route] of routes) {
      const document = typeof route === 'function' ? route : () => route
      routes.set(
        path,
        () => new Promise((resolve) => setTimeout(() => resolve(document()), 4000).unref()),
      )
    }
  }
  const startedAt = performance.now()
  t.equal(await server.outcome('getSession', alice.oauth()), 'did_unreachable')
  t.ok(performance.now() - startedAt < 10_000)
})

t.test('100,000 tokens with distinct issuers leave memory flat', async (t) => {
  const command = [
    process.execPath,
    '--expose-gc',
    '--no-warnings',
    'test/auth/tokens/support/many-issuers.js',
  ]
  const { reasons, growth } = JSON.parse(await run(command, { cwd: CHECKOUT }))
  t.strictSame(reasons, { empty_jwks: 50_000, issuer_unreachable: 50_000 })
  t.ok(growth < 3_000_000, `grew by ${growth} bytes`)
})
