import { urlToDidWeb } from '@atproto/did'
import { CREDENTIAL_KINDS } from './auth/types.js'
import {
  type Environment,
  ignoredProxy,
  ignoredVariables,
  type Setting,
  secretFromFile,
  valueIn,
} from './config/environment.js'
import * as is from './config/parsers.js'
import { OperatorError } from './lib/errors.js'
import { manifest } from './manifest.js'

export type Config = ReturnType<typeof loadConfig>

const LOG_LEVELS = ['fatal', 'error', 'warn', 'info', 'debug', 'trace', 'silent'] as const

/** Checks every setting, and throws an OperatorError for the first that is wrong. */
export function loadConfig(env: Environment) {
  const setting = settingsIn(env)
  const portNumber = is.integer(0, 65_535)
  const count = is.integer(0, 1_000_000_000)
  const port = setting('PORT', portNumber) ?? setting('APPVIEW_PORT', portNumber, '8081')
  const publicUrl = setting('APPVIEW_PUBLIC_URL', is.origin, `http://localhost:${port}`)
  const instanceDid = setting('INSTANCE_DID', is.did, urlToDidWeb(new URL(publicUrl)))

  const production = setting('NODE_ENV', is.production) || setting('ENV', is.production, '')
  const skipVerify = setting('AUTH_SKIP_VERIFY', is.boolean, 'false')
  if (skipVerify && production) {
    throw new OperatorError('AUTH_SKIP_VERIFY must be false when NODE_ENV or ENV is production')
  }

  const pdsUrl = setting('PDS_URL', is.origin)
  const encryptionKey = setting('ENCRYPTION_KEY', is.encryptionKey)
  const previousKeys = setting('ENCRYPTION_KEY_PREVIOUS', is.listOf(is.encryptionKey)) ?? []
  const adminPassword = setting('PDS_ADMIN_PASSWORD', is.text)
  if (pdsUrl && !encryptionKey) {
    throw new OperatorError(
      'ENCRYPTION_KEY is required with PDS_URL; make one with: openssl rand -base64 32',
    )
  }

  const metricsPort = setting('METRICS_PORT', is.integer(1, 65_535))
  if (metricsPort === port) throw new OperatorError('METRICS_PORT must differ from PORT')

  const firehoseUrl = setting('FIREHOSE_URL', is.firehoseUrl)
  const jetstreamUrl = firehoseUrl ? undefined : setting('JETSTREAM_URL', is.jetstreamUrl)

  return {
    production,
    port,
    host: setting('HOST', is.listenHost, 'localhost'),
    publicUrl,
    instanceDid,
    instanceDomain: setting('INSTANCE_DOMAIN', is.hostName, new URL(publicUrl).hostname),
    database: setting('DATABASE_URL', is.databaseUrl, 'sqlite:data/coves.sqlite'),
    redisUrl: setting('REDIS_URL', is.redisUrl),
    plcUrl: setting('PLC_DIRECTORY_URL', is.baseUrl, 'https://plc.directory'),
    network: {
      firehoseUrl,
      jetstreamUrl,
      handleResolverUrl: setting('HANDLE_RESOLVER_URL', is.origin),
    },
    auth: {
      skipVerify,
      strict: setting('AUTH_STRICT', is.boolean, 'false'),
      credentials: setting(
        'AUTH_CREDENTIALS',
        is.listOf(is.oneOf(CREDENTIAL_KINDS)),
        CREDENTIAL_KINDS.join(),
      ),
      trustedIssuers: setting('AUTH_TRUSTED_ISSUERS', is.listOf(is.baseUrl)) ?? [],
      allowPrivateNetwork: setting('AUTH_ALLOW_PRIVATE_NETWORK', is.boolean, 'false'),
    },
    rateLimits: {
      reads: setting('RATE_LIMIT_READS', count, '3000'),
      writes: setting('RATE_LIMIT_WRITES', count, '120'),
      creates: setting('RATE_LIMIT_CREATES', count, '10'),
      uploads: setting('RATE_LIMIT_UPLOADS', count, '100'),
      authFailures: setting('RATE_LIMIT_AUTH_FAILURES', count, '300'),
    },
    overloadDelayMs: setting('OVERLOAD_DELAY_MS', count, '500'),
    shutdownDelayMs: setting('SHUTDOWN_DELAY_MS', is.integer(0, 600_000), '0'),
    proxies: setting('TRUST_PROXY', is.proxies, 'false'),
    communityCreators: setting('COMMUNITY_CREATORS', is.listOf(is.did)),
    encryptionKey,
    previousKeys,
    pds:
      pdsUrl && encryptionKey
        ? { url: pdsUrl, encryptionKey, previousKeys, adminPassword }
        : undefined,
    metricsPort,
    logLevel: setting('LOG_LEVEL', is.oneOf(LOG_LEVELS), 'info'),
    nearMisses: ignoredVariables(env),
    proxyWarning: ignoredProxy(env),
  }
}

/** Reads settings one by one. An error names the setting but never its value, which may be secret. */
function settingsIn(env: Environment) {
  function setting<T>(name: Setting, parse: is.Parser<T>, fallback: string): T
  function setting<T>(name: Setting, parse: is.Parser<T>): T | undefined
  function setting<T>(name: Setting, parse: is.Parser<T>, fallback?: string): T | undefined {
    const direct = valueIn(env, name)
    const given = direct ?? secretFromFile(env, name)
    const text = given ?? fallback
    try {
      return text === undefined ? undefined : parse(text)
    } catch (error) {
      const { message: expected } = error as Error
      if (given)
        throw new OperatorError(`${name}${direct ? '' : "_FILE's text"} must be ${expected}`)
      throw new OperatorError(`${name} must be set, since its default ${text} is not ${expected}`)
    }
  }
  return setting
}

/** The auth plugin's options that the settings give. */
export function authOptions(config: Config) {
  const { instanceDid: did, publicUrl, plcUrl, auth, rateLimits } = config
  return { did, publicUrl, plcUrl, ...auth, failureLimit: rateLimits.authFailures }
}

/** The guarded fetch's options. The URLs that the operator named may be http and private. */
export function fetchOptions({ plcUrl, pds, auth, network }: Config) {
  const relayUrl = network.firehoseUrl?.replace(/^ws/, 'http')
  const urls = [plcUrl, pds?.url, relayUrl, network.handleResolverUrl, ...auth.trustedIssuers]
  return {
    operatorUrls: urls.filter((url) => url !== undefined),
    allowPrivateNetwork: auth.allowPrivateNetwork,
    userAgent: `${manifest.name}/${manifest.version}`,
  }
}
