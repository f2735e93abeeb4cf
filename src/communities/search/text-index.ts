import { type Expression, type RawBuilder, type SqlBool, sql } from 'kysely'
import { jsonValues } from '../../database/batch.js'
import type { Database, Dialect } from '../../database/database.js'
import type { Prefixes } from './words.js'

// The prefixes come from `readQuery`, so they hold no quote or wildcard.

/** Words that one community in this many has are common. */
export const COMMON = 10
const SAMPLE = 100
const MAX_FEW = 1000

const MATCHES: Record<Dialect, (prefixes: Prefixes) => RawBuilder<unknown>> = {
  sqlite: (prefixes) => {
    const query = prefixes.map((group) => `(${group.map((each) => `"${each}"*`).join(' OR ')})`)
    return sql`select rowid as id from community_search where community_search match ${query.join(' AND ')}`
  },
  postgres: (prefixes) => {
    const query = prefixes.map((group) => `(${group.map((each) => `'${each}':*`).join(' | ')})`)
    return sql`select id from communities
      where array_to_tsvector(string_to_array(search_text, ' ')) @@ ${query.join(' & ')}::tsquery`
  },
}

/**
 * A condition that lists a few communities, among which are all the matches. Undefined if the
 * matches are too many to sort.
 */
export async function fewCandidates(
  database: Database,
  prefixes: Prefixes,
): Promise<Expression<SqlBool> | undefined> {
  // The index reads all the matches of every word, so it is first asked without the common ones.
  const rare = prefixes.length > 1 ? await withoutCommon(database, prefixes) : prefixes
  const isShorter = rare.length > 0 && rare.length < prefixes.length
  for (const asked of isShorter ? [rare, prefixes] : [prefixes]) {
    const { rows } = await sql<{ id: number }>`${MATCHES[database.dialect](asked)}
      limit ${sql.lit(MAX_FEW + 1)}`.execute(database.read)
    const ids = JSON.stringify(rows.map(({ id }) => id))
    if (rows.length <= MAX_FEW) return sql`id in ${jsonValues(database.dialect, ids, 'bigint')}`
  }
  return undefined
}

async function withoutCommon({ read: db }: Database, prefixes: Prefixes): Promise<Prefixes> {
  const sample = await db.selectFrom('communities').select('search_text').limit(SAMPLE).execute()
  const texts = sample.map(({ search_text }) => ` ${search_text}`)
  const countOf = (group: string[]) =>
    texts.filter((text) => group.some((prefix) => text.includes(` ${prefix}`))).length
  return prefixes.filter((group) => countOf(group) < SAMPLE / COMMON)
}

/** The condition that a community matches, tested row by row. */
export function hasPrefixes(prefixes: Prefixes): Expression<SqlBool> {
  const begins = (prefix: string) => sql`' ' || search_text like ${`% ${prefix}%`}`
  const groups = prefixes.map((group) => sql`(${sql.join(group.map(begins), sql` or `)})`)
  return sql`${sql.join(groups, sql` and `)}`
}
