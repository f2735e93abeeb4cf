import { build } from './build.js'
import { nsidOf } from './client.js'
import { png } from './images.js'

/** Asserts that a server on this database shows all that fixtures/format-1.sql holds. */
export async function assertServesFormat1(t, url) {
  const { server, network } = await build(t, { DATABASE_URL: url, REDIS_URL: '' })
  const [creator, subscriber, blocked] = [...'abc'].map((letter) =>
    network.user({ did: `did:plc:${letter.repeat(24)}` }),
  )
  const community = 'did:web:c-gaming.coves.test'
  const names = async (method, input) =>
    (await server.ok(method, undefined, input)).communities.map(({ name }) => name)

  const view = await server.ok('get', subscriber, { community })
  t.has(view, {
    displayName: 'Café Gamers',
    description: "Board games and 'speedruns' 🎲",
    createdBy: creator.did,
    subscriberCount: 1,
    viewer: { subscribed: true },
  })
  const { pathname, search } = new URL(view.avatar)
  t.strictSame((await server.send(pathname + search)).body, png(7), 'the avatar')
  t.strictSame(await names('search', { q: 'cafe speed' }), ['Gaming'], 'search')
  t.strictSame(await names('list', { category: 'games', language: 'en' }), ['Gaming'], 'filters')
  t.equal(await server.outcome('get', creator, { community: '!secret@coves.test' }), 'ok')

  const used = subscriber.service(nsidOf('subscribe'), { jti: 'used' })
  t.equal(await server.outcome('subscribe', used, { community }), 'replayed')
  t.equal(await server.outcome('getSession', blocked), 'blocked')

  await server.ok('create', creator, { name: 'later' })
  t.strictSame(await names('list', { sort: 'new' }), ['later', 'Gaming'], 'new ids follow the old')
  await server.ok('update', creator, { community, description: 'Chess' })
  t.strictSame(await names('search', { q: 'chess' }), ['Gaming'], 'search follows an update')
}
