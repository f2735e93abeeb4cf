// Network lookups about an account: which PDS hosts it, its status at that PDS, and its handle.
import { isDidWeb } from '@atproto/did'
import { LRUCache } from 'lru-cache'
import { DidResolver } from '../auth/identity/did-resolver.js'
import { fetchRepoStatus, type RepoStatus } from '../auth/identity/repo-status.js'
import { parseCommunityHandle } from '../communities/names.js'
import { createBoundedMap } from '../lib/cache/bounded-map.js'
import { convertForwardOnlyToEpochTime, getForwardOnlyTime } from '../lib/clock.js'
import { wrapFetchWithBackOff } from '../lib/http/back-off.js'
import {
  type Fetch,
  FetchError,
  fetchJsonObject,
  readRetryAfterOrResetSeconds,
} from '../lib/http/fetch.js'
import { KeyedQueue } from '../lib/keyed-queue.js'
import { sleepUnlessAborted } from '../lib/repeat.js'
import type { Context } from './context.js'
import { lookUpIgnoringPermanentFailure } from './failures.js'
import {
  createDnsAndHttpsHandleResolver,
  createXrpcHandleResolver,
  type ResolveHandle,
} from './handles.js'

/**
 * Limits on the indexer's concurrent lookups, for each host (`perKey`) and in total. One slow host
 * cannot use up the total. The total is low enough to leave connections free for the lookups that
 * authenticate API requests.
 */
const LOOKUP_CALLS = { perKey: 64, total: 164, maxWaitMs: 10_000 }
const BULK_CALLS_PER_HOST = 4
/**
 * The fraction of another server's rate limit that the indexer leaves unused. The lookups that
 * authenticate API requests count against the same limit, and must still succeed.
 */
const RATE_LIMIT_RESERVE = 0.2
const PAUSE_SECONDS = { unstated: 5, longest: 3600 }
/**
 * The longest that a call waits for a host's rate limit to reset. If the reset is further off, the
 * call fails. Calls wait because reading an account takes several of them: if the whole read
 * started over each time the limit was reached, it might never finish.
 */
const MAX_RATE_LIMIT_WAIT_MS = 10_000

/** An account's status according to its PDS, or to the PLC directory if it has no PDS. */
export type AccountStatus =
  | (RepoStatus & { pds: string })
  /**
   * The DID has no document, or its document names no PDS. The state is `tombstoned` if the PLC
   * directory shows the DID as deleted. Otherwise the state is `unresolved`, which may be
   * temporary.
   */
  | { state: 'unresolved' | 'tombstoned'; pds?: undefined }

/** The result of checking a community's handle. */
export interface CheckedHandle {
  /**
   * The verified handle. It is set only if the handle in the DID document has the form of a
   * community's handle, and resolves back to the same DID.
   */
  handle?: string
  /**
   * True if the DID did not resolve, or the handle did not resolve back to the DID. The check is
   * worth repeating later, because a new DNS record, for example, may not have spread yet.
   */
  isPending?: boolean
}

/**
 * Looks up an account's PDS, status and handle on the network. A lookup throws if it fails for a
 * reason that may be temporary.
 */
export class Lookups {
  readonly dids: DidResolver
  /**
   * The fetch function for reading records and lists of repositories in bulk. It keeps within each
   * host's rate limit.
   */
  readonly bulkFetch: Fetch
  readonly #context: Context
  readonly #fetch: Fetch
  readonly #resolveHandle: ResolveHandle
  /**
   * Recent results of handle checks, by DID. With this cache, a community that edits its profile
   * several times in a minute causes only one lookup.
   */
  readonly #handles = new LRUCache<string, CheckedHandle>({ max: 1000, ttl: 60_000 })

  constructor(context: Context) {
    const { config, signal } = context
    const fetch = limitConcurrencyPerOrigin(context.fetch, new KeyedQueue(LOOKUP_CALLS), signal)
    const bulkQueue = new KeyedQueue({ perKey: BULK_CALLS_PER_HOST })
    const resolverUrl = config.network.handleResolverUrl
    this.dids = new DidResolver(fetch, config.plcUrl)
    this.bulkFetch = limitConcurrencyPerOrigin(
      wrapFetchToPauseNearRateLimit(context.fetch, signal),
      bulkQueue,
      signal,
    )
    this.#context = context
    this.#fetch = fetch
    this.#resolveHandle = resolverUrl
      ? createXrpcHandleResolver(fetch, resolverUrl)
      : createDnsAndHttpsHandleResolver(fetch)
  }

