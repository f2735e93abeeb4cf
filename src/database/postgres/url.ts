// Parses a PostgreSQL URL. Each parameter that libpq or node-postgres knows is either applied, or
// reported in a warning.
import { isIP } from 'node:net'
import type { PoolConfig } from 'pg'
import { parseIntoClientConfig } from 'pg-connection-string'
import { splitConnectionUrl, type UrlParameters } from '../connection-url.js'
import { takeTlsOptionsFromUrlParams } from '../tls.js'

export interface PostgresUrl {
  config: PoolConfig
  /** The URL's `connect_timeout`, if it has one. */
  connectTimeoutMs: number | undefined
  warnings: string[]
}

/**
 * The longest time to wait for a connection to PostgreSQL, in seconds. It also applies to
 * `connect_timeout=0`, which in libpq means "wait forever".
 */
const MAX_CONNECT_TIMEOUT_S = 3600

const TIME_LIMITS = ['statement_timeout', 'lock_timeout', 'idle_in_transaction_session_timeout']
const MS_PER_UNIT: Record<string, number> = { ms: 1, s: 1000, min: 60_000, h: 3_600_000 }

/** The URL parameters that are passed on to node-postgres as numeric options. */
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

/**
 * The parameters of a PostgreSQL connection URL that this server does not implement. Each has a
 * regular expression for the values that ask only for what the server does anyway. Those values are
 * accepted silently, and any other value gets a warning.
 */
const ALREADY_TRUE = new Map([
  ['client_encoding', /^(utf-?8|unicode|auto)$/i],
  ['target_session_attrs', /^(any|read-write|primary)$/],
  ['load_balance_hosts', /^disable$/],
  ['gssencmode', /^(disable|prefer)$/],
  ['sslcompression', /^0$/],
  ['sslsni', /^1$/],
  ['sslcertmode', /^allow$/],
  ['replication', /^(0|false|off|no)$/],
  // URLs written for Prisma use the `pgbouncer` parameter to say that PgBouncer is in use. This
  // server needs no such hint, because it detects PgBouncer by itself.
  ['pgbouncer', /^(true|false)$/],
])

/** For each of these unsupported URL parameters, the alternative that its warning suggests. */
const ALTERNATIVES = new Map([
  ['passfile', 'the variable PGPASSFILE'],
  ['service', 'a URL with the host, user and database'],
  ['schema', 'options=-csearch_path%3D<schema>'],
  ['search_path', 'options=-csearch_path%3D<schema>'],
  ['database', "the URL's path"],
  ['connection_limit', 'max'],
  ['connectionTimeoutMillis', 'connect_timeout'],
])

/**
 * Parses a PostgreSQL URL into options for node-postgres. Throws if the URL cannot be used. The
 * error never includes the URL, which may contain a password.
 */
export function parsePostgresUrl(url: string): PostgresUrl {
  const { address, parameters } = splitConnectionUrl(url)
  const server = takeAddressAndLoginOptions(address, parameters)
  const encryption = takeEncryptionOptionsFromParams(parameters)
  const config: PoolConfig = {
    ...server,
    ...encryption,
    ...takeTimeoutAndPoolOptions(parameters),
    options: parameters.takeParameter('options') ?? process.env.PGOPTIONS,
    application_name: parameters.takeParameter('application_name'),
    fallback_application_name: parameters.takeParameter('fallback_application_name'),
    keepAlive: parameters.takeParameter('keepalives') !== '0',
  }

  // As in libpq, `hostaddr` is the IP address to connect to. The host name is then used only to
  // check the server's TLS certificate.
  const hostAddress = parameters.takeParameter('hostaddr')
  if (hostAddress) {
    const isHostName = server.host && !isIP(server.host)
    if (encryption.ssl && isHostName) config.ssl = { ...encryption.ssl, servername: server.host }
    config.host = hostAddress
  }
  if (config.host?.includes(',')) throw createSeveralHostsError()

  const connectTimeoutMs = takeConnectTimeoutParamAsMs(parameters)
  warnOfUnsupportedParameters(parameters)
  return { config, connectTimeoutMs, warnings: parameters.warnings }
}

/**
 * Returns the host, port, user, password and database, and removes them from `parameters`. As in
 * libpq, a query parameter such as `?port=` overrides the same part of the URL before the query
 * (the `address` argument). The exception is `?dbname=`, which is used only if the URL's path names
 * no database.
 */
