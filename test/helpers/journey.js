import { World } from '../indexer/support/world.js'
import { nsidOf } from './client.js'
import { download, imageInput, png } from './images.js'
import { Key } from './keys.js'
import { eventually, freePort } from './loopback.js'

const CREATE = nsidOf('create')

/** Calls `create` as an OAuth client does: with a DPoP proof, and again with the server's nonce. */
async function createWithDpop(server, publicUrl, user, scope, name) {
  const key = new Key()
  const token = user.oauth({ scope, cnf: { jkt: key.thumbprint } })
  function send(nonce) {
    const dpop = key.proof(token, { htm: 'POST', htu: `${publicUrl}/xrpc/${CREATE}`, nonce })
    return server.call('create', undefined, { name }, { authorization: `DPoP ${token}`, dpop })
  }
  return send((await send()).headers['dpop-nonce'])
}

/**
 * Passes each kind of token, and uses each part that the server loads on first use.
 * `start(env)` starts the server's command with these settings, and resolves to `{ server }`.
 */
export async function assertJourney(t, start) {
  const world = await new World().start(t)
  const env = { ...world.env, METRICS_PORT: String(await freePort()) }
  const { server } = await start(env)
  const alice = world.network.user()

  // An upload over 1 MB is shrunk, which loads sharp.
  const input = { name: 'service', ...imageInput('avatar', png(0, 1_100_000)) }
  t.has(await server.call('create', alice, input), { status: 200 }, 'a service token')
  const { avatar, avatarThumb } = await server.ok('get', undefined, { community: 'service' })
  t.ok((await download(server, avatar)).body.length < 1_000_000, 'the avatar is shrunk')
  t.has(await download(server, avatarThumb), { status: 200 }, 'it has a thumbnail')

  const create = (scope) => createWithDpop(server, env.APPVIEW_PUBLIC_URL, alice, scope, 'oauth')
  const refusal = await create('atproto')
  t.has(refusal, { status: 403, body: { error: 'InsufficientScope' } })
  const [, scope] = /scope="(atproto rpc:.+?)"/.exec(refusal.headers['www-authenticate'])
  t.has(await create(scope), { status: 200 }, 'an OAuth token with the scope that the 403 names')

  const session = await server.ok('getSession', alice.session())
  t.has(session, { did: alice.did }, 'a session token')

  const { did: community } = await world.community('birds')
  const isIndexed = async () => (await server.call('get', undefined, { community })).status === 200
  await t.resolves(eventually(isIndexed, 30_000), 'a community from the firehose')

  const metrics = await fetch(`http://127.0.0.1:${env.METRICS_PORT}/metrics`)
  t.match(await metrics.text(), /^coves_auth_total\{.+\} [1-9]/m, 'metrics')
  for (const path of ['/', '/openapi.json', '/assets/swagger-ui.css']) {
    t.has(await server.send(path, { headers: { accept: 'text/html, */*' } }), { status: 200 }, path)
  }
  return { env, alice }
}
