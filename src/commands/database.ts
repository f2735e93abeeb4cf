import type { Config } from '../config.js'
import type { Database, OpenOptions } from '../database/database.js'
import { openDatabase } from '../database/open.js'

/**
 * Runs a command's job on the server's database, and closes it. It makes no new one: run from the
 * wrong folder, the command would then succeed and reach no server.
 */
export async function withDatabase<T>(
  config: Pick<Config, 'database'>,
  job: (database: Database) => Promise<T>,
  options?: OpenOptions,
): Promise<T> {
  const database = await openDatabase(config.database, { ...options, mustExist: true })
  try {
    return await job(database)
  } finally {
    await database.close()
  }
}
