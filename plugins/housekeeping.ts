import fp from 'fastify-plugin'
import { sweepExpired } from '../src/auth-store/sweep.js'
import type { Database } from '../src/database/database.js'
import { rootCause } from '../src/errors.js'
import type { Cache } from '../src/net/bounded-map.js'

const MINUTE = 60_000

/** Drops expired cache entries every hour, and expired rows every minute. */
export default fp<{ caches: Cache[]; database: Database }>(async (app, { caches, database }) => {
  const closing = new AbortController()
  let sweeping: Promise<void> | undefined

  function cleanUp(): void {
    for (const cache of caches) cache.dropExpired?.()
  }

  function sweep(): void {
    sweeping ??= sweepExpired(database, closing.signal)
      .catch((error) => app.log.warn({ detail: rootCause(error) }, 'sweep failed'))
      .finally(() => {
        sweeping = undefined
      })
  }

  const timers = [setInterval(cleanUp, 60 * MINUTE).unref(), setInterval(sweep, MINUTE).unref()]
  app.addHook('onClose', async () => {
    for (const timer of timers) clearInterval(timer)
    closing.abort()
    await sweeping
  })
})
