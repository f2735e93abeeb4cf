import { countWrongSearchTexts, rebuildAllSearchTexts } from '#src/communities/search/reindex.js'
import { times } from '../helpers/auth.js'
import { build } from '../helpers/build.js'
import { query } from '../helpers/databases.js'
import { sized } from '../helpers/size.js'
import t from '../helpers/tap.js'

const { server, alice, bob, app, env } = await build(t)
for (const input of [
  { name: 'retro-gaming', description: 'Consoles AND cartridges, 100% old', categories: ['games'] },
  { name: 'cafe', displayName: 'Café Crème', description: "L'été à Łódź, Straße", language: 'fr' },
  { name: 'world', description: 'Привет 東京タワー 한국어 हिन्दी 🎮 games' },
  { name: 'unlisted-gaming', visibility: 'unlisted' },
  { name: 'private-gaming', visibility: 'private' },
]) {
  await server.ok('create', alice, input)
}
await server.ok('subscribe', bob, { community: '!retro-gaming@coves.test' })

async function found(q, params) {
  const { communities } = await server.ok('search', alice, { q, ...params })
  return communities.map(({ name }) => name).join(' ')
}

t.test('word prefixes match, in any case and with any accents', async (t) => {
  const queries = {
    'retro-gaming': ['retro', 'GAMING', 'retro-gam', 'cart cons', '100'],
    cafe: ['creme', 'CRÈME', 'cre\u0300me', 'ete', 'lodz', 'strasse', 'ｃａｆｅ'],
    world: ['приВЕТ', '東京', 'タワー', '한국', 'हिन्', '🎮'],
    'retro-gaming world': ['gam'],
    '': ['artridges', 'retro creme', 'unlisted', 'private', '大阪'],
  }
  for (const [expected, list] of Object.entries(queries)) {
    for (const q of list) t.equal(await found(q), expected, q)
  }
})

t.test('wildcards, quotes and operators are text', async (t) => {
  for (const q of [
    '%',
    '_',
    '*',
    '"',
    "'",
    '\\',
    ':*',
    '()',
    'retro OR cafe',
    'retro NOT cafe',
    'retro | cafe',
    'NEAR(retro old)',
    'c_rtridges',
    'search_text:retro',
  ]) {
    t.equal(await found(q), '', q)
  }
  for (const q of ['AND', '100%', '"retro', '-retro', '!retro &', "retro'); --"]) {
    t.equal(await found(q), 'retro-gaming', q)
  }
})

t.test('filters and pages', async (t) => {
  t.equal(await found('gam', { category: 'games' }), 'retro-gaming')
  t.equal(await found('c', { language: 'fr' }), 'cafe')
  const { communities, cursor } = await server.ok('search', bob, { q: 'gam', limit: 1 })
  t.match(communities, [{ name: 'retro-gaming', viewer: { subscribed: true } }])
  t.equal(await found('gam', { cursor }), 'world')
})

t.test('q is required and bounded', async (t) => {
  const manyWords = Array.from({ length: 33 }, (_, i) => `w${i}`).join(' ')
  for (const q of [undefined, '', ' ', 'x'.repeat(201), manyWords]) {
    t.match((await server.call('search', undefined, { q })).body, {
      error: 'InvalidRequest',
      message: /^q /,
    })
  }
})

t.test('the index follows an update', async (t) => {
  const community = '!cafe@coves.test'
  await server.ok('update', alice, { community, displayName: 'Espresso' })
  t.strictSame([await found('creme'), await found('espresso')], ['', 'cafe'])
  await server.ok('update', alice, { community, visibility: 'unlisted' })
  t.equal(await found('espresso'), '')
})

const setTerms = (name, terms) =>
  query(
    env.DATABASE_URL,
    `update communities set search_text = '${terms}' where name_key = '${name}'`,
  )

t.test('a profile that a replica of an earlier release writes is found at once', async (t) => {
  const fields = { displayName: "Women's", categories: ['Sport'], language: 'eu' }
  await server.ok('create', alice, { name: 'wfc', ...fields })
  for (const [method, input] of [
    ['search', { q: 'womens coves.test' }],
    ['list', { category: 'sport' }],
    ['list', { language: 'eu' }],
    ['list', { creator: alice.did, sort: 'new' }],
  ]) {
    for (const version of ['', '§3 ']) {
      await setTerms('wfc', `${version}wfc women s ·wfc`)
      t.match((await server.ok(method, undefined, input)).communities, [{ name: 'wfc' }])
    }
  }
  const outdated = "select id from communities where search_text not like '§3 %'"
  t.strictSame(await query(env.DATABASE_URL, outdated), [], '0.3.0 leaves the new terms alone')
})

t.test('wrong terms are counted, and made again', async (t) => {
  t.equal(await countWrongSearchTexts(app.database), 0)
  await setTerms('wfc', '§3 §4 bad')
  await setTerms('world', '')
  t.equal(await countWrongSearchTexts(app.database), 2)
  t.equal(await found('bad'), 'wfc', 'counting changes nothing')
  const progress = []
  t.equal(await rebuildAllSearchTexts(app.database, (...step) => progress.push(step)), 2)
  t.strictSame(progress, [[6, 6]])
  t.strictSame([await found('bad'), await found('womens'), await found('🎮')], ['', 'wfc', 'world'])
  t.equal(await countWrongSearchTexts(app.database), 0)
})

t.test('a search with very many matches follows the same rules', async (t) => {
  const count = sized(210, 1010)
  const token = alice.oauth()
  const create = (name, fields) =>
    server.ok('create', token, { name, description: 'Thé crowd', ...fields })
  for (let tens = 0; tens < count / 10; tens++)
    await times(10, (i) => create(`crowd${10 * tens + i}`))
  await create('inner', { description: 'The overcrowded' })
  await create('hidden', { visibility: 'unlisted' })
  await server.ok('subscribe', bob, { community: '!crowd50@coves.test' })

  const names = []
  let cursor
  do {
    const page = await server.ok('search', token, { q: 'CROW the', limit: 100, cursor })
    names.push(...page.communities.map(({ name }) => name))
    cursor = page.cursor
  } while (cursor)
  t.equal(names[0], 'crowd50')
  t.strictSame(names.sort(), Array.from({ length: count }, (_, i) => `crowd${i}`).sort())
  t.equal(await found('the overcrowded'), 'inner', 'a common word beside a rare one')
  t.equal(await found('crowd overcrowded'), '', 'the common word still has to match')
})
