import t from 'tap'
import { times } from '../helpers/auth.js'
import { build } from '../helpers/build.js'

const { server, network, alice } = await build(t)
const communities = {
  RetroGaming: {},
  askscience: {},
  'board-games': {},
  gaming: {},
  korean: { displayName: '한국어게임' },
  servers: { displayName: 'サーバーLinux運用' },
  football: { displayName: 'サッカー2026' },
  today: { displayName: '本日のおすすめ' },
  japan: { description: '日本語を勉強しています。' },
  capitals: { description: '東京と京都' },
  thai: { description: 'เกมออนไลน์' },
  humps: { displayName: 'NBAFans', description: 'Since Windows95' },
  spaced: { displayName: 'Model Trains' },
}
const made = {}
for (const [name, fields] of Object.entries(communities)) {
  made[name] = await server.ok('create', alice, { name, ...fields })
}
await server.ok('subscribe', alice, { community: 'RetroGaming' })

async function found(q, limit) {
  const names = []
  let cursor
  do {
    const page = await server.ok('search', undefined, { q, limit, cursor })
    names.push(...page.communities.map(({ name }) => name))
    cursor = page.cursor
  } while (cursor)
  return names
}

t.test('words are found where people expect them', async (t) => {
  const queries = {
    RetroGaming: ['retro gaming', 'retro-gaming', 'RETROGAMING'],
    askscience: ['science', 'ask science', 'AskScience', 'scien'],
    'board-games': ['boardgames', 'board games'],
    korean: ['게임', '한국어', '어게', '게임'.normalize('NFD')],
    servers: ['Linux', 'サーバー', '運用', 'ｻｰﾊﾞｰ', 'Linux運用', '運用サーバー'],
    football: ['2026', 'サッカー 2026'],
    today: ['本日', 'おすすめ', '本日のおすすめ'],
    japan: ['日本', '勉強', '語', '日本語を勉強しています'],
    capitals: ['京都', '東京 京都'],
    thai: ['ออนไลน์'],
    humps: ['fans', 'nba', '95', 'windows95'],
    spaced: ['modeltrains'],
    '': ['東京都', '임게', '勉強を日本語', 'sc', 'ndows'],
  }
  for (const [expected, list] of Object.entries(queries)) {
    for (const q of list) t.equal((await found(q)).join(), expected, q)
  }
})

t.test('any reference finds its community', async (t) => {
  const { did, handle, uri } = made.gaming
  for (const q of ['!gaming@coves.test', 'gaming@coves.test', handle, `@${handle}`, did, uri]) {
    t.strictSame(await found(q), ['gaming'], q)
  }
  t.strictSame(await found('!gaming@other.test'), [])
})

t.test('an exact name comes first, and pages have no gap or repeat', async (t) => {
  await times(30, (i) => server.ok('create', alice, { name: `gaming${i}` }))
  await server.ok('subscribe', network.user(), { community: 'gaming7' })
  const all = await found('Gaming')
  t.strictSame(all.slice(0, 3), ['gaming', 'gaming7', 'RetroGaming'])
  t.strictSame([all.length, new Set(all).size], [32, 32])
  for (const limit of [1, 2, 5, 31, 32])
    t.strictSame(await found('gaming', limit), all, `${limit} a page`)
})

t.test('naming a community does not reveal one that is not listed', async (t) => {
  for (const visibility of ['unlisted', 'private']) {
    await server.ok('update', alice, { community: 'askscience', visibility })
    for (const q of ['askscience', made.askscience.did]) t.strictSame(await found(q), [], q)
  }
})

t.test('references', async (t) => {
  const { did, handle, uri } = made.gaming
  const same = [
    uri,
    `at://${handle}`,
    'gaming@coves.test',
    '@gaming@coves.test',
    ' Gaming ',
    '!gaming',
  ]
  for (const community of same)
    t.has(await server.ok('get', undefined, { community }), { did }, community)
  for (const community of ['gaming@other.test', 'nothing']) {
    t.equal(await server.outcome('get', undefined, { community }), 'NotFound', community)
  }
  for (const community of [`at://${did}/app.bsky.feed.post/self`, 'two words', 'a@b@c']) {
    t.match((await server.call('get', undefined, { community })).body.message, /^community must be/)
  }
})
