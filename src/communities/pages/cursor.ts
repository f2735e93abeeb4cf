import { invalidRequest } from '../../errors.js'

const POPULAR = { columns: ['subscriber_count', 'active_at', 'id'], direction: 'desc' } as const

/** Each sort has an index. SQLite does not seek on a trailing `id`, so long ties must end before it. */
export const SORTS = {
  popular: POPULAR,
  new: { columns: ['listed_at', 'id'], direction: 'desc' },
  alphabetical: { columns: ['name_key'], direction: 'asc' },
  active: { columns: ['active_at', 'id'], direction: 'desc' },
  /** The start of a search: the communities that it names exactly. */
  named: POPULAR,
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
export function decodeCursor(cursor: string, ...sorts: Sort[]): Position {
  const [name, ...parts] = Buffer.from(cursor, 'base64url').toString().split(' ')
  const sort = sorts.find((each) => each === name) ?? refuse()
  // In format 1, a cursor of `new` held the id alone.
  const columns = sort === 'new' && parts.length === 1 ? ['id'] : SORTS[sort].columns
  const values = columns.map((column, index) => {
    const part = parts[index] ?? ''
    if (column === 'name_key') return /^[a-z\d!.-]+$/.test(part) ? part : refuse()
    const limit = column === 'subscriber_count' ? 2 ** 31 : Number.MAX_SAFE_INTEGER
    return /^\d+$/.test(part) && Number(part) < limit ? Number(part) : refuse()
  })
  return encodeCursor({ sort, values }) === cursor ? { sort, values } : refuse()
}

function refuse(): never {
  throw invalidRequest('cursor must come from the previous page of the same sort')
}
