import { sql } from 'kysely'
import type { Database, WriteJob } from './database.js'

/**
 * As `database.write`, for a job that reads communities or subscriptions and then writes them.
 * Nobody else changes them in between: on PostgreSQL every such change needs the counter's row.
 */
export function changing<T>(database: Database, job: WriteJob<T>): Promise<T> {
  return database.write(async (db) => {
    if (database.dialect === 'postgres')
      await sql`select from change_counter for update`.execute(db)
    return job(db)
  })
}
