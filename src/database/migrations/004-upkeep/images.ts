import type { Dialect } from '../../database.js'

export function images(_dialect: Dialect): string[] {
  return []
}
