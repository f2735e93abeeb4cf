import type { Cache } from '../../lib/cache/bounded-map.js'
import { describeRootCause } from '../../lib/errors.js'
import { type RepeatingTask, startRepeatingTask } from '../../lib/repeat.js'

/** How often expired entries are deleted from the caches and the store of coves-auth. */
export const CLEANUP_TIMING = { everyMs: 3_600_000 }

/**
 * Starts an hourly task that deletes expired entries from the store and from the given caches, such
 * as the JWKS cache. The task only frees memory. An expired entry is never used in the meantime,
 * because its age is checked on each use.
 */
export function startHourlyCleanup(
  caches: readonly Cache[],
  store: { dropExpired?(): void | Promise<void> },
): RepeatingTask {
  async function dropExpired(): Promise<void> {
    for (const cache of caches) cache.dropExpired?.()
    await store.dropExpired?.()
  }
  function warnOfFailedCleanup(error: unknown): void {
    process.emitWarning(`coves-auth: store.dropExpired failed: ${describeRootCause(error)}`)
  }
  return startRepeatingTask(dropExpired, {
    everyMs: CLEANUP_TIMING.everyMs,
    onError: warnOfFailedCleanup,
  })
}
