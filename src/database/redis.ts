import { isIP } from 'node:net'
import type { Redis } from 'ioredis'
import { OperatorError, rootCause } from '../lib/errors.js'

const TIMEOUT_MS = 1000
const TLS_CURE =
  'Use the host name in its certificate. For a private CA, set NODE_EXTRA_CA_CERTS=<its file> in the environment, not in .env'

/** A client that never queues: while Redis is away, commands fail at once and it reconnects. */
export async function openRedis(url: string, instanceDid: string): Promise<Redis> {
  const { Redis } = await import('ioredis')
  const { protocol, hostname } = new URL(url)
  const hasName = !isIP(hostname.replace(/^\[|\]$/g, ''))
  const redis = new Redis(url, {
    // Node sends no server name by itself, and a hosted Redis may route by it.
    ...(protocol === 'rediss:' && hasName && { tls: { servername: hostname } }),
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
    const cause = rootCause(lastError ?? error)
      .trim()
      .replace(/\.$/, '')
    const cure = /certificate/i.test(cause) ? TLS_CURE : 'Check the URL, and that Redis is running'
    throw new OperatorError(`REDIS_URL cannot be opened: ${cause}. ${cure}`)
  }
}

/** Stores nothing, since the key does not exist. A Redis that is full or read-only still refuses it. */
export async function pingRedis(redis: Redis): Promise<void> {
  await redis.set('ping', 1, 'XX')
}
