import { type Expression, type ExpressionBuilder, type SqlBool, sql } from 'kysely'
import type { Database } from '../../database/database.js'
import type { Schema, Visibility } from '../../database/schema.js'
import { hidden, shownVisibility } from '../visibility.js'
import { type Position, SORTS, type Sort } from './cursor.js'

export interface PageQuery {
  /** Only for a page of the caller's own: their subscriptions, or what they created. */
  caller?: string
  sort: Sort
  limit: number
  after?: Position
  visibility?: Visibility
  subscribed?: boolean
  category?: string
  /** In lower case. `en` also matches `en-gb`. */
  language?: string
}

export interface Row {
  id: number
  did: string
  handle: string
  record: string
  subscriberCount: number
  position: Position
}

interface Narrowing {
  where?: Expression<SqlBool>[]
  /** Whether to start from the rows that `where` selects, rather than walk the sort's index. */
  isFew?: boolean
  /** Look no further than this many rows down the sort. */
  within?: number
}

type Builder = ExpressionBuilder<Schema, 'communities'>

const COLUMNS = [
  'id',
  'did',
  'handle',
  'record',
  'subscriber_count',
  'name_key',
  'active_at',
  'listed_at',
] as const

const plain = (condition: Expression<SqlBool>) => condition
/**
 * The same condition, tested row by row. PostgreSQL then expects half the rows to pass. Where it
 * expects very few, it sorts the whole table rather than walk an index until the page is full.
 */
const opaque = (condition: Expression<SqlBool>) => sql<SqlBool>`coalesce(${condition}, false)`
const isShown = opaque(sql`${hidden} is null`)

export async function readRows(
  { read: db }: Database,
  query: PageQuery,
  { where = [], isFew = query.subscribed, within }: Narrowing = {},
): Promise<Row[]> {
  const { sort, limit } = query
  const { columns, direction } = SORTS[sort]
  const order = sql.raw(columns.map((column) => `${column} ${direction}`).join())
  // The planner is shown the conditions that it should start from, and not the others.
  const [onWalk, onMatch] = isFew ? [opaque, plain] : [plain, opaque]
  const walk = db
    .selectFrom('communities')
    .where((eb) => eb.and([visibleTo(eb, query), ...following(query)].map(onWalk)))
  const source = within
    ? db.selectFrom(walk.selectAll().orderBy(order).limit(within).as('communities'))
    : walk
  const rows = await (source as typeof walk)
    .select(COLUMNS)
    .where((eb) => eb.and([...where.map(onMatch), ...filters(eb, query), isShown]))
    .orderBy(order)
    .limit(limit)
    .execute()
  return rows.map((row) => ({
    ...row,
    subscriberCount: row.subscriber_count,
    position: { sort, values: columns.map((column) => row[column]) },
  }))
}

/** Only public communities are listed, except to a caller who asks for their own. */
function visibleTo(eb: Builder, query: PageQuery): Expression<SqlBool> {
  const { caller = '', visibility, subscribed } = query
  const isOwn = eb.and({ created_by: caller, remote: 0 })
  if (subscribed) {
    const exists = eb.or([eb('visibility', '!=', 'private'), isOwn])
    return visibility ? eb.and([exists, eb(shownVisibility, '=', visibility)]) : exists
  }
  return visibility && visibility !== 'public'
    ? eb.and([isOwn, eb('visibility', '=', visibility)])
    : eb('visibility', '=', 'public')
}

function following({ sort, after }: PageQuery): Expression<SqlBool>[] {
  if (!after) return []
  const { columns, direction } = SORTS[sort]
  const values: unknown[] = [...after.values]
  if (values.length < columns.length) {
    // Format 1's cursor of `new`. Its rows kept the order of their ids.
    values.unshift(
      sql`(select listed_at from communities where id <= ${values[0]} order by id desc limit 1)`,
    )
  }
  const key = sql.join(columns.map(sql.ref))
  return [sql`(${key}) ${sql.raw(direction === 'asc' ? '>' : '<')} (${sql.join(values)})`]
}

function* filters(eb: Builder, query: PageQuery): Iterable<Expression<SqlBool>> {
  const { caller = '', subscribed, category, language } = query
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
    yield opaque(eb.or([eb('language', '=', language), eb('language', 'like', `${language}-%`)]))
}
