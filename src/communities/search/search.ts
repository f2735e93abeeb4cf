import { type Expression, type SqlBool, sql } from 'kysely'
import type { Database } from '../../database/database.js'
import { invalidRequest } from '../../errors.js'
import { readReference } from '../names.js'
import { type PageQuery, type Row, readRows } from '../pages/query.js'
import { COMMON, fewCandidates, hasPrefixes } from './text-index.js'
import { type Prefixes, readQuery } from './words.js'

const MAX_WORDS = 32

/** The communities that `q` names exactly, and then the others that match, each in `popular` order. */
export async function searchRows(database: Database, q: string, query: PageQuery): Promise<Row[]> {
  if (!q.trim()) throw invalidRequest('q must not be blank')
  const { words, prefixes } = readQuery(q)
  if (words > MAX_WORDS) throw invalidRequest(`q must not have more than ${MAX_WORDS} words`)

  const isNamed = namedBy(q)
  const isPastNamed = query.after?.sort === 'popular'
  const named =
    isNamed && !isPastNamed
      ? await readRows(database, { ...query, sort: 'named' }, { where: [isNamed], isFew: true })
      : []
  const limit = query.limit - named.length
  if (limit === 0 || prefixes.length === 0) return named

  const rest = { ...query, limit, after: isPastNamed ? query.after : undefined }
  const others = isNamed ? [sql<SqlBool>`not (${isNamed})`] : []
  return [...named, ...(await matching(database, prefixes, rest, others))]
}

function namedBy(q: string): Expression<SqlBool> | undefined {
  const { by, value } = readReference(q) ?? {}
  if (!by) return undefined
  // Other domains' communities of this name are keyed `name!domain`, and `"` follows `!`.
  return by === 'name_key'
    ? sql`name_key >= ${value} and name_key < ${`${value}"`}`
    : sql`${sql.ref(by)} = ${value}`
}

/**
 * For common words a short walk down the sort's index fills the page, and the text index, whose
 * cost grows with the matches, is not asked. A few matches are read from it and sorted.
 */
async function matching(
  database: Database,
  prefixes: Prefixes,
  query: PageQuery,
  others: Expression<SqlBool>[],
): Promise<Row[]> {
  const where = [hasPrefixes(prefixes), ...others]
  const walked = await readRows(database, query, { where, within: COMMON * query.limit })
  if (walked.length === query.limit) return walked
  const few = await fewCandidates(database, prefixes)
  return readRows(database, query, few ? { where: [few, ...where], isFew: true } : { where })
}
