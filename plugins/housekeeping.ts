import fp from 'fastify-plugin'
import { sweepExpired } from '../src/auth-store/sweep.js'
import type { Database } from '../src/database/database.js'
import { rootCause } from '../src/errors.js'

const MINUTE = 60_000

/** Deletes expired rows every minute. */
export default fp<{ database: Database }>(async (app, { database }) => {
  const closing = new AbortController()
  let sweeping: Promise<void> | undefined

  function sweep(): void {
    sweeping ??= sweepExpired(database, closing.signal)
      .catch((error) => app.log.warn({ detail: rootCause(error) }, 'sweep failed'))
      .finally(() => {
        sweeping = undefined
      })
  }

  const timer = setInterval(sweep, MINUTE).unref()
  app.addHook('onClose', async () => {
    clearInterval(timer)
    closing.abort()
    await sweeping
  })
})
