import type { Redis } from 'ioredis'
import { describeRootCause, OperatorError } from '../lib/errors.js'
import { findAdviceForError, POSTGRES_ADVICE } from './advice.js'
import {
  type Database,
  type DatabaseLocation,
  isProgrammingError,
  type OpenOptions,
} from './database.js'
import { openRedis } from './redis.js'

/** The server's open connections to its database and, if one is configured, to Redis. */
export interface Stores {
  database: Database
  redis: Redis | undefined
  close(): Promise<void>
}

interface StoreSettings {
  database: DatabaseLocation
  redisUrl: string | undefined
  instanceDid: string
}

/**
 * Opens the database, and applies pending migrations as `options` allows. It imports only the
 * driver that it needs, SQLite's or PostgreSQL's.
 */
export async function openDatabase(
  location: DatabaseLocation,
  options: OpenOptions = {},
): Promise<Database> {
  const withDefaults = { mustWrite: !options.mustExist, ...options }
  try {
    if (location.dialect === 'sqlite') {
      const { openSqlite } = await import('./sqlite/open.js')
      return await openSqlite(location.path, withDefaults)
    }
    const { openPostgres } = await import('./postgres/open.js')
    return await openPostgres(location.url, withDefaults)
  } catch (error) {
    if (error instanceof OperatorError || isProgrammingError(error)) throw error
    const explanation = await explainDatabaseError(error as Error, location)
    throw new OperatorError(`DATABASE_URL cannot be opened: ${explanation}`)
  }
}

/** Describes a failure of the database in one line, with what to do about it if that is known. */
export async function explainDatabaseError(
  error: Error,
  location: DatabaseLocation,
): Promise<string> {
  const cause = describeRootCause(error).trim()
  const advice =
    location.dialect === 'sqlite'
      ? (await import('./sqlite/open.js')).suggestFixForSqliteError(error, location.path)
      : findAdviceForError(POSTGRES_ADVICE, error)
  return advice ? `${cause}. ${advice}` : cause
}

/**
 * Opens the database, and also Redis if `redisUrl` is set. If either fails to open, neither is left
 * open.
 */
export async function openDatabaseAndRedis(
  config: StoreSettings,
  options?: OpenOptions,
): Promise<Stores> {
  const database = await openDatabase(config.database, options)
  let redis: Redis | undefined
  function close(): Promise<void> {
    redis?.disconnect()
    return database.close()
  }
  try {
    if (config.redisUrl) redis = await openRedis(config.redisUrl, config.instanceDid, options)
    return { database, redis, close }
  } catch (error) {
    await close()
    throw error
  }
}
