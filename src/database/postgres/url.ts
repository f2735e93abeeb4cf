// Reads a PostgreSQL URL. Each of libpq's and node-postgres's parameters is either obeyed or named
// in a warning.
import { isIP } from 'node:net'
import type { PoolConfig } from 'pg'
import { parseIntoClientConfig } from 'pg-connection-string'
import { splitConnectionUrl, type UrlParameters } from '../connection-url.js'
import { takeTlsOptions } from '../tls.js'

export interface PostgresUrl {
  config: PoolConfig
  /** The URL's `connect_timeout`, if it has one. */
  connectTimeoutMs: number | undefined
  warnings: string[]
}

/** To libpq, a `connect_timeout` of 0 means no limit. Here it means this limit. */
const MAX_CONNECT_TIMEOUT_S = 3600

const TIME_LIMITS = ['statement_timeout', 'lock_timeout', 'idle_in_transaction_session_timeout']
const MS_PER_UNIT: Record<string, number> = { ms: 1, s: 1000, min: 60_000, h: 3_600_000 }

/** Options of node-postgres that take a number. */
const DRIVER_NUMBERS = [
  'query_timeout',
  'max',
  'min',
  'maxUses',
  'maxLifetimeSeconds',
  'idleTimeoutMillis',
  'keepAliveInitialDelayMillis',
  'scramMaxIterations',
]

/** Values that ask for what this server does anyway. Other values of these get a warning. */
const ALREADY_TRUE = new Map([
  ['client_encoding', /^(utf-?8|unicode|auto)$/i],
  ['target_session_attrs', /^(any|read-write|primary)$/],
  ['load_balance_hosts', /^disable$/],
  ['gssencmode', /^(disable|prefer)$/],
  ['sslcompression', /^0$/],
  ['sslsni', /^1$/],
  ['sslcertmode', /^allow$/],
  ['replication', /^(0|false|off|no)$/],
  // Prisma's. A pooler is detected without it.
  ['pgbouncer', /^(true|false)$/],
])

/** What to use in place of a parameter that is not supported. */
const ALTERNATIVES = new Map([
  ['passfile', 'the variable PGPASSFILE'],
  ['service', 'a URL with the host, user and database'],
  ['schema', 'options=-csearch_path%3D<schema>'],
  ['search_path', 'options=-csearch_path%3D<schema>'],
  ['database', "the URL's path"],
  ['connection_limit', 'max'],
  ['connectionTimeoutMillis', 'connect_timeout'],
])

/** Throws, without showing the URL, if it cannot be used. */
export function parsePostgresUrl(url: string): PostgresUrl {
  const { address, parameters } = splitConnectionUrl(url)
  const server = takeServer(address, parameters)
  const encryption = takeEncryption(parameters)
  const config: PoolConfig = {
    ...server,
    ...encryption,
    ...takeLimits(parameters),
    options: parameters.take('options') ?? process.env.PGOPTIONS,
    application_name: parameters.take('application_name'),
    fallback_application_name: parameters.take('fallback_application_name'),
    keepAlive: parameters.take('keepalives') !== '0',
  }

  // With hostaddr, the host is not looked up, and only says which certificate to expect.
  const hostAddress = parameters.take('hostaddr')
  if (hostAddress) {
    const isHostName = server.host && !isIP(server.host)
    if (encryption.ssl && isHostName) config.ssl = { ...encryption.ssl, servername: server.host }
    config.host = hostAddress
  }
  if (config.host?.includes(',')) throw createSeveralHostsError()

  const connectTimeoutMs = takeConnectTimeout(parameters)
  warnOfRemaining(parameters)
  return { config, connectTimeoutMs, warnings: parameters.warnings }
}

/** Returns where to connect and as whom. As in libpq, a parameter wins over the address. */
function takeServer(address: string, parameters: UrlParameters): PoolConfig {
  if (/^\w+:\/\/([^/]*@)?[^/@]*,[^/@]*(\/|$)/.test(address)) throw createSeveralHostsError()
  const inAddress = parseAddress(address)

  const port = parameters.take('port') ?? inAddress.port
  if (port !== undefined && !(Number(port) <= 65_535 && Number(port) >= 0)) {
    throw new Error('its port must be one number, up to 65535')
  }
  const database = parameters.take('dbname')
  if (database && inAddress.database && database !== inAddress.database) {
    parameters.warn('dbname', "is ignored, because the URL's path names the database")
  }
  return {
    host: parameters.take('host') ?? inAddress.host,
    port: port === undefined ? undefined : Number(port),
    user: parameters.take('user') ?? inAddress.user,
    password: parameters.take('password') ?? inAddress.password,
    database: inAddress.database ?? database,
  }
}

