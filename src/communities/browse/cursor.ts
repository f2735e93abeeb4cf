// Defines the orders in which communities can be listed, and the pagination cursors for them.
import { createInvalidRequestError } from '../../request-errors.js'

const POPULAR = { columns: ['subscriber_count', 'active_at', 'id'], direction: 'desc' } as const

/**
 * The columns by which each sort order arranges communities. Each sort order has a database index
 * on its columns. Choose the columns before `id` so that few rows tie on them, because SQLite scans
 * all the tied rows to find where a page starts.
 */
export const SORTS = {
  popular: POPULAR,
  new: { columns: ['listed_at', 'id'], direction: 'desc' },
  alphabetical: { columns: ['name_key'], direction: 'asc' },
  active: { columns: ['active_at', 'id'], direction: 'desc' },
  // The next two sort orders are for search results, which come in three groups: communities whose
  // name equals the query (sort `named`), those that contain the query's words (sort `popular`),
  // and approximate matches (sort `loose`). All three groups are ordered by popularity. They have
  // different sort names only so that a pagination cursor can record which group its page ended in.
  named: POPULAR,
  loose: POPULAR,
} as const

export type Sort = keyof typeof SORTS

/**
 * Where a community stands in a sorted list. A pagination cursor encodes the position of a page's
 * last community, so the database can jump straight to the next page.
 */
export interface Position {
  sort: Sort
  /** The community's values in the columns that the list is sorted by. */
  values: (string | number)[]
}

/** Turns the position of a page's last community into the cursor for the next page. */
export function encodeCursor({ sort, values }: Position): string {
  return Buffer.from([sort, ...values].join(' ')).toString('base64url')
}

/**
 * Decodes a pagination cursor. Throws a 400 if it is malformed, or if it belongs to a sort order
 * that is not in `sorts`.
 */
export function decodeCursor(cursor: string, sorts: readonly Sort[]): Position {
  const [name, ...parts] = Buffer.from(cursor, 'base64url').toString().split(' ')
  const sort = sorts.find((each) => each === name) ?? throwInvalidCursor()
  // In release 0.1.0, a cursor for the sort order `new` held only a community's id. Clients may
  // still have such cursors, so they are accepted.
  const isIdOnly = sort === 'new' && parts.length === 1
  const columns = isIdOnly ? ['id'] : SORTS[sort].columns
  const values = columns.map((column, index) => parseCursorColumnValue(column, parts[index] ?? ''))
  return encodeCursor({ sort, values }) === cursor ? { sort, values } : throwInvalidCursor()
}

/**
 * Parses the value that a pagination cursor gives for one database column. Throws a 400 if that
 * column could not hold the value.
 */
function parseCursorColumnValue(column: string, text: string): string | number {
  if (column === 'name_key') return /^[a-z\d!.-]+$/.test(text) ? text : throwInvalidCursor()
  const limit = column === 'subscriber_count' ? 2 ** 31 : Number.MAX_SAFE_INTEGER
  return /^\d+$/.test(text) && Number(text) < limit ? Number(text) : throwInvalidCursor()
}

function throwInvalidCursor(): never {
  throw createInvalidRequestError('cursor must come from the previous page of the same sort')
}
