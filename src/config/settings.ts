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
    reader.read('NODE_ENV', isProductionName) || reader.read('ENV', isProductionName, '')
  return {
    production,
    ...readServerSettings(reader),
    database: reader.readSecret('DATABASE_URL', parseDatabaseUrl, 'sqlite:data/coves.sqlite'),
    redisUrl: reader.readSecret('REDIS_URL', parseRedisUrl),
    plcUrl: reader.read('PLC_DIRECTORY_URL', parseBaseUrl, 'https://plc.directory'),
    network: readNetworkSettings(reader),
    auth: readAuthSettings(reader, production),
    rateLimits: {
      reads: reader.read('RATE_LIMIT_READS', parseCount, '3000'),
      writes: reader.read('RATE_LIMIT_WRITES', parseCount, '120'),
      creates: reader.read('RATE_LIMIT_CREATES', parseCount, '10'),
      uploads: reader.read('RATE_LIMIT_UPLOADS', parseCount, '100'),
      authFailures: reader.read('RATE_LIMIT_AUTH_FAILURES', parseCount, '300'),
    },
    ...readCommunitySettings(reader),
    logLevel: reader.read('LOG_LEVEL', createChoiceParser(LOG_LEVELS), 'info'),
  }
}

function readServerSettings(reader: SettingReader) {
  const parsePort = createIntegerParser(0, 65_535)
  const port = reader.read('PORT', parsePort) ?? reader.read('APPVIEW_PORT', parsePort, '8081')
  const metricsPort = reader.read('METRICS_PORT', createIntegerParser(1, 65_535))
  if (metricsPort === port) throw new OperatorError('METRICS_PORT must differ from PORT')
  const publicUrl = reader.read('APPVIEW_PUBLIC_URL', parseOrigin, `http://localhost:${port}`)
  return {
    port,
    metricsPort,
    host: reader.read('HOST', parseListenHost, 'localhost'),
    publicUrl,
    instanceDid: reader.read('INSTANCE_DID', parseDid, urlToDidWeb(new URL(publicUrl))),
    instanceDomain: reader.read('INSTANCE_DOMAIN', parseHostName, new URL(publicUrl).hostname),
    proxies: reader.read('TRUST_PROXY', parseProxies, 'false'),
    keepAliveTimeoutMs: reader.read(
      'KEEP_ALIVE_TIMEOUT_MS',
      createIntegerParser(1000, 86_400_000),
      '72000',
    ),
    overloadDelayMs: reader.read('OVERLOAD_DELAY_MS', parseCount, '500'),
    shutdownDelayMs: reader.read('SHUTDOWN_DELAY_MS', createIntegerParser(0, 600_000), '0'),
  }
}

function readNetworkSettings(reader: SettingReader) {
  // If both URLs are set, the firehose is used, because its commits can be verified and Jetstream's
  // events cannot.
  reader.overrides.push(['FIREHOSE_URL', 'JETSTREAM_URL'], ['FIREHOSE_URL', 'JETSTREAM_URL_FILE'])
  const firehose = reader.read('FIREHOSE_URL', parseFirehoseUrl)
  return {
    firehoseUrl: firehose,
    jetstreamUrl: firehose ? undefined : reader.readSecret('JETSTREAM_URL', parseJetstreamUrl),
    handleResolverUrl: reader.read('HANDLE_RESOLVER_URL', parseOrigin),
  }
}

function readAuthSettings(reader: SettingReader, isProduction: boolean) {
  const skipVerify = reader.read('AUTH_SKIP_VERIFY', parseBoolean, 'false')
  if (skipVerify && isProduction) {
    throw new OperatorError('AUTH_SKIP_VERIFY must be false when NODE_ENV or ENV is production')
  }
  const parseKinds = createListParser(createChoiceParser(CREDENTIAL_KINDS))
  return {
    skipVerify,
    strict: reader.read('AUTH_STRICT', parseBoolean, 'false'),
    credentials: reader.read('AUTH_CREDENTIALS', parseKinds, CREDENTIAL_KINDS.join()),
    trustedIssuers: reader.read('AUTH_TRUSTED_ISSUERS', createListParser(parseBaseUrl)) ?? [],
    allowPrivateNetwork: reader.read('AUTH_ALLOW_PRIVATE_NETWORK', parseBoolean, 'false'),
  }
}

function readCommunitySettings(reader: SettingReader) {
  const url = reader.read('PDS_URL', parseOrigin)
  const adminPassword = reader.readSecret('PDS_ADMIN_PASSWORD', parseText)
  const encryptionKey = reader.readSecret('ENCRYPTION_KEY', parseEncryptionKey)
  const previousKeys =
    reader.readSecret('ENCRYPTION_KEY_PREVIOUS', createListParser(parseEncryptionKey)) ?? []
  if (url && !encryptionKey) {
    throw new OperatorError(
      'ENCRYPTION_KEY is required with PDS_URL; make one with: openssl rand -base64 32',
    )
  }
  return {
    communityCreators: reader.read('COMMUNITY_CREATORS', createListParser(parseDid)),
    encryptionKey,
    previousKeys,
    pds: url && encryptionKey ? { url, encryptionKey, previousKeys, adminPassword } : undefined,
  }
}

// A reader records the name of each setting that it is asked for. Reading an empty environment
// therefore collects the names of all settings, since none is skipped for being overridden.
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
