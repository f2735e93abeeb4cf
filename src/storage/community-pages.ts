import { type Expression, type ExpressionBuilder, type SqlBool, sql } from 'kysely'
import { type ListedCommunity, selectListed, withProfile } from './community-store.js'
import type { Database, Dialect } from './database.js'
import type { Schema, Visibility } from './schema.js'

/** Each sort has an index on these columns, and a key that is unique. */
export const SORTS = {
  popular: { columns: ['subscriber_count', 'id'], direction: 'desc' },
  new: { columns: ['id'], direction: 'desc' },
  alphabetical: { columns: ['name_key'], direction: 'asc' },
  active: { columns: ['active_at', 'id'], direction: 'desc' },
} as const

export type Sort = keyof typeof SORTS
export type Position = (string | number)[]

export interface PageQuery {
  caller: string | undefined
  sort: Sort
  limit: number
  after?: Position
  visibility?: Visibility
  subscribed?: boolean
  category?: string
  /** In lower case. `en` also matches `en-gb`. */
  language?: string
  /** From `wordsOf`. Each must begin a word of the community's. */
  words?: string[]
}

type Builder = ExpressionBuilder<Schema, 'communities'>

export async function readPage(
  { read: db, dialect }: Database,
  query: PageQuery,
): Promise<{ communities: ListedCommunity[]; next?: Position }> {
  const { caller = '', sort, limit } = query
  const { columns, direction } = SORTS[sort]
  const select = selectListed(db, caller)
    .select(['subscriber_count', 'name_key', 'active_at'])
    .where((eb) => eb.and([visibleTo(eb, query), ...filters(eb, dialect, query)]))
    .limit(limit + 1)
  const rows = await columns.reduce((by, column) => by.orderBy(column, direction), select).execute()

  const last = rows.length > limit ? rows[limit - 1] : undefined
  return {
    communities: rows.slice(0, limit).map(withProfile),
    next: last && columns.map((column) => last[column]),
  }
}

/** Only public communities are listed, except to a caller who asks for their own. */
function visibleTo(eb: Builder, query: PageQuery): Expression<SqlBool> {
  const { caller = '', visibility, subscribed, words } = query
  // Hides the column from the sort's index, so that the planner starts from the few matches.
  const column = subscribed || words ? sql<string>`visibility || ''` : eb.ref('visibility')
  const isOwn = eb('created_by', '=', caller)
  if (subscribed) {
    const exists = eb.or([eb(column, '!=', 'private'), isOwn])
    return visibility ? eb.and([exists, eb(column, '=', visibility)]) : exists
  }
  return visibility && visibility !== 'public'
    ? eb.and([isOwn, eb(column, '=', visibility)])
    : eb(column, '=', 'public')
}

function* filters(eb: Builder, dialect: Dialect, query: PageQuery): Iterable<Expression<SqlBool>> {
  const { caller = '', sort, after, subscribed, category, language, words } = query
  if (after) {
    const { columns, direction } = SORTS[sort]
    const key = sql`(${sql.join(columns.map(sql.ref))})`
    yield eb(key, direction === 'asc' ? '>' : '<', sql`(${sql.join(after)})`)
  }
  if (subscribed) {
    const mine = eb.selectFrom('subscriptions').where('subscriber', '=', caller)
    yield eb('id', 'in', mine.where('active', '=', 1).select('community_id'))
  }
  if (category !== undefined) {
    const tagged = eb.selectFrom('community_categories').where('category', '=', category)
    yield eb.exists(tagged.whereRef('community_id', '=', 'communities.id').select('category'))
  }
  // A language tag has no character that LIKE treats specially.
  if (language)
    yield eb.or([eb('language', '=', language), eb('language', 'like', `${language}-%`)])
  if (words) yield words.length > 0 ? TEXT_MATCH[dialect](words) : eb.lit(false)
}

const TEXT_MATCH: Record<Dialect, (words: string[]) => Expression<SqlBool>> = {
  sqlite: (words) => {
    const query = words.map((word) => `"${word}"*`).join(' ')
    return sql`id in (select rowid from community_search where community_search match ${query})`
  },
  postgres: (words) => {
    const query = words.map((word) => `'${word}':*`).join(' & ')
    return sql`array_to_tsvector(string_to_array(search_text, ' ')) @@ ${query}::tsquery`
  },
}
