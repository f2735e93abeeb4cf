import { resolve } from 'node:path'
import type { FastifyInstance } from 'fastify'
import { listen } from '../../plugins/connections.js'
import { type AppOptions, buildApp } from '../app.js'
import type { Config } from '../config.js'

/** Inside the ten seconds that a container runtime allows. */
const EXIT_DEADLINE_MS = 9500

export async function serve(config: Config, options?: AppOptions): Promise<FastifyInstance> {
  // Handled from the start, since a container's first process ignores a signal that it does not handle.
  let stop: (delayMs: number, signal?: string) => void = () => process.exit()
  for (const signal of ['SIGTERM', 'SIGINT']) {
    process.on(signal, () => stop(config.shutdownDelayMs, signal))
  }
  function onFatal({ message }: Error): void {
    console.error(message)
    process.exitCode = 1
    stop(0)
  }

  const app = await buildApp(config, { onFatal, ...options })
  app.server.once('listening', () => logStart(app))
  try {
    await listen(app, config.host, config.port, 'PORT')
  } catch (error) {
    await app.close()
    throw error
  }

  stop = (delayMs, signal) => {
    // npm passes on the Ctrl-C that the terminal has already sent.
    if (signal && app.isDraining) return
    app.isDraining = true
    app.log.info({ signal, delayMs }, 'shutting down')
    if (delayMs > 0) setTimeout(close, delayMs).unref()
    else close()
  }
  function close(): void {
    // Whatever was acknowledged is durable already.
    setTimeout(() => process.exit(1), EXIT_DEADLINE_MS).unref()
    void app.close()
  }
  return app
}

/** The three things to check first when a deployment answers, but not as expected. */
function logStart({ log, config, database }: FastifyInstance): void {
  const { publicUrl, instanceDid, database: location } = config
  const store = location.dialect
  const path = store === 'sqlite' ? resolve(location.path) : undefined
  const name = path ? 'SQLite' : `PostgreSQL${database.isPooled ? ' behind a pooler' : ''}`
  const redis = config.redisUrl ? ', with Redis' : ''
  log.info(
    { publicUrl, instanceDid, store, path },
    `serving ${publicUrl} as ${instanceDid} on ${name}${redis}`,
  )
}
