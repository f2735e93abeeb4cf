import type { Dialect } from '../../database.js'

export function browse(_dialect: Dialect): string[] {
  return []
}
