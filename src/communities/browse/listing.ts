// The SQL that reads one page of communities, in a sort's order and starting after a cursor.
import { type Expression, type SqlBool, sql } from 'kysely'
import type { Database } from '../../database/database.js'
import type { Visibility } from '../../database/schema.js'
import { hidden, shownVisibility } from '../visibility.js'
import { type Position, SORTS, type Sort } from './cursor.js'

export type Condition = Expression<SqlBool>

export interface PageQuery {
  sort: Sort
  limit: number
  /** The page starts after this position. Without one, it is the first page. */
  after?: Position
  /** Conditions that the database checks on one row after another, until the page is full. */
  rowFilters?: Condition[]
}

/** A community on a page. */
export interface Row {
  id: number
  did: string
  handle: string
  /** The profile record, as JSON. */
  record: string
  subscriberCount: number
  position: Position
}

const IS_PUBLIC = sql<SqlBool>`visibility = 'public'`
const IS_NOT_HIDDEN = sql<SqlBool>`${hidden} is null`

/** Combines conditions into one that holds when all of them do. An empty list always holds. */
export function joinWithAnd(conditions: Condition[]): Condition {
  return sql`(${sql.join([sql`true`, ...conditions], sql` and `)})`
}

/**
 * Reads a page of public communities by following the sort's own index. If `maxScanned` is given, it
 * looks at no more communities than that, and the page may come back short.
 */
export function scanInOrder(
  database: Database,
  query: PageQuery,
  maxScanned?: number,
): Promise<Row[]> {
  const order = toOrderBy(query.sort)
  const limit = maxScanned === undefined ? sql`` : sql`order by ${order} limit ${maxScanned}`
  const from = sql`(
    select * from communities where ${IS_PUBLIC} and ${isAfterCursor(query)} ${limit}
  ) as communities`
  return readRows(database, query, from, order)
}

/** Whether more than `count` public communities follow the query's cursor. */
export async function hasMoreThan(
  { read }: Database,
  query: PageQuery,
  count: number,
): Promise<boolean> {
  const { rows } = await sql`select 1 from communities
    where ${IS_PUBLIC} and ${isAfterCursor(query)}
    order by ${toOrderBy(query.sort)} limit 1 offset ${count}`.execute(read)
  return rows.length > 0
}

/**
 * Reads a page by finding all the communities that meet `isCandidate`, and sorting those that also
 * meet `isVisible`. The database must have an index for `isCandidate`.
 */
export function findAndSort(
  database: Database,
  query: PageQuery,
  isCandidate: Condition,
  isVisible: Condition = IS_PUBLIC,
): Promise<Row[]> {
  const { columns, direction } = SORTS[query.sort]
  const sortKeys = columns.map((column) => `${column} as by_${column}`).join()
  const isWanted = hideFromPlanner(joinWithAnd([isVisible, isAfterCursor(query)]))
  // The subquery sorts only the keys, so that whole rows are read only until the page is full. Its
  // huge limit cuts nothing off: it stops the planner from merging it into the outer query.
  const from = sql`(
    select id as found, ${sql.raw(sortKeys)} from communities
    where ${isCandidate} and ${isWanted}
    order by ${toOrderBy(query.sort)} limit ${sql.lit(Number.MAX_SAFE_INTEGER)}
  ) as sorted cross join communities`
  const order = sql.raw(columns.map((column) => `by_${column} ${direction}`).join())
  return readRows(database, query, from, order, sql`id = found`)
}

export interface CallerFilter {
  caller: string
  subscribed?: boolean
  visibility?: Visibility
}

/** Reads a page of the caller's subscriptions, or else of the communities that they created here. */
export function readCallersPage(
  database: Database,
  query: PageQuery,
  { caller, subscribed, visibility }: CallerFilter,
): Promise<Row[]> {
  // Another host's record can name anyone as its creator, so only local communities count.
  const isCreator = sql<SqlBool>`created_by = ${caller} and remote = 0`
  const hasVisibility = visibility ? [sql<SqlBool>`${shownVisibility} = ${visibility}`] : []
  if (!subscribed) {
    const isVisible = joinWithAnd([isCreator, ...hasVisibility])
    return findAndSort(database, query, sql`created_by = ${caller}`, isVisible)
  }
  const isSubscribed = sql<SqlBool>`id in (
    select community_id from subscriptions where subscriber = ${caller} and active = 1
  )`
  const isVisible = joinWithAnd([sql`(visibility != 'private' or ${isCreator})`, ...hasVisibility])
  return findAndSort(database, query, isSubscribed, isVisible)
}

/** Reads the first rows of `from` that pass the query's row filters and are not hidden. */
async function readRows(
  { read }: Database,
  { sort, limit, rowFilters = [] }: PageQuery,
  from: Expression<unknown>,
  order: Expression<unknown>,
  joinCondition: Condition = sql`true`,
): Promise<Row[]> {
  type SortColumn = (typeof SORTS)[Sort]['columns'][number]
  type StoredRow = Omit<Row, 'position'> & Record<SortColumn, number>
  const { rows } = await sql<StoredRow>`
    select id, did, handle, record, subscriber_count, name_key, active_at, listed_at from ${from}
    where ${joinCondition} and ${hideFromPlanner(joinWithAnd([...rowFilters, IS_NOT_HIDDEN]))}
    order by ${order} limit ${limit}`.execute(read)
  return rows.map((row) => ({
    id: row.id,
    did: row.did,
    handle: row.handle,
    record: row.record,
    subscriberCount: row.subscriber_count,
    position: { sort, values: SORTS[sort].columns.map((column) => row[column]) },
  }))
}

/**
 * Wraps a condition so that the query planner uses no index for it. PostgreSQL then also assumes that
 * half of the rows pass. If it expected very few to pass, it would read the whole table.
 */
function hideFromPlanner(condition: Condition): Condition {
  return sql`coalesce(${condition}, false)`
}

function toOrderBy(sort: Sort): Expression<unknown> {
  const { columns, direction } = SORTS[sort]
  return sql.raw(columns.map((column) => `${column} ${direction}`).join())
}

/** The SQL condition that a community comes after the query's cursor. It always holds without one. */
function isAfterCursor({ sort, after }: PageQuery): Condition {
  if (!after) return sql`true`
  const { columns, direction } = SORTS[sort]
  const values: unknown[] = [...after.values]
  if (values.length < columns.length) {
    // A cursor of `new` from release 0.1.0 has only the id. That release's communities are listed in
    // the order of their ids, so the nearest one that still exists supplies the missing time.
    values.unshift(
      sql`(select listed_at from communities where id <= ${values[0]} order by id desc limit 1)`,
    )
  }
  const comesAfter = sql.raw(direction === 'asc' ? '>' : '<')
  return sql`(${sql.raw(columns.join())}) ${comesAfter} (${sql.join(values)})`
}
