import { build } from './build.js'
import { download, png } from './images.js'

/** Asserts that a server on this database shows what fixtures/format-3.sql adds to format 2. */
export async function assertServesFormat3(t, url) {
  const { server, network } = await build(t, { DATABASE_URL: url, REDIS_URL: '' })
  const [owner, creator, subscriber] = [...'aef'].map((letter) =>
    network.user({ did: `did:plc:${letter.repeat(24)}` }),
  )
  const names = async (method, input) =>
    (await server.ok(method, undefined, input)).communities.map(({ name }) => name)

  t.strictSame(await names('list', { sort: 'alphabetical' }), ['Birding', 'cpp', 'Gaming'])
  t.strictSame(await names('list', { creator: creator.did }), ['cpp'], 'found by its creator')
  for (const q of ['C++', 'رياضة', 'templates']) {
    t.strictSame(await names('search', { q }), ['cpp'], `found by ${q}`)
  }

  const view = await server.ok('get', subscriber, { community: 'cpp' })
  t.has(view, { displayName: 'C++ users', subscriberCount: 1, viewer: { subscribed: true } })
  t.equal(view.language, undefined, 'the stored language, "English", is no language tag')
  t.strictSame((await download(server, view.avatar)).body, png(11), 'the avatar')
  t.has(await download(server, view.avatarThumb), { status: 200 }, 'its thumbnail')

  const left = await server.ok('get', subscriber, { community: 'birding@other.test' })
  t.has(left, { subscriberCount: 1, viewer: { subscribed: false } }, 'an unsubscribe holds')

  await server.ok('update', owner, { community: 'secret', visibility: 'public' })
  t.has(
    await server.ok('get', undefined, { community: 'secret' }),
    { subscriberCount: 2 },
    'the subscriptions that waited for a private community count once it is public',
  )
}
