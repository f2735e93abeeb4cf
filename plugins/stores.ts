import fp from 'fastify-plugin'
import { NewerFormat } from '../src/database/migrate.js'
import type { Stores } from '../src/database/open.js'
import { pingRedis } from '../src/database/redis.js'
import { describeRootCause } from '../src/lib/errors.js'
import { type RepeatingTask, repeat } from '../src/lib/repeat.js'
import type { Metrics } from '../src/metrics.js'

export const STORE_CHECK_TIMING = { everyMs: 1000 }

interface Options extends Pick<Stores, 'database' | 'redis'> {
  metrics: Metrics | undefined
  /** Stops the server. The default is to close the app. */
  onFatal: ((error: Error) => void) | undefined
}

/**
 * Checks every second that each store takes writes, so that an outage or a full disk shows in the
 * log and the metrics even when no request meets it. It also stops the server if a newer release
 * has upgraded the database.
 */
export default fp<Options>(async (app, { database, redis, metrics, onFatal }) => {
  const watchers: RepeatingTask[] = []
  let isStopped = false

  /** `store` is the label in the log and the metrics, and `name` is the word in the message. */
  function watchStore(store: string, name: string, check: () => Promise<void>): void {
    let isUp = true
    metrics?.storeUp.set({ store }, 1)

    async function checkAndReportRecovery(): Promise<void> {
      try {
        await check()
      } catch (error) {
        const { cause } = error as Error
        if (!(cause instanceof NewerFormat)) throw error
        return stopServer(cause)
      }
      if (!isUp) app.log.info({ store }, `${name} is available again`)
      isUp = true
      metrics?.storeUp.set({ store }, 1)
    }

    function reportOutage(error: unknown): void {
      if (isStopped) return
      isUp = false
      metrics?.storeUp.set({ store }, 0)
      app.log.error({ store, detail: describeRootCause(error) }, `${name} is unavailable`)
    }

    const { everyMs } = STORE_CHECK_TIMING
    watchers.push(repeat(checkAndReportRecovery, { everyMs, onError: reportOutage }))
  }

  function stopWatching(): void {
    isStopped = true
    // A check that is under way is not waited for, because its store may have hung.
    for (const watcher of watchers) void watcher.stop()
  }

  function stopServer(error: NewerFormat): void {
    if (isStopped) return
    stopWatching()
    app.log.fatal(`stopping: ${error.message}`)
    if (onFatal) onFatal(error)
    else void app.close()
  }

  watchStore('database', database.dialect === 'sqlite' ? 'SQLite' : 'PostgreSQL', async () => {
    await database.ping()
    await database.checkWritable()
  })
  if (redis) watchStore('redis', 'Redis', () => pingRedis(redis))
  app.addHook('onClose', async () => stopWatching())
})
