// `update` and `delete`.

import { markAccountInactive } from '#src/database/auth-store/changes.js'
import { tally, times } from '../helpers/auth.js'
import { build } from '../helpers/build.js'
import { query, rowsOf } from '../helpers/databases.js'
import { imageInput, png } from '../helpers/images.js'
import t from '../helpers/tap.js'

async function start(t, fields) {
  const built = await build(t)
  const { server, alice } = built
  const created = await server.ok('create', alice, {
    name: 'gaming',
    description: 'Games',
    ...fields,
  })
  const community = created.did
  return { ...built, created, community, view: () => server.ok('get', alice, { community }) }
}

t.test('absent fields stay, empty ones go, and name sets the display name', async (t) => {
  const { server, alice, created, community, view } = await start(t, {
    language: 'en',
    rules: ['Be kind'],
  })
  const updated = await server.ok('update', alice, {
    communityDid: community,
    name: 'Video games!',
  })
  t.strictSame({ ...updated, cid: created.cid }, created)
  t.not(updated.cid, created.cid)
  t.has(await view(), { name: 'gaming', displayName: 'Video games!', description: 'Games' })

  await server.ok('update', alice, {
    community: '!gaming@coves.test',
    description: '',
    language: '',
    rules: [],
  })
  const { description, language, rules } = await view()
  t.strictSame([description, language, rules], [undefined, undefined, []])
})

t.test('a change of nothing keeps the CID', async (t) => {
  const { server, alice, created, community } = await start(t)
  t.strictSame(await server.ok('update', alice, { community, description: 'Games' }), created)
})

t.test(
  'a record of the first release gets the nested flag, which follows the flat one',
  async (t) => {
    const { server, alice, community, app } = await start(t, { allowExternalDiscovery: false })
    const row = app.database.read.selectFrom('communities').select('record')
    const stored = async () => JSON.parse((await row.executeTakeFirst()).record)
    const { federation, ...released } = await stored()
    const record = JSON.stringify(released)
    await app.database.write((db) => db.updateTable('communities').set({ record }).execute())

    await server.ok('update', alice, { community, description: 'Changed' })
    t.strictSame((await stored()).federation, { allowExternalDiscovery: false })
    await server.ok('update', alice, { community, allowExternalDiscovery: true })
    t.strictSame((await stored()).federation, { allowExternalDiscovery: true })
  },
)

t.test('only its creator learns that the account is closed, and can delete it', async (t) => {
  const { server, alice, bob, community, app } = await start(t)
  await app.database.write((db) => markAccountInactive(db, community, 'deactivated'))
  t.equal(await server.outcome('update', alice, { community }), 'community_account_closed')
  t.equal(await server.outcome('update', bob, { community }), 'NotFound')
  t.equal(await server.outcome('delete', alice, { community }), 'ok')
})

t.test('only the creator may update, and a refusal changes nothing', async (t) => {
  const { server, alice, bob, community, view } = await start(t)
  const before = await view()
  const change = { community, description: 'Changed' }
  t.equal(await server.outcome('update', bob, change), 'NotAuthorized')
  t.equal(
    await server.outcome('update', alice, { ...change, community: 'did:web:other.test' }),
    'NotFound',
  )
  t.equal(
    await server.outcome('update', alice, { ...change, community: undefined }),
    'InvalidRequest',
  )
  t.equal(await server.outcome('update', alice, { ...change, language: '?' }), 'InvalidRequest')
  t.strictSame(await view(), before)
})

t.test('concurrent updates of different fields all hold', async (t) => {
  const { server, alice, community, view } = await start(t)
  const changes = {
    displayName: 'G',
    description: 'D',
    rules: ['R'],
    categories: ['C'],
    language: 'fr',
  }
  await Promise.all(
    Object.entries(changes).map(([field, value]) =>
      server.ok('update', alice, { community, [field]: value }),
    ),
  )
  t.has(await view(), changes)
})

t.test('a private community answers everyone else as a missing one does', async (t) => {
  const { server, alice, bob, community, view } = await start(t, { visibility: 'private' })
  for (const name of ['get', 'update', 'subscribe', 'unsubscribe']) {
    const hidden = await server.call(name, bob, { community })
    const missing = await server.call(name, bob, { community: 'did:web:c-other.coves.test' })
    t.strictSame([hidden.status, hidden.body], [404, missing.body], name)
  }
  t.equal(await server.outcome('get', undefined, { community }), 'NotFound')
  t.equal(await server.outcome('subscribe', alice, { community }), 'ok')
  t.has(await view(), { visibility: 'private' })
})

t.test('a language that current validators refuse is ignored, with a warning', async (t) => {
  const { server, alice, created, community, app } = await start(t, { language: 'English' })
  const row = app.database.read.selectFrom('communities').select('record')
  const stored = async () => JSON.parse((await row.executeTakeFirst()).record)
  t.match(created.warnings, [/^language .* was ignored/])
  t.equal((await stored()).language, undefined)

  t.equal((await server.ok('update', alice, { community, language: 'PT_br' })).warnings, undefined)
  for (const language of ['English', 'jaja', 'de-1996-1996']) {
    t.match((await server.ok('update', alice, { community, language })).warnings, [/^language/])
    t.equal((await stored()).language, 'pt-BR', language)
  }

  const record = JSON.stringify({ ...(await stored()), language: 'english' })
  await app.database.write((db) => db.updateTable('communities').set({ record }).execute())
  await server.ok('update', alice, { community, description: 'Changed' })
  t.equal(
    (await stored()).language,
    undefined,
    "an earlier release's value goes at the next update",
  )
})

async function startSubscribed(t) {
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
  const { server, alice, bob, input, url } = await startSubscribed(t)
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

t.test("another user cannot tell someone's private community from none", async (t) => {
  const { server, alice, bob, input } = await startSubscribed(t)
  await server.ok('update', alice, { ...input, visibility: 'private' })
  t.equal(await server.outcome('delete', bob, input), 'NotFound')
  t.equal(await server.outcome('delete', alice, input), 'ok')
})

t.test('subscribes that race a delete leave nothing, and spoil no other count', async (t) => {
  const { server, network, alice, input, url } = await startSubscribed(t)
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
  const { server, alice, bob, url } = await startSubscribed(t)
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
