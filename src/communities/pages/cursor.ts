import { invalidRequest } from '../../errors.js'
import { type Position, SORTS, type Sort } from './query.js'

/** A cursor holds the last row's sort key, so a deep page costs what the first does. */
export function encodeCursor(sort: Sort, position: Position): string {
  return Buffer.from([sort, ...position].join(' ')).toString('base64url')
}

export function decodeCursor(sort: Sort, cursor: string): Position {
  const [, ...parts] = Buffer.from(cursor, 'base64url').toString().split(' ')
  const position = SORTS[sort].columns.map((column, index) => {
    const part = parts[index] ?? ''
    if (column === 'name_key') return /^[a-z\d-]+$/.test(part) ? part : refuse()
    const limit = column === 'subscriber_count' ? 2 ** 31 : Number.MAX_SAFE_INTEGER
    return /^\d+$/.test(part) && Number(part) < limit ? Number(part) : refuse()
  })
  return encodeCursor(sort, position) === cursor ? position : refuse()
}

function refuse(): never {
  throw invalidRequest('cursor must come from the previous page of the same sort')
}
