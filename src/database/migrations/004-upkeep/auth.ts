import type { Dialect } from '../../database.js'

export function auth(_dialect: Dialect): string[] {
  return []
}
