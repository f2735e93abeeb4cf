import { resolve } from 'node:path'
import type { Redis } from 'ioredis'
import { OperatorError, rootCause } from '../errors.js'
import type { Database, DatabaseLocation, OpenOptions } from './database.js'
import { cureFor } from './postgres/cures.js'
import { openRedis } from './redis.js'

export interface Stores {
  database: Database
  redis: Redis | undefined
  close(): Promise<void>
}

/** Opens the database and brings its format up to date. Only the driver in use is loaded. */
export async function openDatabase(
  location: DatabaseLocation,
  options: OpenOptions = {},
): Promise<Database> {
  try {
    return location.dialect === 'sqlite'
      ? await (await import('./sqlite/index.js')).openSqlite(location.path, options)
      : await (await import('./postgres/index.js')).openPostgres(location.url, options)
  } catch (error) {
    if (error instanceof OperatorError) throw error
    const cure =
      location.dialect === 'sqlite' ? fileCure(location.path, error) : cureFor(error as Error)
    const advice = cure ? `. ${cure}` : ''
    throw new OperatorError(`DATABASE_URL cannot be opened: ${rootCause(error).trim()}${advice}`)
  }
}

/** SQLite's own errors do not say which file they mean. */
function fileCure(path: string, error: unknown): string | undefined {
  if (!/\bmkdir\b|unable to open|readonly|\bdisk (I\/O|is full)/.test(rootCause(error)))
    return undefined
  return `This user must be able to write to ${resolve(path)} and to its folder`
}

interface StoreSettings {
  database: DatabaseLocation
  redisUrl: string | undefined
  instanceDid: string
}

export async function openStores(config: StoreSettings, options?: OpenOptions): Promise<Stores> {
  const database = await openDatabase(config.database, options)
  try {
    const redis = config.redisUrl ? await openRedis(config.redisUrl, config.instanceDid) : undefined
    const close = () => {
      redis?.disconnect()
      return database.close()
    }
    return { database, redis, close }
  } catch (error) {
    await database.close()
    throw error
  }
}