function parseAddress(address: string): PoolConfig {
  try {
    return parseIntoClientConfig(address)
  } catch (error) {
    if (!(error instanceof TypeError || error instanceof URIError)) throw error
    throw new Error(
      'it must look like postgres://user:password@host:port/database. Percent-encode any punctuation in the user and the password',
    )
  }
}

function createSeveralHostsError(): Error {
  return new Error('it names several hosts. Give one, which always leads to the primary')
}

function takeEncryption(parameters: UrlParameters) {
  const negotiation = parameters.take('sslnegotiation')
  const channelBinding = parameters.take('channel_binding')
  const isBindingEnabled = /^(true|1)$/.test(parameters.take('enableChannelBinding') ?? '')
  if (channelBinding === 'require') {
    parameters.warn(
      'channel_binding',
      'is treated as prefer, with TLS: channel binding is used if PostgreSQL offers it',
    )
  }
  // The last two cannot be obeyed as they are, but both rule out a connection in plain text.
  const isTlsRequired =
    negotiation === 'direct' ||
    channelBinding === 'require' ||
    parameters.remaining.some(
      ([name, value]) => ['gssencmode', 'sslcertmode'].includes(name) && value === 'require',
    )
  return {
    ssl: takeTlsOptions(parameters, isTlsRequired),
    sslnegotiation: negotiation as PoolConfig['sslnegotiation'],
    enableChannelBinding: isBindingEnabled || /^(prefer|require)$/.test(channelBinding ?? ''),
  }
}

/** Returns the time limits and pool sizes that the URL gives, and no key for those that it omits. */
function takeLimits(parameters: UrlParameters): PoolConfig {
  const limits: Record<string, number | string> = {}
  for (const name of TIME_LIMITS) {
    const milliseconds = takeDuration(parameters, name)
    if (milliseconds === undefined) continue
    // The driver would not send the number 0, which turns a limit off.
    limits[name] = String(milliseconds)
    // The client must not give up on a statement before the server does.
    if (name === 'statement_timeout') limits.query_timeout = milliseconds && milliseconds + 500
  }
  const idleSeconds = parameters.takeNumber('keepalives_idle')
  if (idleSeconds) limits.keepAliveInitialDelayMillis = 1000 * Math.max(0, idleSeconds)
  for (const name of DRIVER_NUMBERS) {
    const value = parameters.takeNumber(name)
    if (value !== undefined) limits[name] = Math.max(0, value)
  }
  return limits
}

/** Takes a duration as PostgreSQL writes one, such as `500` or `30s`, in milliseconds. */
function takeDuration(parameters: UrlParameters, name: string): number | undefined {
  const value = parameters.take(name)
  if (value === undefined) return undefined
  const [, amount, unit = 'ms'] = /^(\d+)\s*(ms|s|min|h)?$/.exec(value) ?? []
  if (amount) return Number(amount) * (MS_PER_UNIT[unit] ?? 1)
  parameters.warn(name, 'is ignored, because its value is not a duration such as 500 or 30s')
  return undefined
}

function takeConnectTimeout(parameters: UrlParameters): number | undefined {
  const seconds =
    parameters.takeNumber('connect_timeout') ?? Number(process.env.PGCONNECT_TIMEOUT || Number.NaN)
  if (Number.isNaN(seconds)) return undefined
  const isUnlimited = seconds <= 0 || seconds > MAX_CONNECT_TIMEOUT_S
  return 1000 * (isUnlimited ? MAX_CONNECT_TIMEOUT_S : seconds)
}

function warnOfRemaining(parameters: UrlParameters): void {
  for (const [name, value] of parameters.remaining) {
    // As in libpq, a parameter with an empty value is not set.
    if (!value || ALREADY_TRUE.get(name)?.test(value)) continue
    const alternative = ALTERNATIVES.get(name)
    const advice = alternative ? `. Use ${alternative} instead` : ''
    parameters.warn(name, `is not supported, and is ignored${advice}`)
  }
}
