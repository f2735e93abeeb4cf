import type { Dialect } from '../../database.js'

export function listing(_dialect: Dialect): string[] {
  return []
}
