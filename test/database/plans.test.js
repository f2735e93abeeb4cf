// PostgreSQL chooses a plan from its guesses, and a bad one gives the right rows, slowly.
import t from 'tap'
import { readRows } from '#src/communities/pages/query.js'
import { searchRows } from '#src/communities/search/search.js'
import { databaseUrl } from '#src/config/parsers.js'
import { openDatabase } from '#src/database/open.js'
import { needsPostgres, query } from '../helpers/databases.js'
import { postgresUrl } from '../helpers/stores.js'

const ROWS = 20_000
const SEED = `
  insert into communities (did, handle, name_key, created_by, on_pds, cid, revision, visibility,
    subscriber_count, active_at, listed_at, record, search_text)
  select 'did:web:c' || n, 'c' || n, 'c' || n, 'did:web:creator', 0, '', 1, 'public', n % 97, n, n, '{}',
    concat_ws(' ', 'all', case when n % 15 = 0 then 'many' end, case when n % 99 = 0 then 'few' end)
  from generate_series(1, ${ROWS}) as n;
  insert into inactive_accounts select 'did:web:gone' || n, 'deleted', 0 from generate_series(1, ${ROWS}) as n;
  analyze communities, inactive_accounts`

/** The rows that a plan read from tables, whether it kept them or not. */
function rowsRead(node) {
  const each = node['Actual Rows'] + (node['Rows Removed by Filter'] ?? 0)
  const own = node['Relation Name'] ? each * node['Actual Loops'] : 0
  return (node.Plans ?? []).reduce((sum, child) => sum + rowsRead(child), own)
}

t.test('a page reads a small part of the tables', needsPostgres, async (t) => {
  const url = await postgresUrl(t)
  const database = await openDatabase(databaseUrl(url), { patient: true })
  t.teardown(() => database.close())
  await query(url, SEED)

  const sent = []
  const read = database.read.withPlugin({
    transformQuery({ node, queryId }) {
      if (node.kind === 'RawNode' || node.limit) sent.push({ node, queryId })
      return node
    },
    transformResult: async ({ result }) => result,
  })
  const watched = { ...database, read }
  const pages = [
    ...['popular', 'new', 'alphabetical', 'active'].map((sort) => [
      `list ${sort}`,
      () => readRows(watched, { sort, limit: 50 }),
    ]),
    ...['few', 'many', 'all', 'all few', 'all many'].map((q) => [
      `search, ${q} match`,
      () => searchRows(watched, q, { sort: 'popular', limit: 50 }),
    ]),
  ]
  for (const [name, page] of pages) {
    t.equal((await page()).length, 50, name)
    let total = 0
    for (const { node, queryId } of sent.splice(0)) {
      const compiled = database.read.getExecutor().compileQuery(node, queryId)
      const sql = `explain (analyze, format json) ${compiled.sql}`
      const { rows } = await database.read.executeQuery({ ...compiled, sql })
      const [{ Plan, JIT }] = rows[0]['QUERY PLAN']
      t.notOk(JIT, `${name} does not look costly enough to compile`)
      total += rowsRead(Plan)
    }
    t.ok(total >= 50 && total < ROWS / 5, `${name} reads ${total} rows`)
  }
})
