import { build } from './build.js'
import { query } from './databases.js'
import { png } from './images.js'

/** Asserts that a server on this database shows what fixtures/format-2.sql adds to format 1. */
export async function assertServesFormat2(t, url) {
  const { server, alice } = await build(t, { DATABASE_URL: url, REDIS_URL: '' })
  const get = (community) => server.ok('get', undefined, { community })

  const { communities } = await server.ok('list', undefined, { sort: 'alphabetical' })
  t.strictSame(
    communities.map(({ name }) => name),
    ['Birding', 'Gaming'],
    'the taken-down and the private one stay hidden',
  )
  t.has(await get('birding@other.test'), { subscriberCount: 1 }, 'an inactive one is not counted')
  t.match(await server.ok('search', undefined, { q: 'wren' }), {
    communities: [{ name: 'Birding' }],
  })
  const { pathname, search } = new URL((await get('gaming')).avatar)
  t.strictSame((await server.send(pathname + search)).body, png(7), 'the avatar')

  t.equal(await server.outcome('create', alice, { name: 'gone' }), 'NameTaken')
  await server.ok('create', alice, { name: 'later' })
  const [{ id }] = await query(url, "select id from communities where name_key = 'later'")
  t.ok(id > 5, "the deleted community's id is not reused")
  await server.ok('subscribe', alice, { community: 'birding@other.test' })
  t.has(await get('birding@other.test'), { subscriberCount: 2 }, 'counting goes on')
}
