import type { Dialect } from '../../database.js'

export function indexer(_dialect: Dialect): string[] {
  return []
}
