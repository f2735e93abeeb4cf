// What an uncached page costs with 10,000 communities, and with 100,000.
import { sql } from 'kysely'
import { encodeCursor, SORTS } from '../../dist/src/communities/browse/cursor.js'
import {
  applyEditToProfile,
  buildDefaultPublicProfile,
} from '../../dist/src/communities/profile/profile.js'
import { buildColumnValuesFromProfile } from '../../dist/src/communities/store.js'
import { parseDatabaseUrl } from '../../dist/src/config/parsers.js'
import { openDatabase } from '../../dist/src/database/open.js'
import { Client } from '../helpers/client.js'
import { now } from '../helpers/keys.js'
import { Network } from '../helpers/network.js'
import { httpRequest, median, send } from './load.js'
import { times } from './race.js'
import { CLI, ENGINES, printTable, scoped, startServer, withRig } from './rig.js'
import { accessToken, bearer, settings } from './workloads.js'

const SIZES = [10_000, 100_000]
const WARM_UPS = 10
const ROUNDS = 25
/** How many communities have the rare word, language and category, at either size. */
const RARE = 20
/** One community in so many has each of these words. Near 50, both plans are at their slowest. */
const SHARES = [100, 50, 30, 5]
const LIST_SORTS = ['popular', 'new', 'alphabetical', 'active']

/** From 0 to 1, the same on every run. */
function randomNumbers() {
  let state = 1
  return () => {
    state = (Math.imul(state, 1664525) + 1013904223) >>> 0
    return state / 2 ** 32
  }
}

const nameOf = (n) => `n${(Math.imul(n + 1, 2654435761) >>> 0).toString(36)}`

/** Half are `northern`, in English and about games, and half none of these. The rare ones are both. */
function rowOf(n, size, random, reader) {
  const isRare = n % (size / RARE) === 0
  const [side, language, category] =
    random() < 0.5 ? ['northern', 'en', 'games'] : ['southern', 'fr', 'music']
  const words = [
    ...Array.from({ length: 8 }, () => `w${Math.floor(random() * 5000)}`),
    ...SHARES.filter((share) => random() < 1 / share).map((share) => `of${share}x`),
    'hay',
    isRare ? 'needles northern southern C# الرياضة' : side,
  ]
  const fields = {
    description: words.join(' '),
    language: isRare ? 'eu' : n < size / 100 ? 'la' : language,
    categories: [isRare ? 'knitting' : category],
    visibility: n % 10 === 1 ? 'unlisted' : 'public',
  }
  const creator = ['did:web:modest.test', reader][n % (size / RARE)] ?? 'did:web:creator.test'
  const profile = buildDefaultPublicProfile(nameOf(n), creator, 'did:web:coves.test')
  const handle = `c-${profile.name}.coves.test`
  const columns = buildColumnValuesFromProfile(
    applyEditToProfile(profile, { fields, images: [] }),
    handle,
  )
  return {
    ...columns,
    did: `did:web:${handle}`,
    handle,
    name_key: profile.name,
    on_pds: 0,
    listed_at: columns.active_at,
    revision: 1,
    // Most have no subscriber, so the deep page of `popular` lies inside one long tie.
    subscriber_count: n % 5 === 0 ? n % 997 : 0,
  }
}

/** Fills a database, and returns each sort's cursor 25 communities from its end. */
async function seed(url, rows) {
  const database = await openDatabase(parseDatabaseUrl(url), { patient: true })
  await database.write(async (db) => {
    for (let start = 0; start < rows.length; start += 500) {
      await db
        .insertInto('communities')
        .values(rows.slice(start, start + 500))
        .execute()
    }
  })
  // As autovacuum soon would.
  if (database.dialect === 'postgres') await sql`vacuum analyze communities`.execute(database.read)
  const cursors = {}
  for (const sort of LIST_SORTS) {
    const { columns, direction } = SORTS[sort]
    const select = database.read.selectFrom('communities').select(columns)
    const row = await columns
      .reduce((by, column) => by.orderBy(column, direction === 'asc' ? 'desc' : 'asc'), select)
      .where('visibility', '=', 'public')
      .limit(1)
      .offset(25)
      .executeTakeFirst()
    cursors[sort] = encodeCursor({ sort, values: Object.values(row) })
  }
  await database.close()
  return cursors
}

