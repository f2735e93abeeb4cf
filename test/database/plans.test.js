// PostgreSQL chooses a plan from its guesses, and a bad one gives the right rows, slowly.
import { sql } from 'kysely'
import { readPublicPageByIndexScan } from '#src/communities/browse/listing.js'
import { readCommunityPageMatchingPrefixes } from '#src/communities/search/matching.js'
import { searchCommunitiesBestMatchFirst } from '#src/communities/search/search.js'
import { buildHashedIndexEntryForFilter } from '#src/communities/search/words.js'
import {
  applySubscriptionRecordChanges,
  backfillNextSubscriptionBatch,
} from '#src/communities/subscriptions/records.js'
import { parseDatabaseUrl } from '#src/config/parsers.js'
import { selectRowsFromJsonArray, selectValuesFromJsonArray } from '#src/database/batch.js'
import { openDatabase } from '#src/database/open.js'
import { needsPostgres, query } from '../helpers/databases.js'
import { postgresUrl } from '../helpers/stores.js'
import t from '../helpers/tap.js'

const ROWS = 20_000
const [PROLIFIC, MODEST] = ['did:web:creator', 'did:web:modest'].map((did) =>
  buildHashedIndexEntryForFilter('creator', did),
)
const seed = (rows) => `
  insert into communities (did, handle, name_key, created_by, on_pds, cid, revision, visibility,
    subscriber_count, active_at, listed_at, record, search_text)
  select 'did:web:c' || n, 'c' || n, 'c' || n, 'did:web:creator', 0, '', 1, 'public', n % 97, n, n, '{}',
    concat_ws(' ', '§3 §4', case when n % 199 = 0 then '${MODEST}' else '${PROLIFIC}' end, 'all',
      case when n % 15 = 0 then 'many' end, case when n % 99 = 0 then 'few' end)
  from generate_series(1, ${rows}) as n;
  insert into inactive_accounts (did, status, since) select 'did:web:gone' || n, 'deleted', 0 from generate_series(1, ${rows}) as n;
  analyze communities, inactive_accounts`

/** The rows that a plan read from tables or tried in joins, whether it kept them or not. */
function rowsRead(node) {
  const scanned = node['Relation Name']
    ? node['Actual Rows'] + (node['Rows Removed by Filter'] ?? 0)
    : 0
  const own = (scanned + (node['Rows Removed by Join Filter'] ?? 0)) * node['Actual Loops']
  return (node.Plans ?? []).reduce((sum, child) => sum + rowsRead(child), own)
}

/** `explain` runs the statements that `watched` has sent since its last call, and adds up their cost. */
async function start(t, rows = ROWS) {
  const url = await postgresUrl(t)
  const database = await openDatabase(parseDatabaseUrl(url), { patient: true })
  t.teardown(() => database.close())
  await query(url, seed(rows))

  const sent = []
  const read = database.read.withPlugin({
    transformQuery({ node, queryId }) {
      if (node.kind === 'RawNode' || node.limit) sent.push({ node, queryId })
      return node
    },
    transformResult: async ({ result }) => result,
  })
  async function explain() {
    const cost = { rows: 0, isCompiled: false }
    for (const { node, queryId } of sent.splice(0)) {
      const compiled = database.read.getExecutor().compileQuery(node, queryId)
      const explained = { ...compiled, sql: `explain (analyze, format json) ${compiled.sql}` }
      const [{ Plan, JIT }] = (await database.read.executeQuery(explained)).rows[0]['QUERY PLAN']
      cost.rows += rowsRead(Plan)
      cost.isCompiled ||= JIT !== undefined
    }
    return cost
  }
  return { url, watched: { ...database, read }, explain }
}

t.test('a page reads a small part of the tables', needsPostgres, async (t) => {
  const { watched, explain } = await start(t)
  const pages = [
    ...['popular', 'new', 'alphabetical', 'active'].map((sort) => [
      `list ${sort}`,
      () => readPublicPageByIndexScan(watched, { sort, limit: 50 }),
    ]),
    ...Object.entries({ most: PROLIFIC, few: MODEST }).flatMap(([share, tag]) =>
      ['popular', 'alphabetical'].map((sort) => [
        `list ${sort}, by the creator of ${share}`,
        () => readCommunityPageMatchingPrefixes(watched, [[tag]], { sort, limit: 50 }),
      ]),
    ),
    ...['few', 'many', 'all', 'all few', 'all many'].map((q) => [
      `search, ${q} match`,
      () => searchCommunitiesBestMatchFirst(watched, q, [], { sort: 'popular', limit: 50 }),
    ]),
  ]
  for (const [name, page] of pages) {
    t.equal((await page()).length, 50, name)
    const { rows, isCompiled } = await explain()
    t.notOk(isCompiled, `${name} does not look costly enough to compile`)
    t.ok(rows >= 50 && rows < ROWS / 5, `${name} reads ${rows} rows`)
  }
})

t.test('a batch of one does not read a small table whole', needsPostgres, async (t) => {
  const { watched, explain } = await start(t, 1000)
  for (const batch of [
    selectValuesFromJsonArray('postgres', '["did:web:c7"]'),
    selectRowsFromJsonArray('postgres', '[{"did":"did:web:c7"}]', { did: 'text' }),
  ]) {
    const found = await sql`select handle from communities where did in ${batch}`.execute(
      watched.read,
    )
    t.strictSame(found.rows, [{ handle: 'c7' }])
    t.equal((await explain()).rows, 1)
  }
})

t.test('merging records does not compare each with every other', needsPostgres, async (t) => {
  const { url, watched, explain } = await start(t)
  const RECORDS = 1000
  /** A resync that finds a new version of each of the user's records. */
  const ofUser = (did, getSubject) => (cid) => {
    const found = Array.from({ length: RECORDS }, (_, n) => ({
      rkey: String(n + 1),
      cid,
      record: { subject: getSubject(n + 1) },
    }))
    return applySubscriptionRecordChanges(watched.read, did, { put: found, remove: [] })
  }
  async function ofCommunity() {
    for (let after = ''; after !== null; ) {
      await backfillNextSubscriptionBatch(watched.read, 'did:web:c2', after)
      after = (await query(url, "select merged_to from communities where handle = 'c2'"))[0]
        .merged_to
    }
  }
  const floods = [
    [
      'one user, one community',
      `'did:web:a'`,
      `'did:web:c1'`,
      ofUser('did:web:a', () => 'did:web:c1'),
    ],
    [
      'one user, many communities',
      `'did:web:b'`,
      `'did:web:c' || n`,
      ofUser('did:web:b', (n) => `did:web:c${n}`),
    ],
    ['many users, one community', `'did:web:u' || n`, `'did:web:c2'`, ofCommunity],
  ]
  for (const [name, subscriber, subject, merge] of floods) {
    await query(
      url,
      `insert into subscription_records
        select ${subscriber}, n, ${subject}, '', 3, '', 1 from generate_series(1, ${RECORDS}) as n`,
    )
    // A flood is merged before PostgreSQL has sampled it, and again after.
    for (const statistics of ['old', 'new']) {
      await merge(statistics)
      const { rows } = await explain()
      t.ok(
        rows >= RECORDS && rows < 100 * RECORDS,
        `${name}, ${statistics} statistics: ${rows} rows`,
      )
      await query(url, 'analyze subscriptions, subscription_records')
    }
  }
})
