import fp from 'fastify-plugin'
import { NewerFormat } from '../src/database/migrate.js'
import type { Stores } from '../src/database/open.js'
import { pingRedis } from '../src/database/redis.js'
import { rootCause } from '../src/lib/errors.js'
import type { Metrics } from '../src/metrics.js'

const INTERVAL_MS = 1000

interface Options extends Pick<Stores, 'database' | 'redis'> {
  metrics: Metrics | undefined
  /** Stops the server. The default is to close the app. */
  onFatal: ((error: Error) => void) | undefined
}

/**
 * Pings each store every second, so that an outage shows even when no request meets it. Stops the
 * server once a newer release has upgraded the database.
 */
export default fp<Options>(async (app, { database, redis, metrics, onFatal }) => {
  let isClosed = false
  app.addHook('onClose', async () => {
    isClosed = true
  })

  function watch(store: string, name: string, ping: () => Promise<void>, wasUp = true): void {
    metrics?.storeUp.set({ store }, Number(wasUp))
    setTimeout(async () => {
      if (isClosed) return
      const failure = await ping().then(
        () => undefined,
        (error: Error) => error,
      )
      if (isClosed) return
      if (failure?.cause instanceof NewerFormat) return stop(failure.cause)
      if (failure && wasUp) {
        app.log.error({ store, detail: rootCause(failure) }, `${name} is unavailable`)
      }
      if (!failure && !wasUp) app.log.info({ store }, `${name} is available again`)
      watch(store, name, ping, !failure)
    }, INTERVAL_MS).unref()
  }

  function stop(error: NewerFormat): void {
    app.log.fatal(`stopping: ${error.message}`)
    if (onFatal) onFatal(error)
    else void app.close()
  }

  watch('database', database.dialect === 'sqlite' ? 'SQLite' : 'PostgreSQL', database.ping)
  if (redis) watch('redis', 'Redis', () => pingRedis(redis))
})
