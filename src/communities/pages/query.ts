import { type Expression, type ExpressionBuilder, type SqlBool, sql } from 'kysely'
import type { Database } from '../../database/database.js'
import type { Schema, Visibility } from '../../database/schema.js'
import { matchWords } from '../search/text-search.js'
import { type ListedCommunity, selectListed, withProfile } from '../store.js'

/** Each sort has an index. SQLite does not seek on a trailing `id`, so long ties must end before it. */
export const SORTS = {
  popular: { columns: ['subscriber_count', 'active_at', 'id'], direction: 'desc' },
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
  database: Database,
  query: PageQuery,
): Promise<{ communities: ListedCommunity[]; next?: Position }> {
  const { caller = '', sort, limit, subscribed = false, words } = query
  const { columns, direction } = SORTS[sort]
  const text = words && (await matchWords(database, words))
  const hasFewMatches = subscribed || text?.isSelective === true
  const select = selectListed(database.read, caller)
    .select(['subscriber_count', 'name_key', 'active_at'])
    .where((eb) => eb.and([visibleTo(eb, query, hasFewMatches), ...filters(eb, query)]))
    .where((eb) => text?.condition ?? eb.and([]))
    .limit(limit + 1)
  const rows = await columns.reduce((by, column) => by.orderBy(column, direction), select).execute()

  const last = rows.length > limit ? rows[limit - 1] : undefined
  return {
    communities: rows.slice(0, limit).map(withProfile),
    next: last && columns.map((column) => last[column]),
  }
}

/** Only public communities are listed, except to a caller who asks for their own. */
function visibleTo(eb: Builder, query: PageQuery, hasFewMatches: boolean): Expression<SqlBool> {
  const { caller = '', visibility, subscribed } = query
  // Hides the column from the sort's index, so that the planner starts from the few matches.
  const column = hasFewMatches ? sql<string>`visibility || ''` : eb.ref('visibility')
  const isOwn = eb('created_by', '=', caller)
  if (subscribed) {
    const exists = eb.or([eb(column, '!=', 'private'), isOwn])
    return visibility ? eb.and([exists, eb(column, '=', visibility)]) : exists
  }
  return visibility && visibility !== 'public'
    ? eb.and([isOwn, eb(column, '=', visibility)])
    : eb(column, '=', 'public')
}

function* filters(eb: Builder, query: PageQuery): Iterable<Expression<SqlBool>> {
  const { caller = '', sort, after, subscribed, category, language } = query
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
}
