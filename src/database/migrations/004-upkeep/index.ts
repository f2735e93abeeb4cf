import { type Migration, sql } from 'kysely'
import type { Dialect } from '../../database.js'
import { auth } from './auth.js'
import { browse } from './browse.js'
import { images } from './images.js'
import { indexer } from './indexer.js'
import { profiles } from './profiles.js'

/** A replica of 0.3.0 may still be running under this format, and must write nothing wrong. */
export function upkeep(dialect: Dialect): Migration {
  const statements = [auth, images, browse, profiles, indexer].flatMap((part) => part(dialect))
  return {
    async up(db) {
      for (const statement of statements) await sql.raw(statement).execute(db)
    },
  }
}
