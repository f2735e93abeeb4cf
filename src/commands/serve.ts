import { resolve } from 'node:path'
import type { FastifyInstance } from 'fastify'
import { listen } from '../../plugins/connections.js'
import { type AppOptions, buildApp } from '../app.js'
import { findPdsWarnings } from '../communities/pds/setup-checks.js'
import type { Config } from '../config.js'

/** How long closing may take. A container runtime kills the process after ten seconds. */
const EXIT_DEADLINE_MS = 9500

/** Starts the server, and stops it in good order when the process gets SIGTERM or SIGINT. */
export async function serve(config: Config, options?: AppOptions): Promise<FastifyInstance> {
  let listeningApp: FastifyInstance | undefined

  // Signals are handled during the start too, because a container's first process otherwise ignores them.
  for (const signal of ['SIGTERM', 'SIGINT']) {
    process.on(signal, () => {
      if (!listeningApp) process.exit()
      // A second signal changes nothing, because npm repeats a Ctrl-C that the terminal has sent.
      if (!listeningApp.isDraining) drainAndClose(listeningApp, config.shutdownDelayMs, signal)
    })
  }

  function stopAtOnce({ message }: Error): void {
    console.error(message)
    process.exitCode = 1
    if (!listeningApp) process.exit()
    drainAndClose(listeningApp, 0)
  }

  const app = await buildApp(config, { onFatal: stopAtOnce, ...options })
  app.server.once('listening', () => logStart(app))
  try {
    await listen(app, config.host, config.port, 'PORT')
  } catch (error) {
    await app.close()
    throw error
  }
  listeningApp = app
  void logPdsWarnings(app)
  return app
}

/** Fails `/health`, goes on serving for `delayMs`, and then closes the app. */
function drainAndClose(app: FastifyInstance, delayMs: number, signal?: string): void {
  app.isDraining = true
  app.log.info({ signal, delayMs }, 'shutting down')
  setTimeout(() => {
    // A forced exit loses no data, because each write is on disk before it is acknowledged.
    setTimeout(() => process.exit(1), EXIT_DEADLINE_MS).unref()
    void app.close()
  }, delayMs).unref()
}

/** Logs the URL, the DID and the stores, which are the first things to check if a deployment misbehaves. */
function logStart({ log, config, database }: FastifyInstance): void {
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

/** Asks the PDS whether it accepts the settings. The server does not wait for this, as the PDS may be down. */
async function logPdsWarnings({ config, fetch, log }: FastifyInstance): Promise<void> {
  try {
    for (const warning of await findPdsWarnings({ config, fetch })) log.warn(warning)
  } catch (error) {
    log.error({ err: error }, 'the check of PDS_URL failed')
  }
}
