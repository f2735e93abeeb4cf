import t from 'tap'
import { Holder } from '../../helpers/auth.js'
import { build } from '../../helpers/build.js'

const LIST = 'social.coves.community.list'

t.test('a scope must cover the method and this service', async (t) => {
  const { server, network, alice } = await build(t)
  const aud = `${network.audience}%23coves_appview`
  for (const [scope, expected] of [
    ['transition:generic', 'ok'],
    [`rpc:${LIST}?aud=${aud}`, 'ok'],
    [`rpc:${LIST}?aud=*`, 'ok'],
    [`rpc:*?aud=${aud}`, 'ok'],
    [`rpc?lxm=social.coves.community.get&lxm=${LIST}&aud=${aud}`, 'ok'],
    ['', 'insufficient_scope'],
    ['transition:email repo:* blob:*/*', 'insufficient_scope'],
    [`rpc:social.coves.community.get?aud=${aud}`, 'insufficient_scope'],
    [`rpc:${LIST}?aud=did:web:other.test%23coves_appview`, 'insufficient_scope'],
    [`rpc:${LIST}?aud=${network.audience}%23other`, 'insufficient_scope'],
    ['rpc:*?aud=*', 'insufficient_scope'],
    ['rpc:%zz', 'insufficient_scope'],
  ]) {
    t.equal(
      await server.outcome('list', alice.oauth({ scope: `atproto ${scope}` })),
      expected,
      scope,
    )
  }
})

t.test('a 403 names a scope that works', async (t) => {
  // The default DID has a percent sign of its own.
  const { server, alice } = await build(t, { INSTANCE_DID: 'did:web:localhost%3A8081' })
  const token = alice.oauth({ aud: undefined, scope: 'atproto' })
  const { status, headers, body } = await server.call('list', token)
  t.strictSame([status, body.error], [403, 'InsufficientScope'])
  const [, needed] = /^Bearer error="insufficient_scope", scope="(.+?)"/.exec(
    headers['www-authenticate'],
  )
  t.equal(body.message, `This method needs the scope ${needed}`)
  t.equal(
    await server.outcome('list', alice.oauth({ aud: undefined, scope: `atproto ${needed}` })),
    'ok',
  )

  t.equal(await server.outcome('getSession', token), 'ok', 'getSession needs only atproto')
  t.equal(await server.outcome('revoke', token, { all: true }), 'insufficient_scope')
  t.equal(await server.outcome('revoke', token), 'ok', 'and so does revoking itself')
})

t.test('AUTH_STRICT needs aud, scope and cnf, and an aud that is ours', async (t) => {
  const { server, network, alice } = await build(t, { AUTH_STRICT: '1' })
  const outcome = async (claims) =>
    (await new Holder(server, alice, { claims }).learnNonce()).outcome()
  t.equal(await outcome({}), 'ok')
  t.equal(await outcome({ aud: undefined }), 'strict_mode')
  t.equal(await outcome({ scope: undefined }), 'strict_mode')
  t.equal(await outcome({ aud: network.pds.url }), 'wrong_audience')
  t.equal(await server.outcome('getSession', alice.oauth()), 'strict_mode')
  t.equal(await server.outcome('getSession', alice), 'ok', 'service tokens are as before')
})

t.test('AUTH_CREDENTIALS picks the kinds', async (t) => {
  for (const accepted of ['oauth', 'service', 'session']) {
    const { server, alice } = await build(t, { AUTH_CREDENTIALS: accepted })
    const callers = { oauth: alice.oauth(), service: alice, session: alice.session() }
    for (const [kind, caller] of Object.entries(callers)) {
      t.equal(
        await server.outcome('getSession', caller),
        kind === accepted ? 'ok' : 'kind_disabled',
      )
    }
  }
})
