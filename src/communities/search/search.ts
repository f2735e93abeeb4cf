// Finds communities by their terms: the words of a search, and the filters of any list.
import { type SqlBool, sql } from 'kysely'
import { jsonValues } from '../../database/batch.js'
import type { Database, Dialect } from '../../database/database.js'
import { invalidRequest } from '../../lib/errors.js'
import {
  allOf,
  type Condition,
  goesOn,
  type PageQuery,
  type Row,
  type Sort,
  sortRows,
  walkRows,
} from '../browse/listing.js'
import { readReference } from '../names.js'
import { type Prefixes, readQuery, stemOf } from './words.js'

const MAX_WORDS = 32
const SAMPLE_SIZE = 200

/** The parts of a search's results, in order. Within each, the most popular come first. */
export const PARTS: [Sort, ...Sort[]] = ['named', 'popular', 'loose']

/** What `q` names, then what has its words, then what has them only apart. */
export async function searchRows(
  database: Database,
  q: string,
  filters: Prefixes,
  { limit, after }: PageQuery,
): Promise<Row[]> {
  if (!q.trim()) throw invalidRequest('q must not be blank')
  const { words, exact, loose } = readQuery(q)
  if (words > MAX_WORDS) throw invalidRequest(`q must not have more than ${MAX_WORDS} words`)

  const isNamed = await namedBy(database, q)
  const rows: Row[] = []
  // What an earlier part holds is left out of the later ones.
  const tests: Condition[] = []
  const first = PARTS.indexOf(after?.sort ?? 'named')
  for (const [index, sort] of PARTS.entries()) {
    const prefixes = [undefined, exact, loose][index]
    const part = prefixes?.length ? hasTerms(database, prefixes) : sort === 'named' && isNamed
    if (!part) continue
    const query = { sort, limit: limit - rows.length, after: index === first ? after : undefined }
    if (index >= first && query.limit > 0) {
      const found = prefixes
        ? matchingRows(database, [...prefixes, ...filters], { ...query, tests })
        : sortRows(database, { ...query, tests: [hasTerms(database, filters)] }, part)
      rows.push(...(await found))
    }
    tests.push(sql`not ${part}`)
  }
  return rows
}

/** The condition for the communities that `q` is a reference to, or a link to. */
async function namedBy(database: Database, q: string): Promise<Condition | undefined> {
  const direct = referredTo(q)
  if (direct) return direct
  for (const text of referencesInLink(q.trim())) {
    const linked = referredTo(text)
    if (linked && (await sortRows(database, { sort: 'named', limit: 1 }, linked)).length > 0)
      return linked
  }
  return undefined
}

function referredTo(text: string): Condition | undefined {
  const { by, value } = readReference(text) ?? {}
  if (!by) return undefined
  // Other domains' communities of this name are keyed `name!domain`, and `"` follows `!`.
  return by === 'name_key'
    ? sql`(name_key >= ${value} and name_key < ${`${value}"`})`
    : sql`(${sql.ref(by)} = ${value})`
}

