// The SQL queries that read one page of a sorted list of communities.
import { type Expression, type SqlBool, sql } from 'kysely'
import type { Database } from '../../database/database.js'
import type { Visibility } from '../../database/schema.js'
import { hidden, shownVisibility } from '../visibility.js'
import { type Position, SORTS, type Sort } from './cursor.js'

export type Condition = Expression<SqlBool>

export interface PageQuery {
  sort: Sort
  limit: number
  /** The position of the previous page's last community. It is absent for the first page. */
  after?: Position
  /**
   * Conditions that a community must meet to be on the page. The database uses no index for them,
   * but tests one row after another until the page is full.
   */
  rowFilters?: Condition[]
}

/** The data that is read from the database for each community in a list or a search result. */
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
export function joinConditionsWithAnd(conditions: Condition[]): Condition {
  return sql`(${sql.join([sql`true`, ...conditions], sql` and `)})`
}

/**
 * Reads a page of public communities by scanning the database index for `query.sort`. If
 * `maxScanned` is given, the scan stops after that many communities, even if the page is not full.
 */
export function readPublicPageByIndexScan(
  database: Database,
  query: PageQuery,
  maxScanned?: number,
): Promise<Row[]> {
  const order = buildOrderBySql(query.sort)
  const limit = maxScanned === undefined ? sql`` : sql`order by ${order} limit ${maxScanned}`
  const from = sql`(
    select * from communities where ${IS_PUBLIC} and ${buildAfterCursorCondition(query)} ${limit}
  ) as communities`
  return selectPageOfUnhiddenCommunities(database, query, from, order)
}

/** Whether more than `count` public communities come after the query's pagination cursor. */
export async function hasMorePublicRowsAfterCursorThan(
  { read }: Database,
  query: PageQuery,
  count: number,
): Promise<boolean> {
  const { rows } = await sql`select 1 from communities
    where ${IS_PUBLIC} and ${buildAfterCursorCondition(query)}
    order by ${buildOrderBySql(query.sort)} limit 1 offset ${count}`.execute(read)
  return rows.length > 0
}

/**
 * Reads a page of communities in two steps. It finds all the communities that meet the
 * `isCandidate` condition, which must be one that a database index can answer. It then sorts those
 * that also meet the `isVisible` condition.
 */
export function readPageByFilteringThenSorting(
  database: Database,
  query: PageQuery,
  isCandidate: Condition,
  isVisible: Condition = IS_PUBLIC,
): Promise<Row[]> {
  const { columns, direction } = SORTS[query.sort]
  const sortKeys = columns.map((column) => `${column} as by_${column}`).join()
  const isWanted = wrapConditionToPreventIndexUse(
    joinConditionsWithAnd([isVisible, buildAfterCursorCondition(query)]),
  )
  // The subquery sorts only ids and sort columns. The outer query then reads whole rows, and stops
  // when the page is full. The subquery's huge limit drops no rows: it only stops the query planner
  // from merging the two queries.
  const from = sql`(
    select id as found, ${sql.raw(sortKeys)} from communities
    where ${isCandidate} and ${isWanted}
    order by ${buildOrderBySql(query.sort)} limit ${sql.lit(Number.MAX_SAFE_INTEGER)}
  ) as sorted cross join communities`
  const order = sql.raw(columns.map((column) => `by_${column} ${direction}`).join())
  return selectPageOfUnhiddenCommunities(database, query, from, order, sql`id = found`)
}

export interface CallerFilter {
  caller: string
  subscribed?: boolean
  visibility?: Visibility
}

/**
 * Reads a page of the communities that the caller created on this server. If the `subscribed`
 * option is true, it reads a page of the communities that the caller subscribes to instead.
 */
export function readCreatedOrSubscribedCommunities(
  database: Database,
  query: PageQuery,
  { caller, subscribed, visibility }: CallerFilter,
): Promise<Row[]> {
  // A community on another server can claim anyone as its creator, so `created_by` is trusted only
  // for communities that this server hosts.
  const isCreator = sql<SqlBool>`created_by = ${caller} and remote = 0`
  const hasVisibility = visibility ? [sql<SqlBool>`${shownVisibility} = ${visibility}`] : []
  if (!subscribed) {
    const isVisible = joinConditionsWithAnd([isCreator, ...hasVisibility])
    return readPageByFilteringThenSorting(database, query, sql`created_by = ${caller}`, isVisible)
  }
  const isSubscribed = sql<SqlBool>`id in (
    select community_id from subscriptions where subscriber = ${caller} and active = 1
  )`
  const isVisible = joinConditionsWithAnd([
    sql`(visibility != 'private' or ${isCreator})`,
    ...hasVisibility,
  ])
  return readPageByFilteringThenSorting(database, query, isSubscribed, isVisible)
}

/**
 * Reads one page of communities from the table expression in the `from` parameter. It skips
 * communities that fail a condition in `rowFilters`, and those that are hidden from everyone, for
 * example after a takedown.
 */
async function selectPageOfUnhiddenCommunities(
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
    where ${joinCondition} and ${wrapConditionToPreventIndexUse(joinConditionsWithAnd([...rowFilters, IS_NOT_HIDDEN]))}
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
 * Wraps a condition in `coalesce`, so that the query planner uses no index for it. PostgreSQL then
 * also estimates that half of all rows meet the condition. That is useful, because if PostgreSQL
 * expected very few rows to match, it would choose to read the whole table.
 */
function wrapConditionToPreventIndexUse(condition: Condition): Condition {
  return sql`coalesce(${condition}, false)`
}

function buildOrderBySql(sort: Sort): Expression<unknown> {
  const { columns, direction } = SORTS[sort]
  return sql.raw(columns.map((column) => `${column} ${direction}`).join())
}

/**
 * Builds the SQL condition that a community comes after the query's pagination cursor in the sort
 * order. If the query has no cursor, the condition is always true.
 */
function buildAfterCursorCondition({ sort, after }: PageQuery): Condition {
  if (!after) return sql`true`
  const { columns, direction } = SORTS[sort]
  const values: unknown[] = [...after.values]
  if (values.length < columns.length) {
    // This cursor was issued by release 0.1.0, so it holds a community's id but lacks the time at
    // which the community was listed (`listed_at`). That time is looked up by the id. If the
    // community has been deleted, the one with the next lower id is used instead. That works
    // because communities from release 0.1.0 were listed in the order of their ids.
    values.unshift(
      sql`(select listed_at from communities where id <= ${values[0]} order by id desc limit 1)`,
    )
  }
  const comesAfter = sql.raw(direction === 'asc' ? '>' : '<')
  return sql`(${sql.raw(columns.join())}) ${comesAfter} (${sql.join(values)})`
}
