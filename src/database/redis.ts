import type { Redis } from 'ioredis'
import { OperatorError, rootCause } from '../errors.js'

const TIMEOUT_MS = 1000

/** A client that never queues: while Redis is away, commands fail at once and it reconnects. */
export async function openRedis(url: string, instanceDid: string): Promise<Redis> {
  const { Redis } = await import('ioredis')
  const redis = new Redis(url, {
    keyPrefix: `coves:${instanceDid}:`,
    lazyConnect: true,
    enableOfflineQueue: false,
    autoResendUnfulfilledCommands: false,
    maxRetriesPerRequest: 0,
    connectTimeout: 2 * TIMEOUT_MS,
    commandTimeout: TIMEOUT_MS,
    socketTimeout: TIMEOUT_MS,
    retryStrategy: () => 200,
    // After a failover the name leads to the new primary, but this connection to the old one.
    reconnectOnError: ({ message }) => message.includes('READONLY'),
  })
  let lastError: unknown
  redis.on('error', (error) => {
    lastError = error
  })
  try {
    await redis.connect()
    return redis
  } catch (error) {
    redis.disconnect()
    throw new OperatorError(`REDIS_URL cannot be opened: ${rootCause(lastError ?? error)}`)
  }
}

/** Whether a restart of Redis would forget which tokens are used. */
export async function isVolatile(redis: Redis): Promise<boolean> {
  // Some hosted services forbid INFO; then there is nothing to warn about.
  const info = await redis.info('persistence').catch(() => '')
  return info.includes('aof_enabled:0')
}
