import type { Dialect } from '../../database.js'

export function profiles(_dialect: Dialect): string[] {
  return []
}
