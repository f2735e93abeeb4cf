import { type Expression, type SqlBool, sql } from 'kysely'
import type { Database, Dialect } from '../../database/database.js'

const MAX_SELECTIVE = 1000

/** Selects, from the text index, the ids of the communities that have every prefix. */
const MATCHES: Record<Dialect, (words: string[]) => Expression<unknown>> = {
  sqlite: (words) => {
    const query = words.map((word) => `"${word}"*`).join(' ')
    return sql`select rowid from community_search where community_search match ${query}`
  },
  postgres: (words) => {
    const query = words.map((word) => `'${word}':*`).join(' & ')
    return sql`select id from communities
      where array_to_tsvector(string_to_array(search_text, ' ')) @@ ${query}::tsquery`
  },
}

/**
 * A few matches are read from the text index and sorted. Sorting many would be slow,
 * and then a walk down the sort's own index soon fills a page.
 * The words come from `wordsOf`, so they hold no quote or wildcard.
 */
export async function matchWords(
  { read: db, dialect }: Database,
  words: string[],
): Promise<{ condition: Expression<SqlBool>; isSelective: boolean }> {
  if (words.length === 0) return { condition: sql.lit(false), isSelective: true }
  const matches = MATCHES[dialect](words)
  const { rows } = await sql`${matches} limit 1 offset ${sql.lit(MAX_SELECTIVE)}`.execute(db)
  if (rows.length === 0) return { condition: sql`id in (${matches})`, isSelective: true }
  const tests = words.map((word) => sql`' ' || search_text like ${`% ${word}%`}`)
  return { condition: sql`${sql.join(tests, sql` and `)}`, isSelective: false }
}