/** A title, the method and query, and how many communities it must find. */
const requests = (cursors) => [
  ['`get`', `get?community=${nameOf(7)}`],
  ...LIST_SORTS.flatMap((sort) => [
    [`\`list\` ${sort}, first page`, `list?sort=${sort}`, 50],
    [`\`list\` ${sort}, last page`, `list?sort=${sort}&cursor=${cursors[sort]}`, 25],
  ]),
  ['`list`, a common language', 'list?language=en', 50],
  ['`list`, a rare language', 'list?language=eu', RARE],
  ['`list` new, a language of the oldest 1%', 'list?sort=new&language=la', 50],
  ['`list`, a rare category', 'list?category=knitting', RARE],
  ['`list`, a common language and category, never together', 'list?language=en&category=music', 0],
  ['`list`, the creator of nearly all', 'list?creator=did:web:creator.test', 50],
  ['`list`, the creator of a few', 'list?creator=did:web:modest.test', RARE],
  ["`list`, the caller's unlisted", 'list?visibility=unlisted', RARE],
  ["`list`, the caller's subscriptions", 'list?subscribed=true', RARE],
  [`\`search\`, ${RARE} matches`, 'search?q=needle', RARE],
  ['`search`, a word with symbols', 'search?q=C%23', RARE],
  ['`search`, a word behind an article', `search?q=${encodeURIComponent('رياضة')}`, RARE],
  ...SHARES.map((share) => [`\`search\`, 1 in ${share} match`, `search?q=of${share}x`, 50]),
  ['`search`, all match', 'search?q=hay', 50],
  ['`search`, all match, last page', `search?q=hay&cursor=${cursors.popular}`, 25],
  ['`search`, a common and a rare word', 'search?q=hay+needle', RARE],
  ['`search`, two common words, seldom together', 'search?q=northern+southern', RARE],
  ['`search`, a common word and a rare language', 'search?q=hay&language=eu', RARE],
]

/** Starts a server on these rows. Its `round` empties the cache, and then times each request once. */
async function target(t, network, emptyDatabase, rows, reader) {
  const DATABASE_URL = await emptyDatabase(t)
  const cases = requests(await seed(DATABASE_URL, rows))
  const server = await startServer(t, CLI, { ...settings(network), DATABASE_URL })
  const client = new Client(t, server.url)
  const [token, writer] = [reader, network.user()].map((user) =>
    accessToken(user, { exp: now() + 3600 }),
  )
  for (let n = 0; n < RARE; n++)
    await client.ok('subscribe', token, { community: nameOf(5000 + 50 * n) })

  const sent = []
  for (const [title, query, expected] of cases) {
    const path = `/xrpc/social.coves.community.${query}`
    const headers = title.includes('caller') ? bearer(token) : {}
    const found = (await client.send(path, { headers })).body.communities?.length
    if (found !== expected) throw new Error(`${title} found ${found}`)
    sent.push(httpRequest(path, headers))
  }
  const micros = cases.map(() => [])
  async function round(n) {
    await client.ok(n % 2 ? 'unsubscribe' : 'subscribe', writer, { community: nameOf(5000) })
    for (const [index, request] of sent.entries()) {
      const rate = await send(server.port, [request], 1)
      if (n >= WARM_UPS) micros[index].push(1e6 / rate)
    }
  }
  return { round, micros }
}

await withRig(async (t) => {
  const network = await new Network().start(t)
  const reader = network.user()
  const seeds = SIZES.map((size) => {
    const random = randomNumbers()
    return Array.from({ length: size }, (_, n) => rowOf(n, size, random, reader.did))
  })
  const table = requests({}).map(([title]) => [title])
  for (const emptyDatabase of Object.values(ENGINES)) {
    await scoped(async (t) => {
      const targets = []
      for (const rows of seeds) targets.push(await target(t, network, emptyDatabase, rows, reader))
      for (let n = 0; n < WARM_UPS + ROUNDS; n++) for (const { round } of targets) await round(n)
      for (const [index, row] of table.entries()) {
        const [small, large] = targets.map(({ micros }) => median(micros[index]))
        row.push(small, large, times(large / small))
      }
    })
  }
  const [small, large] = SIZES.map((size) => size.toLocaleString('en'))
  const columns = Object.keys(ENGINES).flatMap((name) => [`${name}, ${small}`, large, 'ratio'])
  printTable(['uncached request, µs', ...columns], table)
})
