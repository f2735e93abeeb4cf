import { times } from '../../helpers/auth.js'
import { build } from '../../helpers/build.js'
import t from '../../helpers/tap.js'

const { server, network, alice } = await build(t)
const second = await build(t)
const communities = {
  RetroGaming: {},
  askscience: {},
  learncpp: {},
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

async function found(q, limit, on = server) {
  const names = []
  let cursor
  do {
    const page = await on.ok('search', undefined, { q, limit, cursor })
    names.push(...page.communities.map(({ name }) => name))
    cursor = page.cursor
  } while (cursor)
  return names
}

t.test('words are found where people expect them', async (t) => {
  const queries = {
    RetroGaming: ['retro gaming', 'retro-gaming', 'RETROGAMING'],
    askscience: ['science', 'ask science', 'AskScience', 'scien'],
    learncpp: ['C++'],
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

/** Leaves a second server with only the communities `c0`, `c1`… with these texts, the first most popular. */
async function withTexts(texts) {
  const { app, server, alice } = second
  const token = alice.oauth()
  await app.database.write((db) => db.deleteFrom('communities').execute())
  for (const [index, description] of [...texts.entries()].reverse()) {
    await server.ok('create', token, { name: `c${index}`, description })
  }
  return async (q, limit) => (await found(q, limit, server)).map((name) => texts[name.slice(1)])
}

t.test('an unspaced query finds its words apart, after the exact run', async (t) => {
  const apart = {
    東京大学: ['東京の大学', '東京にある有名な大学', '大学（東京）'],
    猫写真: ['猫の写真'],
    猫照片: ['猫的照片'],
    北京烤鸭: ['北京的烤鸭'],
    サッカー日本代表: ['日本代表のサッカー'],
    オンラインゲーム: ['オンラインのゲーム'],
    서울맛집: ['서울 맛집', '서울의 맛집'],
    อาหารไทย: ['อาหารของคนไทย'],
    ອາຫານລາວ: ['ອາຫານຂອງລາວ'],
    ម្ហូបខ្មែរ: ['ម្ហូបរបស់ខ្មែរ'],
    မြန်မာအစားအစာ: ['မြန်မာ ရိုးရာ အစားအစာ'],
  }
  const decoys = ['東の京で大いに学ぶ', '学大と京東', '子猫と写真', '울서 집맛', 'ไทยหาอารมณ์']
  const find = await withTexts([...decoys, ...Object.values(apart).flat(), ...Object.keys(apart)])
  for (const [q, texts] of Object.entries(apart)) t.strictSame(await find(q), [q, ...texts], q)
  for (const limit of [1, 2, 3]) {
    t.strictSame(await find('東京大学', limit), await find('東京大学'), `${limit} a page`)
  }
  t.strictSame((await find('東京の大学')).slice(0, 2), ['東京の大学', '東京大学'], 'the other way')
})

t.test('spellings that differ by keyboard find each other', async (t) => {
  const spellings = [
    ["Women's Football", 'Women’s Football', 'Womens Football', 'Women´s Football'],
    ['Hawaiʻi', "Hawai'i", 'Hawaii'],
    ['мʼята', 'м’ята', 'мята'],
    ['col·lecció', 'colleccio'],
    ['كتاب عربي', 'کتاب عربی', 'كتـــاب عربى'],
    ['مدرسة', 'مدرسه', 'مدرسہ'],
    ['أحمد', 'احمد', 'ٱحمد'],
    ['می\u200cخواهم', 'میخواهم'],
    ['۱۴۰۳', '١٤٠٣', '१४०३', '1403'],
    ['צה"ל', 'צה״ל', 'צהל'],
    ['שָׁלוֹם', 'שלום'],
    ['ज़िंदगी', 'जिंदगी'],
    ['അവൻ', 'അവന്\u200d'],
    ['แมว', 'เเมว'],
    ['Timișoara', 'Timişoara'],
    ['Ðông', 'Đông'],
  ]
  const find = await withTexts(spellings.flat())
  for (const texts of spellings) {
    for (const q of texts) t.strictSame(await find(q), texts, q)
  }
  for (const q of ['womens', "women's", 'women’s', 'women'])
    t.strictSame(await find(q), spellings[0], q)
  t.strictSame(await find('می خواهم'), ['می\u200cخواهم'], 'a space for the non-joiner')
})

t.test('symbols are part of the words that need them', async (t) => {
  const expected = {
    'C++': ['Modern C++20', 'C/C++ tips', 'C++入門', 'learn cpp'],
    'c#': ['C# and F#', 'C♯ devs', 'CSharp'],
    'F#': ['C# and F#'],
    '.NET': ['ASP.NET', 'The .NET runtime', 'dotnet'],
    'D&D': ['D&D nights', 'D & D', 'DnD'],
    'AT&T': ['AT&T'],
    'U.S.A.': ['U.S.A. travel', 'USA'],
    'I/O': ['Async I/O'],
    'Disney+': ['Disney+ shows', 'Disney parks'],
    'rock+roll': ['rock and roll'],
    '#cooking': ['Cooking'],
  }
  const decoys = ['Plain C', 'Networks', 'Dogs', 'At the top', 'Under sea arches', 'In or out']
  const find = await withTexts([...new Set([...decoys, ...Object.values(expected).flat()])])
  for (const [q, texts] of Object.entries(expected)) t.strictSame(await find(q), texts, q)
  for (const [q, same] of [
    ['cpp', 'C++'],
    ['Ｃ＋＋', 'C++'],
    ['csharp', 'c#'],
    ['d & d', 'D&D'],
    ['usa', 'U.S.A.'],
  ]) {
    t.strictSame(await find(q), expected[same], q)
  }
  t.strictSame(await find('c++ tips'), ['C/C++ tips'])
  t.strictSame(await find('disney'), expected['Disney+'])
})

t.test('a word with symbols is found where a text spaces it out', async (t) => {
  const expected = {
    'C.S. Lewis': ['C. S. Lewis'],
    'J.R.R. Tolkien': ['Books by J. R. R. Tolkien'],
    'R&B': ['R and B'],
    'PB&J': ['PB & J'],
    'C#': ['C sharp'],
    'C++': ['C ++', 'C plus plus'],
  }
  const find = await withTexts([
    'Me and my dog',
    'A sharp knife',
    ...Object.values(expected).flat(),
  ])
  for (const [q, texts] of Object.entries(expected)) t.strictSame(await find(q), texts, q)
  for (const q of ['mean', 'ash']) t.strictSame(await find(q), [], q)
})

t.test('a word is found behind an attached article, and a query without its own', async (t) => {
  const forms = {
    رياضة: ['رياضة', 'الرياضة', 'والرياضة', 'بالرياضة', 'للرياضة', 'ورياضة'],
    فن: ['فن', 'الفن'],
    ספורט: ['ספורט', 'הספורט', 'בספורט', 'והספורט', 'מהספורט', 'כשהספורט'],
    ים: ['ים', 'הים'],
    ስፖርት: ['ስፖርት', 'የስፖርት'],
    ܣܘܪܝܬ: ['ܣܘܪܝܬ', 'ܒܣܘܪܝܬ'],
    linux: ['Linux', 'בLinux', 'الـLinux'],
    été: ['été', "l'été"],
  }
  const find = await withTexts(['مرياضة', 'תספורט', ...Object.values(forms).flat()])
  for (const [q, texts] of Object.entries(forms)) t.strictSame(await find(q), texts, q)
  for (const [bare, q] of [
    ['رياضة', 'الرياضة'],
    ['ספורט', 'הספורט'],
    ['été', "l'été"],
  ]) {
    const texts = await find(q, 2)
    t.equal(texts[0], q, 'as typed comes first')
    t.strictSame(texts.sort(), forms[bare].toSorted(), q)
  }
})

t.test('a domain finds its communities, and a link the one that it ends in', async (t) => {
  const all = Object.keys(communities).sort()
  for (const q of ['coves.test', '@Coves.Test', 'https://coves.test/', 'https://www.coves.test']) {
    t.strictSame((await found(q)).sort(), all, q)
  }
  t.strictSame(await found('board coves.test'), ['board-games'])
  for (const q of ['coves', 'test', 'other.test', 'https://coves.test/c/nothing']) {
    t.strictSame(await found(q), [], q)
  }
  const { did, handle, uri } = made.gaming
  for (const q of [
    'https://coves.test/c/gaming',
    'coves.test/c/Gaming/',
    'https://coves.test/c/gaming?from=today#japan',
    'https://app.test/c/gaming',
    'https://app.test/c/gaming.coves.test',
    'https://app.test/c/gaming.coves.test/post/alice.test/japan',
    '/c/gaming.coves.test',
    'c/gaming',
    'gaming.coves.test',
    'http://localhost:3000/c/!gaming@coves.test',
    'https://app.test/c/%21gaming%40coves.test',
    'https://app.test/#/c/gaming',
    `https://app.test/profile/${handle}`,
    `https://app.test/profile/${did}`,
    `https://app.test/${uri}`,
    `https://${handle}/`,
    'https://api.coves.test/xrpc/social.coves.community.get?community=gaming',
  ]) {
    t.strictSame(await found(q), ['gaming'], q)
  }
  t.strictSame(await found('https://app.test/c/%E0%A4%A'), [], 'a broken escape')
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
    for (const q of ['askscience', made.askscience.did, 'https://coves.test/c/askscience'])
      t.strictSame(await found(q), [], q)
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
