import { resolve } from 'node:path'
import { setFlagsFromString } from 'node:v8'
import type { FastifyInstance } from 'fastify'
import { startListeningOnPort } from '../../plugins/connections.js'
import { type AppOptions, buildApp } from '../app.js'
import { probePdsForConfigWarnings } from '../communities/pds/setup-checks.js'
import type { Config } from '../config.js'

/**
 * How long a graceful shutdown may take before the process exits by force. It is just under the ten
 * seconds after which a container runtime kills the process.
 */
const EXIT_DEADLINE_MS = 9500

/** Starts the server, and shuts it down gracefully when the process gets SIGTERM or SIGINT. */
export async function startServerWithGracefulShutdown(
  config: Config,
  options?: AppOptions,
): Promise<FastifyInstance> {
  // On a machine with much memory, V8 lets the heap grow to several times its live size before it
  // collects garbage. This limits it to twice that size. It is set here and not in `buildApp`,
  // because it applies to the whole process, which a program that embeds the server owns.
  setFlagsFromString('--heap-growing-percent=100')

  let listeningApp: FastifyInstance | undefined

  // Install the signal handlers before the server starts. A container's first process (PID 1)
  // ignores signals that have no handler, so it could not otherwise be stopped during startup.
  for (const signal of ['SIGTERM', 'SIGINT']) {
    process.on(signal, () => {
      if (!listeningApp) process.exit()
      // Ignore a second signal during shutdown. Under npm, one Ctrl-C arrives twice: once from the
      // terminal, and once forwarded by npm.
      if (!listeningApp.isDraining)
        drainRequestsAndCloseApp(listeningApp, config.shutdownDelayMs, signal)
    })
  }

  function shutDownOnFatalError({ message }: Error): void {
    console.error(message)
    process.exitCode = 1
    if (!listeningApp) process.exit()
    drainRequestsAndCloseApp(listeningApp, 0)
  }

  const app = await buildApp(config, { onFatal: shutDownOnFatalError, ...options })
  app.server.once('listening', () => logStartupSummary(app))
  try {
    await startListeningOnPort(app, config.host, config.port, 'PORT')
  } catch (error) {
    await app.close()
    throw error
  }
  listeningApp = app
  void probePdsAndLogWarnings(app)
  return app
}

/**
 * Makes `/health` report failure, keeps serving requests for `delayMs`, and then closes the app.
 * The delay gives a load balancer time to stop sending requests to this server.
 */
function drainRequestsAndCloseApp(app: FastifyInstance, delayMs: number, signal?: string): void {
  app.isDraining = true
  app.log.info({ signal, delayMs }, 'shutting down')
  setTimeout(() => {
    // Exit by force if closing takes too long. That loses no data, because each write is on disk
    // before the client is told that it succeeded.
    setTimeout(() => process.exit(1), EXIT_DEADLINE_MS).unref()
    void app.close()
  }, delayMs).unref()
}

/**
 * Logs the server's public URL, its DID and the databases that it uses. These are the first things
 * that an operator should check if a deployment misbehaves.
 */
function logStartupSummary({ log, config, database }: FastifyInstance): void {
  const { publicUrl, instanceDid, database: location } = config
  const path = location.dialect === 'sqlite' ? resolve(location.path) : undefined
  let stores = location.dialect === 'sqlite' ? 'SQLite' : 'PostgreSQL'
  if (database.isPooled) stores += ' behind a pooler'
  if (config.redisUrl) stores += ', with Redis'
  log.info(
    { publicUrl, instanceDid, store: location.dialect, path },
    `serving ${publicUrl} as ${instanceDid} on ${stores}`,
  )
}

/**
 * Checks this server's PDS settings, such as the admin password, against the PDS, and logs a
 * warning if they are wrong. Startup does not wait for this check, because the PDS may be down.
 */
async function probePdsAndLogWarnings({ config, fetch, log }: FastifyInstance): Promise<void> {
  try {
    for (const warning of await probePdsForConfigWarnings({ config, fetch })) log.warn(warning)
  } catch (error) {
    log.error({ err: error }, 'the check of PDS_URL failed')
  }
}
