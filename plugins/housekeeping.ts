import fp from 'fastify-plugin'
import { runSubscriptionBackfillsAndPurges } from '../src/communities/profile/removal.js'
import { deleteExpiredAuthRows } from '../src/database/auth-store/index.js'
import type { Database } from '../src/database/database.js'
import { describeRootCause, XrpcError } from '../src/lib/errors.js'
import { startRepeatingTask } from '../src/lib/repeat.js'

/** How often the background jobs remove expired rows, and the rows of deleted communities. */
export const SWEEP_TIMING = { expiredRowsMs: 60_000, deletedCommunitiesMs: 1000 }

/**
 * A plugin that periodically removes expired rows, and the rows of deleted communities, from the
 * database. It is safe for several servers that share the database to do this at the same time.
 */
export default fp<{ database: Database }>(async (app, { database }) => {
  function onError(error: unknown): void {
    if (error instanceof XrpcError)
      app.log.warn({ detail: describeRootCause(error) }, 'sweep failed')
    else app.log.error({ err: error }, 'sweep failed')
  }

  function scheduleSweep(sweep: typeof runSubscriptionBackfillsAndPurges, everyMs: number): void {
    const task = startRepeatingTask((signal) => sweep(database, signal), { everyMs, onError })
    app.addHook('onClose', () => task.stop())
  }

  scheduleSweep(deleteExpiredAuthRows, SWEEP_TIMING.expiredRowsMs)
  scheduleSweep(runSubscriptionBackfillsAndPurges, SWEEP_TIMING.deletedCommunitiesMs)
})
