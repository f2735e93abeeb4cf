import fp from 'fastify-plugin'
import { sweepCommunities } from '../src/communities/profile/removal.js'
import { sweepExpired } from '../src/database/auth-store/index.js'
import type { Database } from '../src/database/database.js'
import { describeRootCause, XrpcError } from '../src/lib/errors.js'
import { repeat } from '../src/lib/repeat.js'

/** The time between two runs of each sweep. */
export const SWEEP_TIMING = { expiredRowsMs: 60_000, deletedCommunitiesMs: 1000 }

/** Deletes rows that are no longer needed, in the background. All replicas may do so at once. */
export default fp<{ database: Database }>(async (app, { database }) => {
  function onError(error: unknown): void {
    if (error instanceof XrpcError)
      app.log.warn({ detail: describeRootCause(error) }, 'sweep failed')
    else app.log.error({ err: error }, 'sweep failed')
  }

  function scheduleSweep(sweep: typeof sweepCommunities, everyMs: number): void {
    const task = repeat((signal) => sweep(database, signal), { everyMs, onError })
    app.addHook('onClose', () => task.stop())
  }

  scheduleSweep(sweepExpired, SWEEP_TIMING.expiredRowsMs)
  scheduleSweep(sweepCommunities, SWEEP_TIMING.deletedCommunitiesMs)
})
