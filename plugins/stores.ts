import fp from 'fastify-plugin'
import { NewerFormat } from '../src/database/migrate.js'
import type { Stores } from '../src/database/open.js'
import { assertRedisWritable } from '../src/database/redis.js'
import { describeRootCause } from '../src/lib/errors.js'
import { type RepeatingTask, startRepeatingTask } from '../src/lib/repeat.js'
import type { Metrics } from '../src/metrics.js'

export const STORE_CHECK_TIMING = { everyMs: 1000 }

interface Options extends Pick<Stores, 'database' | 'redis'> {
  metrics: Metrics | undefined
  /**
   * The function to call to stop the server when a newer release has upgraded the database to a
   * format that this release cannot use. If no function is given, `app.close()` is called.
   */
  onFatal: ((error: Error) => void) | undefined
}

/**
 * A plugin that checks every second that the database, and Redis if it is used, accept writes. An
 * outage or a full disk then shows in the log and the metrics even while there are no requests. The
 * plugin also stops the server if a newer release has upgraded the database's format.
 */
export default fp<Options>(async (app, { database, redis, metrics, onFatal }) => {
  const watchers: RepeatingTask[] = []
  let isStopped = false

  /**
   * Calls the given health check repeatedly, and reports outages and recoveries in the log and the
   * metrics. The `store` parameter is the label in metrics, such as `database`. The `name`
   * parameter is the product name in log messages, such as `PostgreSQL`.
   */
  function monitorStoreHealth(store: string, name: string, check: () => Promise<void>): void {
    let isUp = true
    metrics?.storeUp.set({ store }, 1)

    async function checkHealthAndStopIfDbFormatIsNewer(): Promise<void> {
      try {
        await check()
      } catch (error) {
        const { cause } = error as Error
        if (!(cause instanceof NewerFormat)) throw error
        return stopServerOnFatalError(cause)
      }
      if (!isUp) app.log.info({ store }, `${name} is available again`)
      isUp = true
      metrics?.storeUp.set({ store }, 1)
    }

    function reportStoreOutage(error: unknown): void {
      if (isStopped) return
      isUp = false
      metrics?.storeUp.set({ store }, 0)
      app.log.error({ store, detail: describeRootCause(error) }, `${name} is unavailable`)
    }

    const { everyMs } = STORE_CHECK_TIMING
    watchers.push(
      startRepeatingTask(checkHealthAndStopIfDbFormatIsNewer, {
        everyMs,
        onError: reportStoreOutage,
      }),
    )
  }

  function stopHealthChecks(): void {
    isStopped = true
    // Do not wait for a health check that is in progress. If the database or Redis has hung, that
    // check might never finish.
    for (const watcher of watchers) void watcher.stop()
  }

  function stopServerOnFatalError(error: NewerFormat): void {
    if (isStopped) return
    stopHealthChecks()
    app.log.fatal(`stopping: ${error.message}`)
    if (onFatal) onFatal(error)
    else void app.close()
  }

  monitorStoreHealth(
    'database',
    database.dialect === 'sqlite' ? 'SQLite' : 'PostgreSQL',
    async () => {
      await database.ping()
      await database.checkWritable()
    },
  )
  if (redis) monitorStoreHealth('redis', 'Redis', () => assertRedisWritable(redis))
  app.addHook('onClose', async () => stopHealthChecks())
})