  /** Drops the account's cached DID document and handle. */
  evictCachedIdentity(did: string): void {
    this.dids.forget(did)
    this.#handles.delete(did)
  }

  /**
   * Returns the URL of the PDS that the DID document names. The document may come from a cache, so
   * call `evictCachedIdentity(did)` first if the answer must be fresh.
   */
  async resolvePdsUrl(did: string): Promise<string | undefined> {
    return (await lookUpIgnoringPermanentFailure(() => this.dids.resolveDid(did)))?.pds
  }

  /**
   * Asks the PDS for the account's status. If the account has no PDS, asks the PLC directory
   * whether the DID has been tombstoned (deleted).
   */
  async fetchAccountStatus(
    pds: string | undefined,
    did: string,
    fetch = this.#fetch,
  ): Promise<AccountStatus> {
    if (pds) return { ...(await fetchRepoStatus(fetch, pds, did)), pds }
    if (isDidWeb(did)) return { state: 'unresolved' }
    // The PLC directory answers 404 for the document of both a tombstoned DID and an unknown DID.
    // To tell them apart, read the last operation in the DID's log.
    const url = `${this.#context.config.plcUrl}/${did}/log/last`
    const lastOperation = await lookUpIgnoringPermanentFailure(() =>
      fetchJsonObject(this.#fetch, url),
    )
    return { state: lastOperation?.type === 'plc_tombstone' ? 'tombstoned' : 'unresolved' }
  }

  /**
   * Checks that the handle in a community's DID document resolves back to that DID. Returns
   * undefined for a community that was created on this server, whose handle needs no check.
   */
  async verifyHandleUnlessLocalCommunity(did: string): Promise<CheckedHandle | undefined> {
    const communities = this.#context.database.read.selectFrom('communities')
    const stored = await communities.select('remote').where('did', '=', did).executeTakeFirst()
    if (stored?.remote === 0) return undefined
    const checked = this.#handles.get(did) ?? (await this.#verifyHandle(did))
    if (!this.#handles.has(did)) this.#handles.set(did, checked)
    return checked
  }

  async #verifyHandle(did: string): Promise<CheckedHandle> {
    const identity = await lookUpIgnoringPermanentFailure(() => this.dids.resolveDid(did))
    if (!identity) return { isPending: true }
    const { handle } = identity
    if (!handle || !parseCommunityHandle(handle)) return {}
    return (await this.#resolveHandle(handle)) === did ? { handle } : { isPending: true }
  }
}

/** Wraps `fetch` so that its calls go through `queue`, which limits concurrent calls per origin. */
function limitConcurrencyPerOrigin(fetch: Fetch, queue: KeyedQueue, signal: AbortSignal): Fetch {
  return (url, options) =>
    queue.runJobWhenSlotIsFree(new URL(url).origin, () => {
      signal.throwIfAborted()
      return fetch(url, options)
    })
}

/**
 * Wraps `fetch` so that it holds off calling a host that is down, has answered 429, or reports that
 * its rate limit is nearly used up.
 */
function wrapFetchToPauseNearRateLimit(fetch: Fetch, signal: AbortSignal): Fetch {
  const pausedUntil = createBoundedMap<string, number>(10_000)
  const fetchWithBackOff = wrapFetchWithBackOff(fetch)
  return async (url, options) => {
    const { origin } = new URL(url)
    const resumeAt = pausedUntil.get(origin) ?? 0
    const waitMs = resumeAt - getForwardOnlyTime()
    if (waitMs > MAX_RATE_LIMIT_WAIT_MS) {
      const retryAt = convertForwardOnlyToEpochTime(resumeAt)
      throw new FetchError('throttled', `${origin} has no room in its rate limit`, { retryAt })
    }
    if (waitMs > 0) await sleepUnlessAborted(waitMs, signal)
    signal.throwIfAborted()

    const response = await fetchWithBackOff(url, options)
    const { 'ratelimit-remaining': remaining, 'ratelimit-limit': limit } = response.headers ?? {}
    if (Number(remaining) / Number(limit) <= RATE_LIMIT_RESERVE) {
      const seconds = readRetryAfterOrResetSeconds(response) ?? PAUSE_SECONDS.unstated
      pausedUntil.set(
        origin,
        getForwardOnlyTime() + 1000 * Math.min(seconds, PAUSE_SECONDS.longest),
      )
    }
    return response
  }
}
