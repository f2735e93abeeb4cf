import type { Redis } from 'ioredis'
import { OperatorError, rootCause } from '../lib/errors.js'
import type { Database, DatabaseLocation, OpenOptions } from './database.js'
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
  const wanted = { mustWrite: !options.mustExist, ...options }
  if (location.dialect === 'sqlite') {
    const { openSqlite, cureFor } = await import('./sqlite.js')
    return openSqlite(location.path, wanted).catch((error) =>
      refuse(error, cureFor(error, location.path)),
    )
  }
  const { openPostgres, cureFor } = await import('./postgres.js')
  return openPostgres(location.url, wanted).catch((error) => refuse(error, cureFor(error)))
}

function refuse(error: unknown, cure: string | undefined): never {
  if (error instanceof OperatorError) throw error
  const advice = cure ? `. ${cure}` : ''
  throw new OperatorError(`DATABASE_URL cannot be opened: ${rootCause(error).trim()}${advice}`)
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
