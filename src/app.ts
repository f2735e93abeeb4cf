import sensible from '@fastify/sensible'
import Fastify, { type FastifyInstance } from 'fastify'
import type { DestinationStream } from 'pino'
import body, { BODY_LIMITS } from '../plugins/body.js'
import { buildHttpServerOptions } from '../plugins/connections.js'
import housekeeping from '../plugins/housekeeping.js'
import http, { sendXrpcError } from '../plugins/http.js'
import indexer from '../plugins/indexer.js'
import logging, { createLoggingOptions } from '../plugins/logging.js'
import metricsServer from '../plugins/metrics.js'
import serverAuth from '../plugins/server-auth.js'
import shutdown from '../plugins/shutdown.js'
import stores from '../plugins/stores.js'
import xrpc from '../plugins/xrpc.js'
import { routes } from '../routes/index.js'
import { type Communities, createCommunityServices } from './communities/index.js'
import { checkKeysDecryptSampleOfPasswords } from './communities/pds/credentials.js'
import { rebuildOutdatedSearchTexts } from './communities/search/reindex.js'
import { type Config, fetchOptions } from './config.js'
import { createSqlAuthStore } from './database/auth-store/index.js'
import { throttleProgress } from './database/batch.js'
import type { Database } from './database/database.js'
import { openDatabaseAndRedis } from './database/open.js'
import { type CustomFetch, wrapCustomFetchWithLimits } from './lib/http/custom-fetch.js'
import type { Fetch } from './lib/http/fetch.js'
import { GuardedFetcher } from './lib/http/guarded-fetch.js'
import { createRateLimiters, type Limits } from './limits.js'
import { findRedisWarnings, findSettingWarnings } from './warnings.js'

export { type Config, loadConfig } from './config.js'

declare module 'fastify' {
  interface FastifyInstance {
    config: Config
    database: Database
    fetch: Fetch
    limits: Limits
    communities: Communities
  }
}

/** Options for a program that embeds the server. No environment variable can set these. */
export interface AppOptions {
  /**
   * The function that makes all outgoing requests. The default is a built-in fetch that refuses
   * private addresses.
   */
  fetch?: CustomFetch
  /** The stream that the log is written to. The default is standard output. */
  logStream?: DestinationStream
  /**
   * Whether to tell clients why their credentials were refused. If true, the error response gives
   * the reason in its `Auth-Reason` header.
   */
  development?: boolean
  /**
   * A callback for errors after which the server must stop, for example when a newer release of the
   * server has migrated the database that this one is using. If no callback is given, the app
   * closes itself.
   */
  onFatal?: (error: Error) => void
}

/**
 * Builds the whole server as a Fastify app that is not listening yet. It opens the database, and
 * upgrades it if needed. `app.close()` closes everything that was opened.
 *
 * @example
 * ```ts
 * import { buildApp, loadConfig } from 'coves-appview'
 *
 * const config = loadConfig(process.env)
 * const app = await buildApp(config)
 * await app.listen({ host: config.host, port: config.port })
 * ```
 */
export async function buildApp(config: Config, options: AppOptions = {}): Promise<FastifyInstance> {
  const app = Fastify({
    ...buildHttpServerOptions(config),
    ...createLoggingOptions(config.logLevel, options.logStream),
    bodyLimit: BODY_LIMITS.default,
    frameworkErrors: sendXrpcError,
  })
  try {
    await setUpStoresPluginsAndRoutes(app, config, options)
    return app
  } catch (error) {
    await app.close()
    throw error
  }
}

async function setUpStoresPluginsAndRoutes(
  app: FastifyInstance,
  config: Config,
  options: AppOptions,
): Promise<void> {
  const { database, redis, close } = await openDatabaseAndRedis(config, {
    upgrade: 'always',
    onProgress: (line) => app.log.info(line),
    onWarning: (line) => app.log.warn(line),
  })
  app.addHook('onClose', close)
  const warnings = [...findSettingWarnings(config), ...(await findRedisWarnings(redis))]
  for (const warning of warnings) app.log.warn(warning)
  const report = throttleProgress((line) => app.log.info(line))
  await rebuildOutdatedSearchTexts(database, (done, total) =>
    report(`rebuilding search words: ${done} of ${total}`),
  )

  const metrics = config.metricsPort ? new (await import('./metrics.js')).Metrics() : undefined
  const fetcher = new GuardedFetcher({
    ...fetchOptions(config),
    onOutcome: (outcome) => metrics?.fetches.inc({ outcome }),
  })
  app.addHook('onClose', async () => fetcher.close())
  const fetch = options.fetch ? wrapCustomFetchWithLimits(options.fetch) : fetcher.fetch
  const { development } = options

  const limits = createRateLimiters(config.rateLimits, redis)
  const store = await createSqlAuthStore(database, redis)
  app.addHook('onClose', () => store.identities.waitForPendingSaves())
  app.decorate('config', config)
  app.decorate('database', database)
  app.decorate('fetch', fetch)
  app.decorate('limits', limits)

  if (metrics && config.metricsPort) {
    await app.register(metricsServer, { metrics, host: config.host, port: config.metricsPort })
  }
  await app.register(sensible)
  await app.register(shutdown)
  await app.register(logging)
  await app.register(stores, { database, redis, metrics, onFatal: options.onFatal })
  await app.register(housekeeping, { database })
  // The order of the next plugins matters. A request first passes CORS and the overload check, then
  // authentication, then the rate limits. Its body is read only after all of those.
  await app.register(http, {
    limits,
    maxDelayMs: config.overloadDelayMs,
    publicUrl: config.publicUrl,
    credentials: config.auth.credentials,
    explains: development || config.auth.skipVerify,
  })
  await app.register(serverAuth, { config, development, store, fetch, limits, metrics })
  await app.register(body)
  await app.register(xrpc)

  const communities = await createCommunityServices(config, { database, fetch, limits })
  app.decorate('communities', communities)
  const keyWarning = config.pds && (await checkKeysDecryptSampleOfPasswords(database, config.pds))
  if (keyWarning) app.log.warn(keyWarning)
  await app.register(indexer, { config, database, fetch, metrics })
  for (const addRoute of routes) addRoute(app)
  metrics?.registerCacheMetrics([...app.atprotoAuth.caches, communities.reader.cache])
}
