import fp from 'fastify-plugin'
import { sweepCommunities } from '../src/communities/profile/removal.js'
import { sweepExpired } from '../src/database/auth-store/index.js'
import type { Database } from '../src/database/database.js'
import { rootCause } from '../src/lib/errors.js'

/** Runs the server's background work on the database. Every replica may. */
export default fp<{ database: Database }>(async (app, { database }) => {
  const closing = new AbortController()

  function repeat(everyMs: number, sweep: typeof sweepCommunities): void {
    let sweeping: Promise<void> | undefined
    let isFailing = false
    async function run(): Promise<void> {
      try {
        await sweep(database, closing.signal)
        isFailing = false
      } catch (error) {
        if (!isFailing) app.log.warn({ detail: rootCause(error) }, 'sweep failed')
        isFailing = true
      }
      sweeping = undefined
    }
    const timer = setInterval(() => {
      sweeping ??= run()
    }, everyMs).unref()
    app.addHook('onClose', async () => {
      clearInterval(timer)
      closing.abort()
      await sweeping
    })
  }

  repeat(60_000, sweepExpired)
  repeat(1000, sweepCommunities)
})