const LINK = /^(?:https?:\/\/)?(?:www\.)?([a-z\d.-]+)(?::\d+)?((?:\/[^\s?#]*)?)([?#]\S*)?$/i

/** What in a link may be a community's reference, the likeliest first. */
function referencesInLink(text: string): Set<string> {
  const [, host, path = '', rest = ''] = LINK.exec(text) ?? []
  if (!host) return new Set()
  const ends = [path, rest].flatMap((part) => [part, percentDecoded(part)].map(lastSegment))
  return new Set([...ends.flatMap((end) => [`${end}@${host}`, end]), host])
}

function lastSegment(part: string): string {
  const segments = part.replace('/social.coves.community.profile/self', '').split(/[/?#=]/)
  return segments.findLast(Boolean) ?? ''
}

function percentDecoded(text: string): string {
  try {
    return decodeURIComponent(text)
  } catch {
    return text
  }
}

/**
 * There are two ways to fill a page: walk down the sort and test each row, which is short if many
 * match, or sort all that the text index finds, which is short if few do. A sample tells which.
 */
export async function matchingRows(
  database: Database,
  prefixes: Prefixes,
  page: PageQuery,
): Promise<Row[]> {
  if (prefixes.length === 0) return walkRows(database, page)
  const query = { ...page, tests: [hasTerms(database, prefixes), ...(page.tests ?? [])] }
  const { texts, rowsEach } = await sampleOf(database)
  const hits = texts.filter((text) => prefixes.every((group) => hasAny(text, group))).length
  const matches = Math.ceil(hits * rowsEach)
  if ((query.limit * texts.length) / hits < matches) {
    // The matches may all lie far down, so the walk gives up when sorting them would be done.
    const rows = await walkRows(database, query, matches)
    if (rows.length === query.limit || !(await goesOn(database, query, matches))) return rows
  }
  return sortRows(database, query, IN_INDEX[database.dialect](lookupsFor(prefixes, texts)))
}

/** Where the sample lies among the ids, in 2^16ths. Steps of the golden ratio follow no pattern. */
const SAMPLE_POINTS = JSON.stringify(
  Array.from({ length: SAMPLE_SIZE }, (_, n) => (n * 40_503) % 2 ** 16),
)

/** Some communities' search texts, and how many communities each stands for. */
async function sampleOf({ read, dialect }: Database) {
  const last = sql`(select max(id) from communities)`
  const { rows } = await sql<{ search_text: string; last: number }>`
    with points (point) as ${jsonValues(dialect, SAMPLE_POINTS, 'bigint')}
    select search_text, ${last} as last from communities
    where id in (select 1 + point * ${last} / 65536 from points)`.execute(read)
  const rowsEach = Math.max(1, (rows[0]?.last ?? 0) / SAMPLE_SIZE)
  return { texts: rows.map((row) => row.search_text), rowsEach }
}

const hasAny = (text: string, group: string[]) => group.some((each) => text.includes(` ${each}`))

/** The same test as `hasAny`, for every group, in SQL. */
export function hasTerms({ dialect }: Database, prefixes: Prefixes): Condition {
  const position = sql.raw(dialect === 'sqlite' ? 'instr' : 'strpos')
  const has = (prefix: string) => sql`${position}(search_text, ${` ${prefix}`}) > 0`
  const groups = prefixes.map((group) => sql<SqlBool>`(${sql.join(group.map(has), sql` or `)})`)
  return allOf([sql`true`, ...groups])
}

/** As `Prefixes`, but a term may be asked for whole. */
type Lookups = { term: string; isWhole: boolean }[][]

/** What to ask the index: a little more than the matches, where that is much quicker to find. */
function lookupsFor(prefixes: Prefixes, sample: string[]): Lookups {
  const hits = (group: string[]) => sample.filter((text) => hasAny(text, group)).length
  function lookup(prefix: string) {
    const stem = stemOf(prefix)
    const count = hits([prefix])
    const isWhole = stem === prefix || (!!stem && count > 0 && count === hits([stem]))
    return { term: isWhole ? (stem as string) : prefix, isWhole }
  }
  // The index reads every match of a prefix, so a common one is left out beside a rare group.
  const common = 20 * (1 + Math.min(...prefixes.map(hits)))
  return prefixes
    .map((group) => group.map(lookup))
    .filter((group) => group.every(({ term, isWhole }) => isWhole || hits([term]) < common))
}

// Terms come from words.ts, so they hold no quote or operator.
const IN_INDEX: Record<Dialect, (lookups: Lookups) => Condition> = {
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
    // In a subquery, or the planner would guess from the terms, and often read the whole table.
    const query = sql`(select ${`(${groups.join(') & (')})`}::tsquery)`
    return sql`array_to_tsvector(string_to_array(search_text, ' ')) @@ ${query}`
  },
}
