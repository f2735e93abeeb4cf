// Refuses accounts that are deactivated, taken down or deleted. A valid token is not proof of an
// active account, because a PDS goes on signing tokens for inactive ones.
import { setTimeout as sleep } from 'node:timers/promises'
import { type Ages, LookupCache, LookupError } from '../../lib/cache/lookup-cache.js'
import { LookupDeadline } from '../../lib/cache/lookup-deadline.js'
import { getForwardOnlyTime } from '../../lib/clock.js'
import { wrapFetchWithBackOff } from '../../lib/http/back-off.js'
import { type Fetch, FetchError } from '../../lib/http/fetch.js'
import type { CallerResolver } from '../identity/caller-resolver.js'
import { fetchRepoStatus } from '../identity/repo-status.js'
import { logUnexpectedError } from '../log.js'
import type { AuthOptions } from '../options.js'
import { Refusal } from '../refusal.js'
import type { Auth } from '../types.js'

export const ACCOUNT_STATUS_TIMING = {
  /**
   * How long to wait for a PDS to report an account's status. If the request cannot start because
   * too many other outbound requests are under way, this also limits how long it is retried.
   */
  timeoutMs: 2000,
  /** The pause before retrying a request that could not start because too many were under way. */
  slotRetryMs: 50,
}

/**
 * How long a firehose event that reports an account as inactive is trusted without asking the
 * account's PDS. The time is limited because a later event that reactivates the account may be
 * missed, which is more likely when no event stream is running.
 */
const EVENT_TRUSTED_MS = { withStream: 300_000, withoutStream: 10_000 }
/**
 * How long an account stays refused after a firehose event has reported it as inactive, if no event
 * stream covers the account any more and its PDS gives no status.
 */
const UNCONFIRMED_EVENT_MS = 3_600_000

const LONG_LIVED = createCacheAgeLimits(300_000)
const SHORT_LIVED = createCacheAgeLimits(10_000)

/**
 * An account's status according to its PDS. `unknown` means that the PDS does not implement
 * `getRepoStatus` or does not have the account. `failed` means that the request to the PDS failed.
 */
type Status = 'active' | 'inactive' | 'unknown' | 'failed'

interface Answer {
  pds: string
  status: Status
}

/** Asks callers' PDSes whether their accounts are active, and caches the answers. */
export class AccountStatuses {
  readonly cache = new LookupCache<Answer>('status', {
    ...LONG_LIVED,
    maxEntries: 100_000,
    cooldownMs: 0,
  })
  readonly #fetch: Fetch
  readonly #dids: CallerResolver
  readonly #checksQueries: boolean

  constructor(fetch: Fetch, dids: CallerResolver, accountCheck?: AuthOptions['accountCheck']) {
    this.#fetch = wrapFetchWithBackOff(fetch)
    this.#dids = dids
    this.#checksQueries = accountCheck === 'always'
  }

  /**
   * Whether this request must find out if the caller's account is active. By default a query (GET or
   * HEAD) need not, unless the account was inactive when it was last checked.
   */
  needsStatusCheck({ did }: Auth, isQuery: boolean): boolean {
    return !isQuery || this.#checksQueries || this.#isCachedAsInactive(did)
  }

  /** Rejects if the caller's PDS says that the account is not active. */
  async refuseIfInactive(auth: Auth, isQuery: boolean): Promise<void> {
    const status = await this.#getStatusWaitingOnlyIfRequired(auth, isQuery)
    if (status === 'inactive') throw new Refusal('account_inactive', 'the PDS says so')
  }

  /**
   * Checks an account that a firehose event reported as inactive at `reportedAt`. Resolves to true
   * if the account's PDS now says that it is active. Resolves to false, which also lets the caller
   * in, if the report is old and neither the PDS nor a running event stream can confirm it.
   * Otherwise rejects, which refuses the caller.
   */
  async confirmReactivationOrRefuseAccount(
    auth: Auth,
    isQuery: boolean,
    reportedAt: number,
  ): Promise<boolean> {
    const age = Date.now() - reportedAt
    const hasStream = this.#dids.isReceivingEventsForPds(auth.pds)
    const trustedMs = hasStream ? EVENT_TRUSTED_MS.withStream : EVENT_TRUSTED_MS.withoutStream
    // A recent report that the account is inactive is trusted. If the report is older, the PDS is
    // asked for the current status. A wrong clock may have dated the report far in the future,
    // which would lock the account out until that date. `Math.abs` makes such a report count as
    // old.
    if (Math.abs(age) >= trustedMs) {
      const status = await this.#getStatusWaitingOnlyIfRequired(auth, isQuery)
      if (status === 'active') return true
      if (status !== 'inactive' && !hasStream && age >= UNCONFIRMED_EVENT_MS) return false
    }
    throw new Refusal('account_inactive', 'an account event says so')
  }