function takeAddressAndLoginOptions(address: string, parameters: UrlParameters): PoolConfig {
  if (/^\w+:\/\/([^/]*@)?[^/@]*,[^/@]*(\/|$)/.test(address)) throw createSeveralHostsError()
  const inAddress = parseUrlIntoPoolConfig(address)

  const port = parameters.takeParameter('port') ?? inAddress.port
  if (port !== undefined && !(Number(port) <= 65_535 && Number(port) >= 0)) {
    throw new Error('its port must be one number, up to 65535')
  }
  const database = parameters.takeParameter('dbname')
  if (database && inAddress.database && database !== inAddress.database) {
    parameters.addParameterWarning(
      'dbname',
      "is ignored, because the URL's path names the database",
    )
  }
  return {
    host: parameters.takeParameter('host') ?? inAddress.host,
    port: port === undefined ? undefined : Number(port),
    user: parameters.takeParameter('user') ?? inAddress.user,
    password: parameters.takeParameter('password') ?? inAddress.password,
    database: inAddress.database ?? database,
  }
}

function parseUrlIntoPoolConfig(address: string): PoolConfig {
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

function takeEncryptionOptionsFromParams(parameters: UrlParameters) {
  const negotiation = parameters.takeParameter('sslnegotiation')
  const channelBinding = parameters.takeParameter('channel_binding')
  const isBindingEnabled = /^(true|1)$/.test(parameters.takeParameter('enableChannelBinding') ?? '')
  if (channelBinding === 'require') {
    parameters.addParameterWarning(
      'channel_binding',
      'is treated as prefer, with TLS: channel binding is used if PostgreSQL offers it',
    )
  }
  // This server cannot enforce `gssencmode=require` or `sslcertmode=require`. Both rule out an
  // unencrypted connection, though, so they count as requests for TLS.
  const isTlsRequired =
    negotiation === 'direct' ||
    channelBinding === 'require' ||
    parameters.remaining.some(
      ([name, value]) => ['gssencmode', 'sslcertmode'].includes(name) && value === 'require',
    )
  return {
    ssl: takeTlsOptionsFromUrlParams(parameters, isTlsRequired),
    sslnegotiation: negotiation as PoolConfig['sslnegotiation'],
    enableChannelBinding: isBindingEnabled || /^(prefer|require)$/.test(channelBinding ?? ''),
  }
}

/**
 * Removes the timeouts and pool sizes from the URL's parameters, and returns them as options for
 * node-postgres. An option that the URL does not set has no key in the result, so that it cannot
 * overwrite a default.
 */
function takeTimeoutAndPoolOptions(parameters: UrlParameters): PoolConfig {
  const limits: Record<string, number | string> = {}
  for (const name of TIME_LIMITS) {
    const milliseconds = takeDurationParamAsMs(parameters, name)
    if (milliseconds === undefined) continue
    // Pass the value as a string. A value of 0 turns the timeout off, but node-postgres drops the
    // number 0 instead of sending it to PostgreSQL.
    limits[name] = String(milliseconds)
    // Keep the driver's own timeout a little longer than PostgreSQL's, so that PostgreSQL cancels a
    // slow statement before the driver gives up on it.
    if (name === 'statement_timeout') limits.query_timeout = milliseconds && milliseconds + 500
  }
  const idleSeconds = parameters.takeNumericParameter('keepalives_idle')
  if (idleSeconds) limits.keepAliveInitialDelayMillis = 1000 * Math.max(0, idleSeconds)
  for (const name of DRIVER_NUMBERS) {
    const value = parameters.takeNumericParameter(name)
    if (value !== undefined) limits[name] = Math.max(0, value)
  }
  return limits
}

/**
 * Removes a duration parameter, such as `500` or `30s`, from `parameters`, and returns it in
 * milliseconds. As in PostgreSQL, a number without a unit means milliseconds.
 */
function takeDurationParamAsMs(parameters: UrlParameters, name: string): number | undefined {
  const value = parameters.takeParameter(name)
  if (value === undefined) return undefined
  const [, amount, unit = 'ms'] = /^(\d+)\s*(ms|s|min|h)?$/.exec(value) ?? []
  if (amount) return Number(amount) * (MS_PER_UNIT[unit] ?? 1)
  parameters.addParameterWarning(
    name,
    'is ignored, because its value is not a duration such as 500 or 30s',
  )
  return undefined
}

function takeConnectTimeoutParamAsMs(parameters: UrlParameters): number | undefined {
  const seconds =
    parameters.takeNumericParameter('connect_timeout') ??
    Number(process.env.PGCONNECT_TIMEOUT || Number.NaN)
  if (Number.isNaN(seconds)) return undefined
  const isUnlimited = seconds <= 0 || seconds > MAX_CONNECT_TIMEOUT_S
  return 1000 * (isUnlimited ? MAX_CONNECT_TIMEOUT_S : seconds)
}

function warnOfUnsupportedParameters(parameters: UrlParameters): void {
  for (const [name, value] of parameters.remaining) {
    // Give no warning for an empty value, which libpq treats as unset, or for a value that asks for
    // what this server does anyway.
    if (!value || ALREADY_TRUE.get(name)?.test(value)) continue
    const alternative = ALTERNATIVES.get(name)
    const advice = alternative ? `. Use ${alternative} instead` : ''
    parameters.addParameterWarning(name, `is not supported, and is ignored${advice}`)
  }
}
