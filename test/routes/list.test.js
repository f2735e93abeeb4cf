import { build } from '../helpers/build.js'
import t from '../helpers/tap.js'

const { server, network, app, alice, bob } = await build(t)
const ref = (name) => ({ community: `!${name}@coves.test` })
for (const input of [
  { name: 'delta', categories: ['Café', 'games'], language: 'en-GB' },
  { name: 'Bravo', categories: ['games'], language: 'fr' },
  { name: 'alpha', language: 'en' },
  { name: 'charlie', language: 'enm' },
  { name: 'unlisted', categories: ['games'], language: 'en' },
  { name: 'private', categories: ['games'], language: 'en' },
]) {
  await server.ok('create', alice, input)
}
for (const name of ['unlisted', 'private']) {
  await server.ok('subscribe', bob, ref(name))
  await server.ok('update', alice, { ...ref(name), visibility: name })
}
await server.ok('subscribe', alice, ref('bravo'))
const { uri } = await server.ok('subscribe', bob, ref('bravo'))
await server.ok('update', alice, { ...ref('alpha'), description: 'Changed' })
await server.ok('subscribe', bob, ref('delta'))

async function names(params, caller) {
  const found = []
  let cursor
  do {
    const page = await server.ok('list', caller, { ...params, cursor })
    if (cursor && page.communities.length === 0) throw new Error('the last page had a cursor')
    found.push(...page.communities.map(({ name }) => name))
    cursor = page.cursor
  } while (cursor)
  return found.join(' ')
}

t.test('each sort, at each page size', async (t) => {
  for (const limit of [1, 2, 3, 4, undefined]) {
    t.equal(await names({ limit }), 'Bravo delta alpha charlie')
    t.equal(await names({ limit, sort: 'new' }), 'charlie alpha Bravo delta')
    t.equal(await names({ limit, sort: 'alphabetical' }), 'alpha Bravo charlie delta')
    t.equal(await names({ limit, sort: 'active' }), 'delta alpha Bravo charlie')
  }
})

t.test('filters', async (t) => {
  t.equal(await names({ category: 'games', limit: 1 }), 'Bravo delta')
  t.equal(await names({ category: 'CAFE' }), 'delta')
  t.equal(await names({ category: '%' }), '')
  t.equal(await names({ language: 'en' }), 'delta alpha')
  t.equal(await names({ language: 'en-gb' }), 'delta')
  t.equal(await names({ language: 'fr', category: 'games' }), 'Bravo')
  t.equal(await names({ category: '', language: '', subscribed: false }), await names({}))
})

t.test("unlisted and private communities are listed only as the caller's own", async (t) => {
  t.equal(await names({}, alice), 'Bravo delta alpha charlie')
  for (const visibility of ['unlisted', 'private']) {
    t.equal(await names({ visibility }), '')
    t.equal(await names({ visibility }, bob), '')
    t.equal(await names({ visibility }, alice), visibility)
  }
  t.equal(await names({ subscribed: true, sort: 'new', limit: 1 }, bob), 'unlisted Bravo delta')
  t.equal(await names({ subscribed: true, visibility: 'private' }, bob), '')
  t.equal(await server.outcome('list', undefined, { subscribed: true }), 'missing_header')
})

t.test('viewer state is there for a caller only', async (t) => {
  const viewers = async (caller) =>
    (await server.ok('list', caller)).communities.map(({ viewer }) => viewer)
  const [bravo, , , charlie] = await viewers(bob)
  t.strictSame(
    [bravo, charlie],
    [
      { subscribed: true, subscriptionUri: uri, subscriptionPublished: false },
      { subscribed: false },
    ],
  )
  t.strictSame(await viewers(), Array(4).fill(undefined))
})

t.test('a subscription shows as published once its record is stored', async (t) => {
  const viewers = async () => [
    (await server.ok('get', bob, ref('bravo'))).viewer,
    (await server.ok('list', bob)).communities[0].viewer,
    (await server.ok('search', bob, { q: 'bravo' })).communities[0].viewer,
  ]
  for (const publication of ['attempted', 'done', 'none']) {
    await app.database.write((db) => db.updateTable('subscriptions').set({ publication }).execute())
    const expected = {
      subscribed: true,
      subscriptionUri: uri,
      subscriptionPublished: publication === 'done',
    }
    t.strictSame(await viewers(), Array(3).fill(expected))
  }
})

t.test('bad parameters', async (t) => {
  const { cursor } = await server.ok('list', undefined, { limit: 1 })
  const forged = [
    'popular 1',
    'popular 1 1 1 1',
    'popular x 1 1',
    `popular ${2 ** 31} 1 1`,
    'popular 1 1 1e99',
  ]
  const cursors = [
    'nonsense',
    `${cursor}!`,
    ...forged.map((text) => Buffer.from(text).toString('base64url')),
  ]
  for (const params of [
    ...[0, 1.5, 'ten'].map((limit) => ({ limit })),
    ...cursors.map((cursor) => ({ cursor })),
    { cursor, sort: 'active' },
    { sort: 'random' },
    { subscribed: 'yes' },
    { language: '%' },
    { creator: 'alice.test' },
  ]) {
    const { status, body } = await server.call('list', undefined, params)
    t.strictSame([status, body.message.split(' ')[0]], [400, Object.keys(params)[0]], body.message)
  }
  t.equal((await server.send('/xrpc/social.coves.community.list?limit=1&limit=2')).status, 400)
})

t.test('a community made between two pages repeats nothing', async (t) => {
  const { cursor } = await server.ok('list', undefined, { sort: 'new', limit: 2 })
  await server.ok('create', alice, { name: 'echo' })
  const { communities } = await server.ok('list', undefined, { sort: 'new', cursor })
  t.strictSame(
    communities.map(({ name }) => name),
    ['Bravo', 'delta'],
  )
})

t.test("one creator's communities, with every sort and filter", async (t) => {
  const carol = network.user()
  for (const input of [
    { name: 'zulu', categories: ['games'] },
    { name: 'yankee', language: 'en' },
    { name: 'xray', visibility: 'unlisted' },
    { name: 'whiskey', visibility: 'private' },
  ]) {
    await server.ok('create', carol, input)
  }
  await server.ok('subscribe', bob, ref('zulu'))
  const hers = (params, caller) => names({ creator: carol.did, limit: 1, ...params }, caller)

  for (const caller of [undefined, bob, carol]) t.equal(await hers({}, caller), 'zulu yankee')
  t.equal(await hers({ sort: 'active' }), 'zulu yankee')
  t.equal(await hers({ sort: 'new' }), 'yankee zulu')
  t.equal(await hers({ sort: 'alphabetical' }), 'yankee zulu')
  t.equal(await hers({ category: 'games' }), 'zulu')
  t.equal(await hers({ language: 'en' }), 'yankee')
  t.equal(await hers({ subscribed: true }, bob), 'zulu')
  t.equal(await hers({ visibility: 'unlisted' }, carol), 'xray')
  t.equal(await hers({ visibility: 'private' }, carol), 'whiskey')
  for (const caller of [undefined, alice]) {
    for (const visibility of ['unlisted', 'private'])
      t.equal(await hers({ visibility }, caller), '')
  }
  t.equal(await names({ creator: bob.did }), '')
  t.equal(await names({ creator: carol.did.replace(/[a-z](?=\d*$)/, (c) => c.toUpperCase()) }), '')

  const { communities } = await server.ok('list', undefined, { creator: carol.did })
  t.has(communities, Array(2).fill({ createdBy: carol.did }))
})
