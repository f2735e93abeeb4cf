// Every setting of the server, with its parser and its default. A new setting is added here alone.
import { urlToDidWeb } from '@atproto/did'
import { CREDENTIAL_KINDS } from '../auth/types.js'
import { OperatorError } from '../lib/errors.js'
import * as parse from './parsers.js'
import { SettingReader } from './reader.js'

const LOG_LEVELS = ['fatal', 'error', 'warn', 'info', 'debug', 'trace', 'silent'] as const

/** Reads all settings, and throws an OperatorError for the first that is wrong. */
export function readSettings(reader: SettingReader) {
  const production =
    reader.read('NODE_ENV', parse.production) || reader.read('ENV', parse.production, '')
  return {
    production,
    ...readServerSettings(reader),
    database: reader.readSecret('DATABASE_URL', parse.databaseUrl, 'sqlite:data/coves.sqlite'),
    redisUrl: reader.readSecret('REDIS_URL', parse.redisUrl),
    plcUrl: reader.read('PLC_DIRECTORY_URL', parse.baseUrl, 'https://plc.directory'),
    network: readNetworkSettings(reader),
    auth: readAuthSettings(reader, production),
    rateLimits: {
      reads: reader.read('RATE_LIMIT_READS', parse.count, '3000'),
      writes: reader.read('RATE_LIMIT_WRITES', parse.count, '120'),
      creates: reader.read('RATE_LIMIT_CREATES', parse.count, '10'),
      uploads: reader.read('RATE_LIMIT_UPLOADS', parse.count, '100'),
      authFailures: reader.read('RATE_LIMIT_AUTH_FAILURES', parse.count, '300'),
    },
    ...readCommunitySettings(reader),
    logLevel: reader.read('LOG_LEVEL', parse.oneOf(LOG_LEVELS), 'info'),
  }
}

function readServerSettings(reader: SettingReader) {
  const portNumber = parse.integer(0, 65_535)
  const port = reader.read('PORT', portNumber) ?? reader.read('APPVIEW_PORT', portNumber, '8081')
  const metricsPort = reader.read('METRICS_PORT', parse.integer(1, 65_535))
  if (metricsPort === port) throw new OperatorError('METRICS_PORT must differ from PORT')
  const publicUrl = reader.read('APPVIEW_PUBLIC_URL', parse.origin, `http://localhost:${port}`)
  return {
    port,
    metricsPort,
    host: reader.read('HOST', parse.listenHost, 'localhost'),
    publicUrl,
    instanceDid: reader.read('INSTANCE_DID', parse.did, urlToDidWeb(new URL(publicUrl))),
    instanceDomain: reader.read('INSTANCE_DOMAIN', parse.hostName, new URL(publicUrl).hostname),
    proxies: reader.read('TRUST_PROXY', parse.proxies, 'false'),
    keepAliveTimeoutMs: reader.read(
      'KEEP_ALIVE_TIMEOUT_MS',
      parse.integer(1000, 86_400_000),
      '72000',
    ),
    overloadDelayMs: reader.read('OVERLOAD_DELAY_MS', parse.count, '500'),
    shutdownDelayMs: reader.read('SHUTDOWN_DELAY_MS', parse.integer(0, 600_000), '0'),
  }
}

function readNetworkSettings(reader: SettingReader) {
  // A firehose wins over a Jetstream, because its commits can be verified.
  reader.overrides.push(['FIREHOSE_URL', 'JETSTREAM_URL'], ['FIREHOSE_URL', 'JETSTREAM_URL_FILE'])
  const firehoseUrl = reader.read('FIREHOSE_URL', parse.firehoseUrl)
  return {
    firehoseUrl,
    jetstreamUrl: firehoseUrl ? undefined : reader.readSecret('JETSTREAM_URL', parse.jetstreamUrl),
    handleResolverUrl: reader.read('HANDLE_RESOLVER_URL', parse.origin),
  }
}

function readAuthSettings(reader: SettingReader, isProduction: boolean) {
  const skipVerify = reader.read('AUTH_SKIP_VERIFY', parse.boolean, 'false')
  if (skipVerify && isProduction) {
    throw new OperatorError('AUTH_SKIP_VERIFY must be false when NODE_ENV or ENV is production')
  }
  const credentialKinds = parse.listOf(parse.oneOf(CREDENTIAL_KINDS))
  return {
    skipVerify,
    strict: reader.read('AUTH_STRICT', parse.boolean, 'false'),
    credentials: reader.read('AUTH_CREDENTIALS', credentialKinds, CREDENTIAL_KINDS.join()),
    trustedIssuers: reader.read('AUTH_TRUSTED_ISSUERS', parse.listOf(parse.baseUrl)) ?? [],
    allowPrivateNetwork: reader.read('AUTH_ALLOW_PRIVATE_NETWORK', parse.boolean, 'false'),
  }
}

function readCommunitySettings(reader: SettingReader) {
  const url = reader.read('PDS_URL', parse.origin)
  const adminPassword = reader.readSecret('PDS_ADMIN_PASSWORD', parse.text)
  const encryptionKey = reader.readSecret('ENCRYPTION_KEY', parse.encryptionKey)
  const previousKeys =
    reader.readSecret('ENCRYPTION_KEY_PREVIOUS', parse.listOf(parse.encryptionKey)) ?? []
  if (url && !encryptionKey) {
    throw new OperatorError(
      'ENCRYPTION_KEY is required with PDS_URL; make one with: openssl rand -base64 32',
    )
  }
  return {
    communityCreators: reader.read('COMMUNITY_CREATORS', parse.listOf(parse.did)),
    encryptionKey,
    previousKeys,
    pds: url && encryptionKey ? { url, encryptionKey, previousKeys, adminPassword } : undefined,
  }
}

// When nothing is set, no setting overrides another, so reading an empty environment visits them all.
const emptyReader = new SettingReader({})
readSettings(emptyReader)

/** The names of all settings. */
export const SETTINGS: readonly string[] = emptyReader.names
/** The settings that can hold a secret, and so may be read from the file that `<NAME>_FILE` names. */
export const SECRETS: readonly string[] = emptyReader.secrets
/** Pairs of variables of which the second is ignored if the first is set. */
export const OVERRIDES = emptyReader.overrides
