// Reads a page of communities in a sort's order, from a cursor on.
import { type Expression, type SqlBool, sql } from 'kysely'
import type { Database } from '../../database/database.js'
import type { Visibility } from '../../database/schema.js'
import { invalidRequest } from '../../lib/errors.js'
import { hidden, shownVisibility } from '../visibility.js'

const POPULAR = { columns: ['subscriber_count', 'active_at', 'id'], direction: 'desc' } as const

/** Each sort has an index. SQLite does not seek on a trailing `id`, so long ties must end before it. */
export const SORTS = {
  popular: POPULAR,
  new: { columns: ['listed_at', 'id'], direction: 'desc' },
  alphabetical: { columns: ['name_key'], direction: 'asc' },
  active: { columns: ['active_at', 'id'], direction: 'desc' },
  // The parts of a search's results before and after `popular`.
  named: POPULAR,
  loose: POPULAR,
} as const

export type Sort = keyof typeof SORTS

/** A row's place in a sort. A cursor holds one, so a deep page costs what the first does. */
export interface Position {
  sort: Sort
  values: (string | number)[]
}

export function encodeCursor({ sort, values }: Position): string {
  return Buffer.from([sort, ...values].join(' ')).toString('base64url')
}

/** Refuses a cursor that is not from one of these sorts. */
export function decodeCursor(cursor: string, sorts: readonly Sort[]): Position {
  const [name, ...parts] = Buffer.from(cursor, 'base64url').toString().split(' ')
  const sort = sorts.find((each) => each === name) ?? refuseCursor()
  // In format 1, a cursor of `new` held the id alone.
  const columns = sort === 'new' && parts.length === 1 ? ['id'] : SORTS[sort].columns
  const values = columns.map((column, index) => {
    const part = parts[index] ?? ''
    if (column === 'name_key') return /^[a-z\d!.-]+$/.test(part) ? part : refuseCursor()
    const limit = column === 'subscriber_count' ? 2 ** 31 : Number.MAX_SAFE_INTEGER
    return /^\d+$/.test(part) && Number(part) < limit ? Number(part) : refuseCursor()
  })
  return encodeCursor({ sort, values }) === cursor ? { sort, values } : refuseCursor()
}

function refuseCursor(): never {
  throw invalidRequest('cursor must come from the previous page of the same sort')
}

export type Condition = Expression<SqlBool>

export interface PageQuery {
  sort: Sort
  limit: number
  after?: Position
  /** Tested row by row, until the page is full. */
  tests?: Condition[]
}

export interface Row {
  id: number
  did: string
  handle: string
  record: string
  subscriberCount: number
  position: Position
}

/**
 * The same condition, hidden from the planner, which then uses no index for it. PostgreSQL also
 * expects half the rows to pass. Where it expects very few, it reads the whole table.
 */
const opaque = (condition: Condition) => sql<SqlBool>`coalesce(${condition}, false)`
export const allOf = (conditions: Condition[]) =>
  sql<SqlBool>`(${sql.join(conditions, sql` and `)})`

const isPublic = sql<SqlBool>`visibility = 'public'`
const isShown = sql<SqlBool>`${hidden} is null`

/** Walks down the sort's index of public communities, through at most `within` of them. */
export function walkRows(database: Database, query: PageQuery, within?: number): Promise<Row[]> {
  const limit = within === undefined ? sql`` : sql`order by ${order(query)} limit ${within}`
  const from = sql`(select * from communities where ${remaining(query)} ${limit}) as communities`
  return readRows(database, query, from, order(query))
}

/** Whether the sort has more than `within` public communities left. */
export async function goesOn(
  { read }: Database,
  query: PageQuery,
  within: number,
): Promise<boolean> {
  const { rows } = await sql`select 1 from communities where ${remaining(query)}
    order by ${order(query)} limit 1 offset ${within}`.execute(read)
  return rows.length > 0
}

/** Sorts the communities that `found` selects by an index of its own, if they are `visible`. */
export function sortRows(
  database: Database,
  query: PageQuery,
  found: Condition,
  visible: Condition = isPublic,
): Promise<Row[]> {
  const { columns, direction } = SORTS[query.sort]
  const keys = columns.map((column) => `${column} as by_${column}`).join()
  // Only the keys are sorted, and only the first rows are then read and tested. The limit keeps
  // the planner from merging the two steps.
  const from = sql`(
    select id as found, ${sql.raw(keys)} from communities
    where ${found} and ${opaque(remaining(query, visible))}
    order by ${order(query)} limit ${sql.lit(Number.MAX_SAFE_INTEGER)}
  ) as sorted cross join communities`
  const byKeys = sql.raw(columns.map((column) => `by_${column} ${direction}`).join())
  return readRows(database, query, from, byKeys, sql`id = found`)
}

/** The caller's subscriptions, or else the communities that they created here. */
export function ownRows(
  database: Database,
  query: PageQuery,
  {
    caller,
    subscribed,
    visibility,
  }: { caller: string; subscribed?: boolean; visibility?: Visibility },
): Promise<Row[]> {
  const isCreator = sql<SqlBool>`created_by = ${caller} and remote = 0`
  const isAsked = visibility ? sql<SqlBool>`${shownVisibility} = ${visibility}` : sql<SqlBool>`true`
  if (!subscribed)
    return sortRows(database, query, sql`created_by = ${caller}`, allOf([isCreator, isAsked]))
  const isSubscribed = sql<SqlBool>`id in (
    select community_id from subscriptions where subscriber = ${caller} and active = 1
  )`
  const visible = allOf([sql`(visibility != 'private' or ${isCreator})`, isAsked])
  return sortRows(database, query, isSubscribed, visible)
}

async function readRows(
  { read }: Database,
  { sort, limit, tests = [] }: PageQuery,
  from: Expression<unknown>,
  orderBy: Expression<unknown>,
  joined: Condition = sql`true`,
): Promise<Row[]> {
  type Columns = Omit<Row, 'position'> & Record<(typeof SORTS)[Sort]['columns'][number], number>
  const { columns } = SORTS[sort]
  const { rows } = await sql<Columns>`
    select id, did, handle, record, subscriber_count, name_key, active_at, listed_at from ${from}
    where ${joined} and ${opaque(allOf([...tests, isShown]))}
    order by ${orderBy} limit ${limit}`.execute(read)
  return rows.map((row) => ({
    id: row.id,
    did: row.did,
    handle: row.handle,
    record: row.record,
    subscriberCount: row.subscriber_count,
    position: { sort, values: columns.map((column) => row[column]) },
  }))
}

function order({ sort }: PageQuery): Expression<unknown> {
  const { columns, direction } = SORTS[sort]
  return sql.raw(columns.map((column) => `${column} ${direction}`).join())
}

/** The visible communities that follow the cursor. */
function remaining({ sort, after }: PageQuery, visible: Condition = isPublic): Condition {
  if (!after) return visible
  const { columns, direction } = SORTS[sort]
  const values: unknown[] = [...after.values]
  if (values.length < columns.length) {
    // Format 1's cursor of `new`. Its rows kept the order of their ids.
    values.unshift(
      sql`(select listed_at from communities where id <= ${values[0]} order by id desc limit 1)`,
    )
  }
  const beyond = sql.raw(direction === 'asc' ? '>' : '<')
  return sql`${visible} and (${sql.raw(columns.join())}) ${beyond} (${sql.join(values)})`
}
