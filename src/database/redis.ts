import { isIP } from 'node:net'
import type { Redis, RedisOptions } from 'ioredis'
import { describeRootCause, OperatorError } from '../lib/errors.js'
import { findAdviceForError, REDIS_ADVICE } from './advice.js'
import { splitConnectionUrl } from './connection-url.js'
import { isProgrammingError, type OpenOptions } from './database.js'
import { takeTlsOptionsFromUrlParams } from './tls.js'

export const REDIS_TIMING = { connectTimeoutMs: 2000, commandTimeoutMs: 1000, reconnectMs: 200 }

/**
 * Connects to Redis. While the connection is down, the returned client fails each command at once
 * instead of queueing it.
 */
export async function openRedis(
  url: string,
  instanceDid: string,
  { onWarning }: Pick<OpenOptions, 'onWarning'> = {},
): Promise<Redis> {
  const { Redis } = await import('ioredis')
  let redis: Redis | undefined
  // When connecting fails, `connect()` rejects with only "Connection is closed". The real cause
  // arrives in an `error` event, and is saved here for the error message.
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
      // A READONLY error means that a failover has turned the connected server into a replica.
      // Reconnecting looks up the host name again, which now leads to the new primary.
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
    const advice = findAdviceForError(REDIS_ADVICE, failure)
    throw new OperatorError(`REDIS_URL cannot be opened: ${cause}${advice ? `. ${advice}` : ''}`)
  }
}

/**
 * Splits a Redis URL into TLS options and a URL for ioredis. Parameters that are not about TLS stay
 * in that URL, where ioredis reads them as its own options.
 */
function parseRedisUrl(url: string) {
  const { address, parameters } = splitConnectionUrl(url)
  const { protocol, hostname } = new URL(address)
  // In ioredis, a value such as tls=RedisCloudFixed names a built-in set of CA certificates.
  const profile = parameters.remaining.find((pair) => pair.join('=').startsWith('tls=RedisCloud'))
  if (profile) parameters.takeParameter('tls')

  const options = takeTlsOptionsFromUrlParams(
    parameters,
    protocol === 'rediss:' || profile !== undefined,
  )
  // Node sends the host name in the TLS handshake (SNI) only if `servername` is set. A hosted Redis
  // service may need that name to route the connection.
  const servername = isIP(hostname.replace(/^\[|\]$/g, '')) ? undefined : hostname
  const tls = options ? { ...options, servername, profile: profile?.[1] } : undefined
  return {
    clientUrl: `${address}?${new URLSearchParams(parameters.remaining)}`,
    tls: tls as RedisOptions['tls'],
    warnings: parameters.warnings,
  }
}

/**
 * Rejects if Redis refuses writes, as it does when it is full or read-only. The test stores
 * nothing: `SET` with `XX` writes only to an existing key, and the key `ping` never exists.
 */
export async function assertRedisWritable(redis: Redis): Promise<void> {
  await redis.set('ping', 1, 'XX')
}
