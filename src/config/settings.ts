// Every setting of the server, with its parser and its default. To add a setting, only this file
// needs to change.
import { urlToDidWeb } from '@atproto/did'
import { CREDENTIAL_KINDS } from '../auth/types.js'
import { OperatorError } from '../lib/errors.js'
import {
  createChoiceParser,
  createIntegerParser,
  createListParser,
  isProductionName,
  parseBaseUrl,
  parseBoolean,
  parseCount,
  parseDatabaseUrl,
  parseDid,
  parseEncryptionKey,
  parseFirehoseUrl,
  parseHostName,
  parseJetstreamUrl,
  parseListenHost,
  parseOrigin,
  parseProxies,
  parseRedisUrl,
  parseText,
} from './parsers.js'
import { SettingReader } from './reader.js'

const LOG_LEVELS = ['fatal', 'error', 'warn', 'info', 'debug', 'trace', 'silent'] as const

/** Reads all settings, and throws an OperatorError for the first that is wrong. */
export function readSettings(reader: SettingReader) {
  const production =
    reader.readSetting('NODE_ENV', isProductionName) ||
    reader.readSetting('ENV', isProductionName, '')
  return {
    production,
    ...readServerSettings(reader),
    database: reader.readSecretFromEnvOrFile(
      'DATABASE_URL',
      parseDatabaseUrl,
      'sqlite:data/coves.sqlite',
    ),
    redisUrl: reader.readSecretFromEnvOrFile('REDIS_URL', parseRedisUrl),
    plcUrl: reader.readSetting('PLC_DIRECTORY_URL', parseBaseUrl, 'https://plc.directory'),
    network: readNetworkSettings(reader),
    auth: readAuthSettings(reader, production),
    rateLimits: {
      reads: reader.readSetting('RATE_LIMIT_READS', parseCount, '3000'),
      writes: reader.readSetting('RATE_LIMIT_WRITES', parseCount, '120'),
      creates: reader.readSetting('RATE_LIMIT_CREATES', parseCount, '10'),
      uploads: reader.readSetting('RATE_LIMIT_UPLOADS', parseCount, '100'),
      authFailures: reader.readSetting('RATE_LIMIT_AUTH_FAILURES', parseCount, '300'),
    },
    ...readPdsAndCommunitySettings(reader),
    logLevel: reader.readSetting('LOG_LEVEL', createChoiceParser(LOG_LEVELS), 'info'),
  }
}

function readServerSettings(reader: SettingReader) {
  const parsePort = createIntegerParser(0, 65_535)
  const port =
    reader.readSetting('PORT', parsePort) ?? reader.readSetting('APPVIEW_PORT', parsePort, '8081')
  const metricsPort = reader.readSetting('METRICS_PORT', createIntegerParser(1, 65_535))
  if (metricsPort === port) throw new OperatorError('METRICS_PORT must differ from PORT')
  const publicUrl = reader.readSetting(
    'APPVIEW_PUBLIC_URL',
    parseOrigin,
    `http://localhost:${port}`,
  )
  return {
    port,
    metricsPort,
    host: reader.readSetting('HOST', parseListenHost, 'localhost'),
    publicUrl,
    instanceDid: reader.readSetting('INSTANCE_DID', parseDid, urlToDidWeb(new URL(publicUrl))),
    instanceDomain: reader.readSetting(
      'INSTANCE_DOMAIN',
      parseHostName,
      new URL(publicUrl).hostname,
    ),
    proxies: reader.readSetting('TRUST_PROXY', parseProxies, 'false'),
    keepAliveTimeoutMs: reader.readSetting(
      'KEEP_ALIVE_TIMEOUT_MS',
      createIntegerParser(1000, 86_400_000),
      '72000',
    ),
    overloadDelayMs: reader.readSetting('OVERLOAD_DELAY_MS', parseCount, '500'),
    shutdownDelayMs: reader.readSetting('SHUTDOWN_DELAY_MS', createIntegerParser(0, 600_000), '0'),
  }
}

function readNetworkSettings(reader: SettingReader) {
  // If both URLs are set, the firehose is used, because its commits can be verified and Jetstream's
  // events cannot.
  reader.overrides.push(['FIREHOSE_URL', 'JETSTREAM_URL'], ['FIREHOSE_URL', 'JETSTREAM_URL_FILE'])
  const firehose = reader.readSetting('FIREHOSE_URL', parseFirehoseUrl)
  return {
    firehoseUrl: firehose,
    jetstreamUrl: firehose
      ? undefined
      : reader.readSecretFromEnvOrFile('JETSTREAM_URL', parseJetstreamUrl),
    handleResolverUrl: reader.readSetting('HANDLE_RESOLVER_URL', parseOrigin),
  }
}

function readAuthSettings(reader: SettingReader, isProduction: boolean) {
  const skipVerify = reader.readSetting('AUTH_SKIP_VERIFY', parseBoolean, 'false')
  if (skipVerify && isProduction) {
    throw new OperatorError('AUTH_SKIP_VERIFY must be false when NODE_ENV or ENV is production')
  }
  const parseKinds = createListParser(createChoiceParser(CREDENTIAL_KINDS))
  return {
    skipVerify,
    strict: reader.readSetting('AUTH_STRICT', parseBoolean, 'false'),
    credentials: reader.readSetting('AUTH_CREDENTIALS', parseKinds, CREDENTIAL_KINDS.join()),
    trustedIssuers:
      reader.readSetting('AUTH_TRUSTED_ISSUERS', createListParser(parseBaseUrl)) ?? [],
    allowPrivateNetwork: reader.readSetting('AUTH_ALLOW_PRIVATE_NETWORK', parseBoolean, 'false'),
  }
}

function readPdsAndCommunitySettings(reader: SettingReader) {
  const url = reader.readSetting('PDS_URL', parseOrigin)
  const adminPassword = reader.readSecretFromEnvOrFile('PDS_ADMIN_PASSWORD', parseText)
  const encryptionKey = reader.readSecretFromEnvOrFile('ENCRYPTION_KEY', parseEncryptionKey)
  const previousKeys =
    reader.readSecretFromEnvOrFile(
      'ENCRYPTION_KEY_PREVIOUS',
      createListParser(parseEncryptionKey),
    ) ?? []
  if (url && !encryptionKey) {
    throw new OperatorError(
      'ENCRYPTION_KEY is required with PDS_URL; make one with: openssl rand -base64 32',
    )
  }
  return {
    communityCreators: reader.readSetting('COMMUNITY_CREATORS', createListParser(parseDid)),
    encryptionKey,
    previousKeys,
    pds: url && encryptionKey ? { url, encryptionKey, previousKeys, adminPassword } : undefined,
  }
}

// A reader that is used only to collect the names of all settings, since a reader records each name
// that it is asked for. Its environment is empty, because some settings are not read when another
// setting overrides them.
const emptyReader = new SettingReader({})
readSettings(emptyReader)

/** The names of all settings. */
export const SETTINGS: readonly string[] = emptyReader.names
/**
 * The names of the settings that can hold a secret. Each can also be read from a file, whose path
 * is given in `<NAME>_FILE`.
 */
export const SECRETS: readonly string[] = emptyReader.secrets
/** Pairs of environment variable names. When the first of a pair is set, the second is ignored. */
export const OVERRIDES = emptyReader.overrides
