import { isIP } from 'node:net'
import type { Redis, RedisOptions } from 'ioredis'
import { describeRootCause, OperatorError } from '../lib/errors.js'
import { findAdvice, REDIS_ADVICE } from './advice.js'
import { splitConnectionUrl } from './connection-url.js'
import { isProgrammingError, type OpenOptions } from './database.js'
import { takeTlsOptions } from './tls.js'

export const REDIS_TIMING = { connectTimeoutMs: 2000, commandTimeoutMs: 1000, reconnectMs: 200 }

/** Connects a client that never queues: while Redis is away, commands fail at once. */
export async function openRedis(
  url: string,
  instanceDid: string,
  { onWarning }: Pick<OpenOptions, 'onWarning'> = {},
): Promise<Redis> {
  const { Redis } = await import('ioredis')
  let redis: Redis | undefined
  // The event has the cause of a failed connection. The rejection only says that it is closed.
  let connectionError: Error | undefined
  try {
    const { clientUrl, tls, warnings } = parseRedisUrl(url)
    for (const warning of warnings) onWarning?.(`REDIS_URL: ${warning}`)
    redis = new Redis(clientUrl, {
      tls,
      keyPrefix: `coves:${instanceDid}:`,
      lazyConnect: true,
      enableOfflineQueue: false,
      autoResendUnfulfilledCommands: false,
      maxRetriesPerRequest: 0,
      connectTimeout: REDIS_TIMING.connectTimeoutMs,
      commandTimeout: REDIS_TIMING.commandTimeoutMs,
      socketTimeout: REDIS_TIMING.commandTimeoutMs,
      retryStrategy: () => REDIS_TIMING.reconnectMs,
      // After a failover, the host name leads to the new primary, but this connection to the old one.
      reconnectOnError: ({ message }) => message.includes('READONLY'),
    })
    redis.on('error', (error) => {
      connectionError = error
    })
    await redis.connect()
    return redis
  } catch (error) {
    redis?.disconnect()
    if (isProgrammingError(error)) throw error
    const failure = connectionError ?? (error as Error)
    const cause = describeRootCause(failure).trim().replace(/\.$/, '')
    const advice = findAdvice(REDIS_ADVICE, failure)
    throw new OperatorError(`REDIS_URL cannot be opened: ${cause}${advice ? `. ${advice}` : ''}`)
  }
}

/** Takes the TLS parameters out of the URL. The others stay in it, as options for ioredis. */
function parseRedisUrl(url: string) {
  const { address, parameters } = splitConnectionUrl(url)
  const { protocol, hostname } = new URL(address)
  // In ioredis, a value such as tls=RedisCloudFixed names a built-in set of CA certificates.
  const profile = parameters.remaining.find((pair) => pair.join('=').startsWith('tls=RedisCloud'))
  if (profile) parameters.take('tls')

  const options = takeTlsOptions(parameters, protocol === 'rediss:' || profile !== undefined)
  // Node sends no server name unless it is told to, and a hosted Redis may route by that name.
  const servername = isIP(hostname.replace(/^\[|\]$/g, '')) ? undefined : hostname
  const tls = options ? { ...options, servername, profile: profile?.[1] } : undefined
  return {
    clientUrl: `${address}?${new URLSearchParams(parameters.remaining)}`,
    tls: tls as RedisOptions['tls'],
    warnings: parameters.warnings,
  }
}

/**
 * Rejects if Redis would refuse a write, as it does when it is full or read-only. The command
 * stores nothing, because it only replaces a key that does not exist.
 */
export async function pingRedis(redis: Redis): Promise<void> {
  await redis.set('ping', 1, 'XX')
}
