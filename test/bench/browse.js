import { sql } from 'kysely'
import { encodeCursor, SORTS } from '../../dist/src/communities/pages/cursor.js'
import { applyEdit, newProfile } from '../../dist/src/communities/profile.js'
import { CommunityStore } from '../../dist/src/communities/store.js'
import { databaseUrl as locate } from '../../dist/src/config/parsers.js'
import { openDatabase } from '../../dist/src/database/open.js'
import { Network } from '../helpers/network.js'
import { databaseUrl } from '../helpers/stores.js'
import { httpRequest, median, send } from './load.js'
import { CLI, printTable, startServer, withRig } from './rig.js'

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

function insert(store, n, size) {
  const words = Array.from({ length: 12 }, (_, i) => `w${scatter(n * 12 + i) % 5000}`)
  const shares = SHARES.filter((share) => scatter(n * 31 + share) % 1009 < 1009 / share).map(
    (share) => `of${share}x`,
  )
  const description = `${words.join(' ')} ${n % (size / NEEDLES) === 0 ? 'needles' : 'hay'} ${shares.join(' ')}`
  const profile = newProfile(nameOf(n), 'did:web:creator.test', 'did:web:coves.test')
  const handle = `c-${profile.name}.coves.test`
  const version = applyEdit(profile, { fields: { description }, images: [] })
  return store.insert({ did: `did:web:${handle}`, handle, onPds: 0 }, version)
}

/** Fills a database, and returns each sort's cursor nine tenths of the way down. */
async function seed(url, size) {
  const database = await openDatabase(locate(url), { patient: true })
  const store = new CommunityStore(database)
  for (let start = 0; start < size; start += 100) {
    await Promise.all(Array.from({ length: 100 }, (_, i) => insert(store, start + i, size)))
  }
  // Most have no subscriber, so the deep page of `popular` lies inside one long tie.
  await sql`update communities set subscriber_count = id % 997 where id % 5 = 0`.execute(
    database.read,
  )
  // As autovacuum soon would.
  if (database.dialect === 'postgres') await sql`analyze communities`.execute(database.read)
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
  }
}

await withRig(async (t) => {
  const { plc } = await new Network().start(t)
  const targets = []
  for (const size of SIZES) {
    const DATABASE_URL = await databaseUrl(t)
    const cursors = await seed(DATABASE_URL, size)
    const env = {
      DATABASE_URL,
      PLC_DIRECTORY_URL: plc.url,
      RATE_LIMIT_READS: 1e9,
      LOG_LEVEL: 'warn',
    }
    const database = await openDatabase(locate(DATABASE_URL))
    t.teardown(() => database.close())
    const emptyCache = () =>
      sql`update change_counter set version = version + 1`.execute(database.read)
    targets.push({
      emptyCache,
      server: await startServer(t, CLI, env),
      queries: queries(size, cursors),
    })
  }

  const rows = []
  for (const name of Object.keys(targets[0].queries)) {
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
