import { type Migration, sql } from 'kysely'
import type { Dialect } from '../../database.js'
import { indexer } from './indexer.js'
import { listing } from './listing.js'
import { subscriptions } from './subscriptions.js'

/** A replica of 0.2.0 may still be running under this format, and must write nothing wrong. */
export function resync(dialect: Dialect): Migration {
  const statements = [subscriptions, indexer, listing].flatMap((part) => part(dialect))
  return {
    async up(db) {
      for (const statement of statements) await sql.raw(statement).execute(db)
    },
  }
}
