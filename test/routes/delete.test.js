import t from 'tap'
import { tally, times } from '../helpers/auth.js'
import { build } from '../helpers/build.js'
import { query, rowsOf } from '../helpers/databases.js'
import { imageInput, png } from '../helpers/images.js'

async function start(t) {
  const built = await build(t)
  const fields = {
    description: 'Speedruns',
    categories: ['games'],
    ...imageInput('avatar', png(1)),
  }
  const { did: community } = await built.server.ok('create', built.alice, {
    name: 'gaming',
    ...fields,
  })
  await built.server.ok('subscribe', built.bob.session(), { community })
  return { ...built, input: { community }, url: built.env.DATABASE_URL }
}

t.test('the creator deletes, and only the name stays', async (t) => {
  const { server, alice, bob, input, url } = await start(t)
  t.equal(await server.outcome('delete', undefined, input), 'missing_header')
  t.equal(await server.outcome('delete', bob, input), 'NotAuthorized')
  t.strictSame(await server.ok('delete', alice, input), { success: true })

  for (const method of ['get', 'update', 'delete'])
    t.equal(await server.outcome(method, alice, input), 'NotFound')
  t.strictSame(await server.ok('search', undefined, { q: 'speedruns' }), { communities: [] })
  for (const table of [
    'community_categories',
    'community_images',
    'subscriptions',
    'subscription_records',
  ]) {
    t.strictSame(await rowsOf(url, table), [], table)
  }
  for (const caller of [alice, bob])
    t.equal(await server.outcome('create', caller, { name: 'Gaming' }), 'NameTaken')
})

t.test("a stranger cannot tell someone's private community from none", async (t) => {
  const { server, alice, bob, input } = await start(t)
  await server.ok('update', alice, { ...input, visibility: 'private' })
  t.equal(await server.outcome('delete', bob, input), 'NotFound')
  t.equal(await server.outcome('delete', alice, input), 'ok')
})

t.test('subscribes that race a delete leave nothing, and spoil no other count', async (t) => {
  const { server, network, alice, input, url } = await start(t)
  await server.ok('create', alice, { name: 'other' })
  const tokens = Array.from({ length: 40 }, () => network.user().oauth())
  await times(40, (i) => server.ok('getSession', tokens[i]))
  const outcomes = await times(81, (i) => {
    if (i === 80) return server.outcome('delete', alice, input)
    return server.outcome('subscribe', tokens[i >> 1], i % 2 ? input : { community: 'other' })
  })
  const { ok: _ok, CommunityNotFound: _late, ...rest } = tally(outcomes)
  t.strictSame(rest, {})
  t.equal((await rowsOf(url, 'subscriptions')).length, 40)
  t.has(await server.ok('get', undefined, { community: 'other' }), { subscriberCount: 40 })
})

t.test('a row that is deleted by hand leaves nothing to the next community', async (t) => {
  const { server, alice, bob, url } = await start(t)
  const [id] = await rowsOf(url, 'communities', 'id')
  await query(url, 'delete from communities')
  await server.ok('create', alice, { name: 'next' })
  t.not((await rowsOf(url, 'communities', 'id'))[0], id)
  t.has(await server.ok('get', bob, { community: 'next' }), {
    subscriberCount: 0,
    viewer: { subscribed: false },
  })
  t.strictSame(await server.ok('search', undefined, { q: 'speedruns' }), { communities: [] })
})
