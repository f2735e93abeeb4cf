import { type Expression, type RawBuilder, type SqlBool, sql } from 'kysely'
import { jsonValues } from '../../database/batch.js'
import type { Database, Dialect } from '../../database/database.js'
import type { Prefixes } from './words.js'

// The prefixes come from `readQuery`, so they hold no quote or wildcard.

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

/** A condition that lists the text index's matches. Undefined if they are too many to sort. */
export async function fewMatches(
  { read: db, dialect }: Database,
  prefixes: Prefixes,
): Promise<Expression<SqlBool> | undefined> {
  const { rows } = await sql<{ id: number }>`${MATCHES[dialect](prefixes)}
    limit ${sql.lit(MAX_FEW + 1)}`.execute(db)
  if (rows.length > MAX_FEW) return undefined
  return sql`id in ${jsonValues(dialect, JSON.stringify(rows.map(({ id }) => id)), 'bigint')}`
}

/** The same condition, tested row by row. */
export function hasPrefixes(prefixes: Prefixes): Expression<SqlBool> {
  const begins = (prefix: string) => sql`' ' || search_text like ${`% ${prefix}%`}`
  const groups = prefixes.map((group) => sql`(${sql.join(group.map(begins), sql` or `)})`)
  return sql`${sql.join(groups, sql` and `)}`
}
