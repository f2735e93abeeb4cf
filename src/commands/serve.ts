import type { FastifyInstance } from 'fastify'
import { listen } from '../../plugins/connections.js'
import { buildApp } from '../app.js'
import type { Config } from '../config.js'

/** Inside the ten seconds that a container runtime allows. */
const EXIT_DEADLINE_MS = 9500

export async function serve(config: Config): Promise<FastifyInstance> {
  const app = await buildApp(config)
  try {
    await listen(app, config.host, config.port, 'PORT')
  } catch (error) {
    await app.close()
    throw error
  }

  // Not `once`: npm passes on the Ctrl-C that the terminal has already sent.
  let closing: Promise<unknown> | undefined
  for (const signal of ['SIGTERM', 'SIGINT']) {
    process.on(signal, () => {
      if (closing) return
      app.log.info({ signal }, 'shutting down')
      // A hung database must not keep the process. Whatever was acknowledged is durable already.
      setTimeout(() => process.exit(1), EXIT_DEADLINE_MS).unref()
      closing = app.close()
    })
  }
  return app
}
