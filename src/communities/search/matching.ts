// Reads a page of the communities that match a search's words or a list's filters. Both are looked
// up in the full-text index.
import { type SqlBool, sql } from 'kysely'
import { selectValuesFromJsonArray } from '../../database/batch.js'
import type { Database, Dialect } from '../../database/database.js'
import {
  type Condition,
  hasMorePublicRowsAfterCursorThan,
  joinConditionsWithAnd,
  type PageQuery,
  type Row,
  readPageByFilteringThenSorting,
  readPublicPageByIndexScan,
} from '../browse/listing.js'
import type { Prefixes } from './query.js'
import { truncatePrefixToIndexedLength } from './words.js'

const SAMPLE_SIZE = 200
/**
 * Numbers from 0 to 65,535 that choose which communities are sampled to estimate how many match a
 * search. A number `p` picks the id that is `p / 65536` of the way from the lowest id to the
 * highest. The step of 40,503 is 65,536 divided by the golden ratio, which spreads the numbers
 * evenly without lining up with any regular pattern in the data.
 */
const SAMPLE_POINTS = JSON.stringify(
  Array.from({ length: SAMPLE_SIZE }, (_, n) => (n * 40_503) % 2 ** 16),
)
/**
 * A search word is too common to be worth looking up in the full-text index if it matches this many
 * times more communities than the rarest word of the same search.
 */
const COMMON_FACTOR = 20

/**
 * One lookup in the full-text index. If `isWhole` is true, the lookup finds only the indexed word
 * that equals the `term` field. Otherwise it finds every indexed word that starts with that field.
 */
interface Lookup {
  term: string
  isWhole: boolean
}

/**
 * Reads a page of the public communities that match `prefixes`. There are two ways to do that. If
 * many communities match, it is quickest to scan all of them in sorted order until the page is
 * full. If few match, it is quickest to find the matches in the full-text index and sort them. The
 * number of matches is estimated from a sample of the communities.
 */
export async function readCommunityPageMatchingPrefixes(
  database: Database,
  prefixes: Prefixes,
  page: PageQuery,
): Promise<Row[]> {
  if (prefixes.length === 0) return readPublicPageByIndexScan(database, page)
  const query = {
    ...page,
    rowFilters: [buildPrefixMatchCondition(database, prefixes), ...(page.rowFilters ?? [])],
  }

  const { texts, communitiesPerText } = await sampleSearchTexts(database)
  const hits = countTextsMatchingPrefixGroups(texts, prefixes)
  const rowsToSort = Math.ceil(hits * communitiesPerText)
  const rowsToScan = (query.limit * texts.length) / hits
  if (rowsToScan < rowsToSort) {
    // The matches may all come late in the sorted order, which would make the scan slow. So the
    // scan gives up once it has read as many rows as are expected to match in total (`rowsToSort`),
    // and the full-text index is used instead.
    const rows = await readPublicPageByIndexScan(database, query, rowsToSort)
    if (
      rows.length === query.limit ||
      !(await hasMorePublicRowsAfterCursorThan(database, query, rowsToSort))
    )
      return rows
  }
  const isInIndex = INDEX_CONDITIONS[database.dialect](chooseSearchIndexLookups(prefixes, texts))
  return readPageByFilteringThenSorting(database, query, isInIndex)
}

/**
 * Builds the SQL condition that a community has an indexed word starting with one prefix from each
 * group in `prefixes`. It searches the row's `search_text` column directly, and uses no index.
 */
export function buildPrefixMatchCondition({ dialect }: Database, prefixes: Prefixes): Condition {
  const findText = sql.raw(dialect === 'sqlite' ? 'instr' : 'strpos')
  const hasPrefix = (prefix: string) => sql`${findText}(search_text, ${` ${prefix}`}) > 0`
  return joinConditionsWithAnd(
    prefixes.map((group) => sql<SqlBool>`(${sql.join(group.map(hasPrefix), sql` or `)})`),
  )
}

