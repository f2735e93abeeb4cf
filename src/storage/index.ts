import type { Redis } from 'ioredis'
import type { Config } from '../config.js'
import { type Database, openDatabase } from './database.js'
import { openRedis } from './redis.js'

export interface Stores {
  database: Database
  redis: Redis | undefined
  close(): Promise<void>
}

export async function openStores(config: Config): Promise<Stores> {
  const database = await openDatabase(config.database)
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
