import { resolve } from 'node:path'
import type { Config } from '../config.js'
import type { Database, OpenOptions } from '../database/database.js'
import { openDatabase } from '../database/open.js'
import { OperatorError, rootCause, XrpcError } from '../errors.js'

/**
 * Runs a command's job on the server's database, and closes it. It makes no new one: run from the
 * wrong folder, the command would then succeed and reach no server.
 */
export async function withDatabase<T>(
  { database: location }: Pick<Config, 'database'>,
  job: (database: Database) => Promise<T>,
  options?: OpenOptions,
): Promise<T> {
  const database = await openDatabase(location, { ...options, mustExist: true })
  try {
    return await job(database)
  } catch (error) {
    const isFault = error instanceof XrpcError && error.reason === 'store_unavailable'
    if (!isFault || location.dialect !== 'sqlite') throw error
    throw new OperatorError(`The database ${resolve(location.path)} failed: ${rootCause(error)}`)
  } finally {
    await database.close()
  }
}