/**
 * Reads the searchable words (the `search_text` column) of an evenly spread sample of communities.
 * The returned `communitiesPerText` estimates how many communities in the database each sampled one
 * represents.
 */
async function sampleSearchTexts({ read, dialect }: Database) {
  const lastId = sql`(select max(id) from communities)`
  const { rows } = await sql<{ search_text: string; last_id: number }>`
    with points (point) as ${selectValuesFromJsonArray(dialect, SAMPLE_POINTS, 'bigint')}
    select search_text, ${lastId} as last_id from communities
    where id in (select 1 + point * ${lastId} / 65536 from points)`.execute(read)
  const communitiesPerText = Math.max(1, (rows[0]?.last_id ?? 0) / SAMPLE_SIZE)
  return { texts: rows.map((row) => row.search_text), communitiesPerText }
}

function countTextsMatchingPrefixGroups(searchTexts: string[], prefixes: Prefixes): number {
  const isMatch = (text: string) =>
    prefixes.every((group) => group.some((prefix) => text.includes(` ${prefix}`)))
  return searchTexts.filter(isMatch).length
}

/**
 * Chooses what to look up in the full-text index to find the communities whose words start with the
 * given prefixes. `sample` holds the indexed words of some communities, and shows how common each
 * prefix is. A lookup that finds too many communities is chosen if it is much quicker than a
 * precise one. That does no harm, because the caller checks each result against the prefixes
 * afterwards.
 */
function chooseSearchIndexLookups(prefixes: Prefixes, sample: string[]): Lookup[][] {
  const countHits = (...group: string[]) => countTextsMatchingPrefixGroups(sample, [group])

  /**
   * Chooses how to look up a prefix in the full-text index. The index has exact entries for the
   * first few characters of each word (its stem), and those are faster to look up than a prefix.
   * The prefix's stem is therefore used if, in a sample of communities, it finds no more of them
   * than the whole prefix would find.
   */
  function chooseStemOrPrefixLookup(prefix: string): Lookup {
    const stem = truncatePrefixToIndexedLength(prefix)
    if (stem === prefix) return { term: prefix, isWhole: true }
    const hits = countHits(prefix)
    if (stem && hits > 0 && hits === countHits(stem)) return { term: stem, isWhole: true }
    return { term: prefix, isWhole: false }
  }

  // Each group of prefixes stands for one search word or filter. A prefix search reads every
  // matching entry of the index, which is slow for a common prefix. A group that needs such a
  // search is therefore not looked up, and only the other groups are used to find candidates.
  const fewestHits = Math.min(...prefixes.map((group) => countHits(...group)))
  const isCheap = ({ term, isWhole }: Lookup) =>
    isWhole || countHits(term) < COMMON_FACTOR * (1 + fewestHits)
  return prefixes
    .map((group) => group.map(chooseStemOrPrefixLookup))
    .filter((group) => group.every(isCheap))
}

/**
 * For each SQL dialect, a function that builds the SQL condition that searches the full-text index.
 * Each inner array of lookups holds alternatives, and a community must match at least one lookup
 * from every inner array. The search words need no escaping, because they never contain a quote or
 * a query operator.
 */
const INDEX_CONDITIONS: Record<Dialect, (lookups: Lookup[][]) => Condition> = {
  sqlite(lookups) {
    const groups = lookups.map((group) =>
      group.map(({ term, isWhole }) => `"${term}"${isWhole ? '' : '*'}`).join(' OR '),
    )
    const query = `(${groups.join(') AND (')})`
    return sql`id in (select rowid from community_search where community_search match ${query})`
  },
  postgres(lookups) {
    const groups = lookups.map((group) =>
      group.map(({ term, isWhole }) => `'${term}'${isWhole ? '' : ':*'}`).join(' | '),
    )
    // The subquery hides the search words from the query planner. When the planner sees them, it
    // often misjudges how many rows match, and reads the whole table.
    const query = sql`(select ${`(${groups.join(') & (')})`}::tsquery)`
    return sql`array_to_tsvector(string_to_array(search_text, ' ')) @@ ${query}`
  },
}
