import { type Expression, type RawBuilder, type SqlBool, sql } from 'kysely'
import type { Database, Dialect } from '../../database/database.js'
import type { Prefixes } from './words.js'

// The prefixes come from `readQuery`, so they hold no quote or wildcard.

const MAX_FEW = 1000

const MATCHES: Record<Dialect, (prefixes: Prefixes) => RawBuilder<unknown>> = {
  sqlite: (prefixes) => {
    const query = prefixes.map((group) => `(${group.map((each) => `"${each}"*`).join(' OR ')})`)
    return sql`select rowid from community_search where community_search match ${query.join(' AND ')}`
  },
  postgres: (prefixes) => {
    const query = prefixes.map((group) => `(${group.map((each) => `'${each}':*`).join(' | ')})`)
    return sql`select id from communities
      where array_to_tsvector(string_to_array(search_text, ' ')) @@ ${query.join(' & ')}::tsquery`
  },
}

/** A condition that reads the matches from the text index. Undefined if they are too many to sort. */
export async function fewMatches(
  { read: db, dialect }: Database,
  prefixes: Prefixes,
): Promise<Expression<SqlBool> | undefined> {
  const matches = MATCHES[dialect](prefixes)
  const { rows } = await sql`${matches} limit 1 offset ${sql.lit(MAX_FEW)}`.execute(db)
  return rows.length === 0 ? sql`id in (${matches})` : undefined
}

/** The same condition, tested row by row. */
export function hasPrefixes(prefixes: Prefixes): Expression<SqlBool> {
  const begins = (prefix: string) => sql`' ' || search_text like ${`% ${prefix}%`}`
  const groups = prefixes.map((group) => sql`(${sql.join(group.map(begins), sql` or `)})`)
  return sql`${sql.join(groups, sql` and `)}`
}
