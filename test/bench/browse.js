import { sql } from 'kysely'
import { encodeCursor, SORTS } from '../../dist/src/communities/listing.js'
import { applyEdit, newProfile } from '../../dist/src/communities/profile.js'
import { columnsOf } from '../../dist/src/communities/store.js'
import { databaseUrl as locate } from '../../dist/src/config/parsers.js'
import { openDatabase } from '../../dist/src/database/open.js'
import { Client } from '../helpers/client.js'
import { now } from '../helpers/keys.js'
import { Network } from '../helpers/network.js'
import { databaseUrl } from '../helpers/stores.js'
import { httpRequest, median, send } from './load.js'
import { CLI, printTable, startServer, withRig } from './rig.js'
import { accessToken, settings } from './workloads.js'

const SIZES = [10_000, 100_000]
const ROUNDS = 5
const REQUESTS = 100
const NEEDLES = 20
/** Words that one community in so many has. */
const SHARES = [5, 50]
const LIST_SORTS = ['popular', 'new', 'alphabetical', 'active']

/** Spreads neighbours apart, the same way on every run. */
const scatter = (n) => Math.imul(n + 1, 2654435761) >>> 0
const nameOf = (n) => `n${scatter(n).toString(36)}`

function rowOf(n, size) {
  const words = Array.from({ length: 12 }, (_, i) => `w${scatter(n * 12 + i) % 5000}`)
  const shares = SHARES.filter((share) => scatter(n * 31 + share) % 1009 < 1009 / share).map(
    (share) => `of${share}x`,
  )
  const description = `${words.join(' ')} ${n % (size / NEEDLES) === 0 ? 'needles' : ''} hay ${shares.join(' ')}`
  const profile = newProfile(nameOf(n), 'did:web:creator.test', 'did:web:coves.test')
  const handle = `c-${profile.name}.coves.test`
  const columns = columnsOf(applyEdit(profile, { fields: { description }, images: [] }))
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

/** Fills a database, and returns each sort's cursor nine tenths of the way down. */
async function seed(url, size) {
  const database = await openDatabase(locate(url), { patient: true })
  for (let start = 0; start < size; start += 500) {
    const rows = Array.from({ length: 500 }, (_, i) => rowOf(start + i, size))
    await database.write((db) => db.insertInto('communities').values(rows).execute())
  }
  // As autovacuum soon would.
  if (database.dialect === 'postgres') await sql`vacuum analyze communities`.execute(database.read)
  const cursors = {}
  for (const sort of LIST_SORTS) {
    const { columns, direction } = SORTS[sort]
    const select = database.read
      .selectFrom('communities')
      .select(columns)
      .limit(1)
      .offset(size * 0.9)
    const [row] = await columns
      .reduce((by, column) => by.orderBy(column, direction), select)
      .execute()
    cursors[sort] = encodeCursor({ sort, values: Object.values(row) })
  }
  await database.close()
  return cursors
}

/** Name → [the nth request's method and query, how many communities it must find]. */
function queries(size, cursors) {
  const lists = LIST_SORTS.flatMap((sort) => [
    [`list ${sort}, first page`, [() => `list?sort=${sort}`, 50]],
    [`list ${sort}, deep page`, [() => `list?sort=${sort}&cursor=${cursors[sort]}`, 50]],
  ])
  return {
    get: [(n) => `get?community=c-${nameOf((n * 7919) % size)}.coves.test`, undefined],
    ...Object.fromEntries(lists),
    [`search, ${NEEDLES} matches`]: [() => 'search?q=needle', NEEDLES],
    ...Object.fromEntries(
      SHARES.toReversed().map((share) => [
        `search, 1 in ${share} match`,
        [() => `search?q=of${share}x`, 50],
      ]),
    ),
    'search, all match': [() => 'search?q=hay', 50],
    'search, a common and a rare word': [() => 'search?q=hay+needle', NEEDLES],
  }
}

await withRig(async (t) => {
  const network = await new Network().start(t)
  const targets = []
  for (const size of SIZES) {
    const DATABASE_URL = await databaseUrl(t)
    const cursors = await seed(DATABASE_URL, size)
    const server = await startServer(t, CLI, { ...settings(network), DATABASE_URL })
    const client = new Client(t, server.url)
    const token = accessToken(network.user(), { exp: now() + 3600 })
    let writes = 0
    const emptyCache = () =>
      client.ok(writes++ % 2 ? 'unsubscribe' : 'subscribe', token, { community: nameOf(1) })
    targets.push({ emptyCache, server, queries: queries(size, cursors) })
  }

  const rows = []
  for (const name of Object.keys(targets[0].queries)) {
    if (!name.includes(process.argv[2] ?? '')) continue
    const times = targets.map(() => [])
    for (let round = 0; round <= ROUNDS; round++) {
      for (const [index, { server, queries, emptyCache }] of targets.entries()) {
        const [query, expected] = queries[name]
        const path = (n) => `/xrpc/social.coves.community.${query(round * REQUESTS + n)}`
        const { communities } = await (await fetch(server.url + path(0))).json()
        if (communities?.length !== expected)
          throw new Error(`${name} found ${communities?.length}`)
        let micros = 0
        for (let n = 0; n < REQUESTS; n++) {
          await emptyCache()
          micros += 1e6 / (await send(server.port, [httpRequest(path(n))], 1))
        }
        if (round > 0) times[index].push(micros / REQUESTS)
      }
    }
    const [small, large] = times.map(median)
    rows.push([name, small, large, `${(large / small).toFixed(2)}×`])
  }
  printTable(
    ['request', ...SIZES.map((size) => `µs at ${size.toLocaleString('en')}`), 'ratio'],
    rows,
  )
})
