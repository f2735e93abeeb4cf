// Reads a page of the communities that have given terms: the words of a search, or a list's filters.
import { type SqlBool, sql } from 'kysely'
import { selectJsonValues } from '../../database/batch.js'
import type { Database, Dialect } from '../../database/database.js'
import {
  type Condition,
  findAndSort,
  hasMoreThan,
  joinWithAnd,
  type PageQuery,
  type Row,
  scanInOrder,
} from '../browse/listing.js'
import type { Prefixes } from './query.js'
import { findStem } from './words.js'

const SAMPLE_SIZE = 200
/**
 * The places among the community ids where the sample is taken, as fractions of 65,536. They are a
 * golden ratio apart, so that they spread evenly and fall in step with no pattern in the data.
 */
const SAMPLE_POINTS = JSON.stringify(
  Array.from({ length: SAMPLE_SIZE }, (_, n) => (n * 40_503) % 2 ** 16),
)
/** A prefix counts as common if it matches this many times more communities than the rarest group. */
const COMMON_FACTOR = 20

/** Something to look for in the text index: a whole term, or else every term that starts with it. */
interface Lookup {
  term: string
  isWhole: boolean
}

/**
 * Reads a page of the public communities that match `prefixes`. If many match, it is quickest to scan
 * in the sort's order and check each row. If few match, it is quickest to find them all in the text
 * index and sort them. A sample of the communities decides between the two.
 */
export async function readMatchingPage(
  database: Database,
  prefixes: Prefixes,
  page: PageQuery,
): Promise<Row[]> {
  if (prefixes.length === 0) return scanInOrder(database, page)
  const query = { ...page, rowFilters: [hasTerms(database, prefixes), ...(page.rowFilters ?? [])] }

  const { texts, communitiesPerText } = await sampleSearchTexts(database)
  const hits = countMatches(texts, prefixes)
  const rowsToSort = Math.ceil(hits * communitiesPerText)
  const rowsToScan = (query.limit * texts.length) / hits
  if (rowsToScan < rowsToSort) {
    // All the matches may lie far down the order, so the scan stops once it has cost as much as the sort.
    const rows = await scanInOrder(database, query, rowsToSort)
    if (rows.length === query.limit || !(await hasMoreThan(database, query, rowsToSort)))
      return rows
  }
  const isInIndex = INDEX_CONDITIONS[database.dialect](chooseLookups(prefixes, texts))
  return findAndSort(database, query, isInIndex)
}

/** The SQL condition that a community matches `prefixes`. It reads the row's text, and uses no index. */
export function hasTerms({ dialect }: Database, prefixes: Prefixes): Condition {
  const findText = sql.raw(dialect === 'sqlite' ? 'instr' : 'strpos')
  const hasPrefix = (prefix: string) => sql`${findText}(search_text, ${` ${prefix}`}) > 0`
  return joinWithAnd(
    prefixes.map((group) => sql<SqlBool>`(${sql.join(group.map(hasPrefix), sql` or `)})`),
  )
}

/** Reads the search texts of a sample of communities, and how many communities each one stands for. */
async function sampleSearchTexts({ read, dialect }: Database) {
  const lastId = sql`(select max(id) from communities)`
  const { rows } = await sql<{ search_text: string; last_id: number }>`
    with points (point) as ${selectJsonValues(dialect, SAMPLE_POINTS, 'bigint')}
    select search_text, ${lastId} as last_id from communities
    where id in (select 1 + point * ${lastId} / 65536 from points)`.execute(read)
  const communitiesPerText = Math.max(1, (rows[0]?.last_id ?? 0) / SAMPLE_SIZE)
  return { texts: rows.map((row) => row.search_text), communitiesPerText }
}

function countMatches(searchTexts: string[], prefixes: Prefixes): number {
  const isMatch = (text: string) =>
    prefixes.every((group) => group.some((prefix) => text.includes(` ${prefix}`)))
  return searchTexts.filter(isMatch).length
}

/**
 * Chooses what to look up in the text index. The lookups may find more communities than `prefixes`
 * match, where that is much quicker, because each row that they find is checked afterwards.
 */
function chooseLookups(prefixes: Prefixes, sample: string[]): Lookup[][] {
  const countHits = (...group: string[]) => countMatches(sample, [group])

  /** Replaces a prefix with its stem, a whole term, if that finds no more communities in the sample. */
  function toLookup(prefix: string): Lookup {
    const stem = findStem(prefix)
    if (stem === prefix) return { term: prefix, isWhole: true }
    const hits = countHits(prefix)
    if (stem && hits > 0 && hits === countHits(stem)) return { term: stem, isWhole: true }
    return { term: prefix, isWhole: false }
  }

  // The index reads every match of a prefix, so a group with a common prefix is not looked up.
  const fewestHits = Math.min(...prefixes.map((group) => countHits(...group)))
  const isCheap = ({ term, isWhole }: Lookup) =>
    isWhole || countHits(term) < COMMON_FACTOR * (1 + fewestHits)
  return prefixes.map((group) => group.map(toLookup)).filter((group) => group.every(isCheap))
}

/**
 * For each database, builds the condition that its text index finds a community under one lookup from
 * every group. Terms need no escaping, because `words.ts` lets no quote or operator into them.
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
    // The subquery hides the terms from the planner, whose guesses about them often lead to a full scan.
    const query = sql`(select ${`(${groups.join(') & (')})`}::tsquery)`
    return sql`array_to_tsvector(string_to_array(search_text, ' ')) @@ ${query}`
  },
}
