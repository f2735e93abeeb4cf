// The orders in which communities are listed, and the cursors that name a place in one of them.
import { createInvalidRequestError } from '../../request-errors.js'

const POPULAR = { columns: ['subscriber_count', 'active_at', 'id'], direction: 'desc' } as const

/**
 * The columns that each sort orders by. Each sort has a database index on them. SQLite scans all the
 * rows that tie on the columns before `id`, so those columns must make ties rare.
 */
export const SORTS = {
  popular: POPULAR,
  new: { columns: ['listed_at', 'id'], direction: 'desc' },
  alphabetical: { columns: ['name_key'], direction: 'asc' },
  active: { columns: ['active_at', 'id'], direction: 'desc' },
  // Search results have three sections: `named`, `popular` and `loose`. They share one order, and
  // have separate names so that a cursor can say in which section its page ended.
  named: POPULAR,
  loose: POPULAR,
} as const

export type Sort = keyof typeof SORTS

/** A community's place in a sort. A cursor holds one, so a deep page costs no more than the first. */
export interface Position {
  sort: Sort
  /** The community's values in the sort's columns. */
  values: (string | number)[]
}

/** Turns the position of a page's last community into the cursor for the next page. */
export function encodeCursor({ sort, values }: Position): string {
  return Buffer.from([sort, ...values].join(' ')).toString('base64url')
}

/** Reads a cursor. Throws a 400 unless `encodeCursor` could have made it for one of `sorts`. */
export function decodeCursor(cursor: string, sorts: readonly Sort[]): Position {
  const [name, ...parts] = Buffer.from(cursor, 'base64url').toString().split(' ')
  const sort = sorts.find((each) => each === name) ?? refuseCursor()
  // Release 0.1.0 put only the id in a cursor of `new`, and clients may still hold such cursors.
  const isIdOnly = sort === 'new' && parts.length === 1
  const columns = isIdOnly ? ['id'] : SORTS[sort].columns
  const values = columns.map((column, index) => parseColumnValue(column, parts[index] ?? ''))
  return encodeCursor({ sort, values }) === cursor ? { sort, values } : refuseCursor()
}

/** Reads one value of a cursor. Throws a 400 if the database column could not hold it. */
function parseColumnValue(column: string, text: string): string | number {
  if (column === 'name_key') return /^[a-z\d!.-]+$/.test(text) ? text : refuseCursor()
  const limit = column === 'subscriber_count' ? 2 ** 31 : Number.MAX_SAFE_INTEGER
  return /^\d+$/.test(text) && Number(text) < limit ? Number(text) : refuseCursor()
}

function refuseCursor(): never {
  throw createInvalidRequestError('cursor must come from the previous page of the same sort')
}