  /**
   * Returns an account's status from the cache, or else from its PDS. Rejects if the PDS answers
   * 429, or if too many other outbound requests are under way.
   */
  async getCachedOrFetchAccountStatus(did: string, pds: string): Promise<Status> {
    const previous = this.cache.peek(did)?.value
    if (previous && previous.pds !== pds) this.cache.forget(did)
    // The HTTP request's own `LookupDeadline` is not used here, because it also blocks lookups for
    // an IP address that has sent too many bad tokens. This caller is already authenticated, so the
    // lookup gets a new deadline without that rate limit.
    const deadline = new LookupDeadline()
    const load = () => this.#fetchStatusFromCurrentPds(did, pds)
    const answer = await this.cache.getCachedOrLoad(
      did,
      deadline,
      load,
      getCacheAgeLimitsForStatus(previous?.status),
    )
    return answer.status
  }

  /** Caches an account as inactive. Call it when some other response from its PDS has said so. */
  cacheAccountAsInactive(did: string, pds: string): void {
    this.cache.set(did, { pds, status: 'inactive' })
  }

  #isCachedAsInactive(did: string): boolean {
    return this.cache.peek(did)?.value.status === 'inactive'
  }

  /**
   * Returns the status of the caller's account, or undefined if it is not known. A procedure (such
   * as a POST) waits for the status to be looked up. A query (GET or HEAD) normally gets the cached
   * status at once, while the lookup runs in the background.
   */
  async #getStatusWaitingOnlyIfRequired(
    { did, pds }: Auth,
    isQuery: boolean,
  ): Promise<Status | undefined> {
    if (pds === undefined) return undefined
    // If the app has chosen to check the account's status on queries (GET and HEAD) too, a query
    // waits for the lookup when the account was last seen inactive. Without that wait, one query
    // from the inactive account would be accepted each time its cached status expired.
    const mustWait = !isQuery || (this.#checksQueries && this.#isCachedAsInactive(did))
    if (mustWait) return this.getCachedOrFetchAccountStatus(did, pds)

    this.getCachedOrFetchAccountStatus(did, pds).catch((error) => {
      if (!(error instanceof LookupError))
        logUnexpectedError("an account's status lookup failed", error)
    })
    const entry = this.cache.peek(did)
    if (entry?.value.pds !== pds) return undefined
    const { status } = entry.value
    return getForwardOnlyTime() - entry.fetchedAt < getCacheAgeLimitsForStatus(status).maxAgeMs
      ? status
      : undefined
  }

  async #fetchStatusFromCurrentPds(did: string, pds: string): Promise<Answer> {
    const status = await this.#fetchRepoStatusRetryingIfBusy(pds, did)
    if (status !== 'inactive') return { pds, status }
    // The account may have moved to another PDS, in which case the old PDS reports it as
    // deactivated. So fetch the DID document again, and ask the new PDS if there is one.
    const currentPds = (await this.#tryResolveCurrentPds(did)) ?? pds
    if (currentPds === pds) return { pds, status }
    return { pds: currentPds, status: await this.#fetchRepoStatusRetryingIfBusy(currentPds, did) }
  }

  /** Fetches the DID document again and returns its PDS, or undefined if the lookup fails. */
  async #tryResolveCurrentPds(did: string): Promise<string | undefined> {
    try {
      return (await this.#dids.refreshIdentityUnlessCoolingDown(did)).pds
    } catch (error) {
      if (error instanceof LookupError) return undefined
      throw error
    }
  }

  async #fetchRepoStatusRetryingIfBusy(pds: string, did: string, waitedMs = 0): Promise<Status> {
    const { timeoutMs, slotRetryMs } = ACCOUNT_STATUS_TIMING
    try {
      const { state } = await fetchRepoStatus(this.#fetch, pds, did, { timeoutMs })
      return state === 'absent' ? 'unknown' : state
    } catch (error) {
      if (!(error instanceof FetchError)) throw error
      if (error.problem === 'busy' && waitedMs < timeoutMs) {
        await sleep(slotRetryMs)
        return this.#fetchRepoStatusRetryingIfBusy(pds, did, waitedMs + slotRetryMs)
      }
      // Two errors are rethrown: `busy` (this process has too many outbound requests) and
      // `throttled` (the PDS answered 429). Any other error gives the status `failed`, which lets
      // the caller in. An inactive account could cause those two errors on purpose with a flood of
      // requests, so they must not let it in.
      if (error.problem === 'busy' || error.problem === 'throttled') throw error
      return 'failed'
    }
  }
}

/**
 * Returns cache settings under which an entry expires after `lifetimeMs`, even during an outage,
 * and is due for a refresh after 80% of that time.
 */
function createCacheAgeLimits(lifetimeMs: number): Ages {
  return { refreshAfterMs: lifetimeMs * 0.8, maxAgeMs: lifetimeMs, maxAgeInOutageMs: lifetimeMs }
}

/**
 * Returns how long to cache an account's status. The statuses `inactive` and `failed` (the PDS gave
 * no answer) are cached only briefly, so that a reactivated account or a recovered PDS is noticed
 * soon.
 */
function getCacheAgeLimitsForStatus(status: Status | undefined): Ages {
  return status === 'inactive' || status === 'failed' ? SHORT_LIVED : LONG_LIVED
}
