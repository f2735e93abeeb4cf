import type { Dialect } from '../../database.js'

export function subscriptions(_dialect: Dialect): string[] {
  return []
}
