import type { Cache } from '../../lib/cache/bounded-map.js'
import { describeRootCause } from '../../lib/errors.js'
import { type RepeatingTask, repeat } from '../../lib/repeat.js'

/** How often expired entries are deleted. */
export const CLEANUP_TIMING = { everyMs: 3_600_000 }

/**
 * Every hour, deletes the expired entries of the JWKS cache, of the guard's other caches, and of
 * the store. This only frees memory, since an entry's age is also checked each time it is used.
 */
export function startHourlyCleanup(
  caches: readonly Cache[],
  store: { dropExpired?(): void | Promise<void> },
): RepeatingTask {
  async function dropExpired(): Promise<void> {
    for (const cache of caches) cache.dropExpired?.()
    await store.dropExpired?.()
  }
  function warn(error: unknown): void {
    process.emitWarning(`coves-auth: store.dropExpired failed: ${describeRootCause(error)}`)
  }
  return repeat(dropExpired, { everyMs: CLEANUP_TIMING.everyMs, onError: warn })
}
