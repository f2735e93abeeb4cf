// What the indexer asks about an account: its PDS, its status there, and its handle.
import { isDidWeb } from '@atproto/did'
import { LRUCache } from 'lru-cache'
import { DidResolver } from '../auth/identity/did-resolver.js'
import { getRepoStatus, type RepoStatus } from '../auth/identity/repo-status.js'
import { splitHandle } from '../communities/names.js'
import { createBoundedMap } from '../lib/cache/bounded-map.js'
import { getSteadyTime, toEpochTime } from '../lib/clock.js'
import { addBackOff } from '../lib/http/back-off.js'
import { type Fetch, FetchError, fetchDocument, readRetryAfterSeconds } from '../lib/http/fetch.js'
import { KeyedQueue } from '../lib/keyed-queue.js'
import { pause } from '../lib/repeat.js'
import type { Context } from './context.js'
import { findUnlessRefused } from './failures.js'
import { createDirectResolver, createServiceResolver, type ResolveHandle } from './handles.js'

/**
 * These limits leave room for other hosts beside a slow one, and for the auth guard's own calls.
 */
const LOOKUP_CALLS = { perKey: 64, total: 164, maxWaitMs: 10_000 }
const BULK_CALLS_PER_HOST = 4
/**
 * This part of a host's rate limit is left for the auth guard, whose calls count against it too.
 */
const RATE_LIMIT_RESERVE = 0.2
const PAUSE_SECONDS = { unstated: 5, longest: 3600 }
/**
 * A call waits this long for a host's rate limit before it fails. A read is several calls, and
 * might never fit in a short window if it had to start over at each pause.
 */
const MAX_RATE_LIMIT_WAIT_MS = 10_000

/** What an account's PDS says of it, or what the directory does if the account has no PDS. */
export type AccountStatus =
  | (RepoStatus & { pds: string })
  /** The DID has no document, or one that names no PDS. Only a tombstone proves that this lasts. */
  | { state: 'unresolved' | 'tombstoned'; pds?: undefined }

/** The result of checking a community's handle. */
export interface CheckedHandle {
  /** Set if the DID's document names a community's handle, and that resolves back to the DID. */
  handle?: string
  /** Set if a lookup said no, which a new DNS record or a second try may still change. */
  isPending?: boolean
}

/** Looks accounts up on the network. Each method throws if there is no answer at present. */
export class Lookups {
  readonly dids: DidResolver
  /** A fetch for reading repositories and lists, which keeps within each host's rate limit. */
  readonly bulkFetch: Fetch
  readonly #context: Context
  readonly #fetch: Fetch
  readonly #resolveHandle: ResolveHandle
  /** Handles are cached briefly, so that a series of profile edits costs one lookup. */
  readonly #handles = new LRUCache<string, CheckedHandle>({ max: 1000, ttl: 60_000 })

  constructor(context: Context) {
    const { config, signal } = context
    const fetch = queueByOrigin(context.fetch, new KeyedQueue(LOOKUP_CALLS), signal)
    const bulkQueue = new KeyedQueue({ perKey: BULK_CALLS_PER_HOST })
    const resolverUrl = config.network.handleResolverUrl
    this.dids = new DidResolver(fetch, config.plcUrl)
    this.bulkFetch = queueByOrigin(obeyRateLimits(context.fetch, signal), bulkQueue, signal)
    this.#context = context
    this.#fetch = fetch
    this.#resolveHandle = resolverUrl
      ? createServiceResolver(fetch, resolverUrl)
      : createDirectResolver(fetch)
  }

  /** Drops the account's cached DID document and handle. */
  forget(did: string): void {
    this.dids.forget(did)
    this.#handles.delete(did)
  }

  /** Returns the PDS that the DID's document names. Call `forget` first to bypass the cache. */
  async findPds(did: string): Promise<string | undefined> {
    return (await findUnlessRefused(() => this.dids.resolve(did)))?.pds
  }

  /** Asks the PDS for the account's status. With no PDS, asks the directory for a tombstone. */
  async getStatus(
    pds: string | undefined,
    did: string,
    fetch = this.#fetch,
  ): Promise<AccountStatus> {
    if (pds) return { ...(await getRepoStatus(fetch, pds, did)), pds }
    if (isDidWeb(did)) return { state: 'unresolved' }
    // The directory answers 404 for a tombstoned DID and for an unknown one, so only its log tells.
    const url = `${this.#context.config.plcUrl}/${did}/log/last`
    const lastOperation = await findUnlessRefused(() => fetchDocument(this.#fetch, url))
    return { state: lastOperation?.type === 'plc_tombstone' ? 'tombstoned' : 'unresolved' }
  }

  /**
   * Checks a community's handle. Returns undefined for one that was made here, which needs no
   * check.
   */
  async checkHandle(did: string): Promise<CheckedHandle | undefined> {
    const communities = this.#context.database.read.selectFrom('communities')
    const stored = await communities.select('remote').where('did', '=', did).executeTakeFirst()
    if (stored?.remote === 0) return undefined
    const checked = this.#handles.get(did) ?? (await this.#verifyHandle(did))
    if (!this.#handles.has(did)) this.#handles.set(did, checked)
    return checked
  }

  async #verifyHandle(did: string): Promise<CheckedHandle> {
    const identity = await findUnlessRefused(() => this.dids.resolve(did))
    if (!identity) return { isPending: true }
    const { handle } = identity
    if (!handle || !splitHandle(handle)) return {}
    return (await this.#resolveHandle(handle)) === did ? { handle } : { isPending: true }
  }
}

/** Wraps `fetch` so that each call waits in `queue` under its URL's origin. */
function queueByOrigin(fetch: Fetch, queue: KeyedQueue, signal: AbortSignal): Fetch {
  return (url, options) =>
    queue.run(new URL(url).origin, () => {
      signal.throwIfAborted()
      return fetch(url, options)
    })
}

/** Wraps `fetch` to pause for a host that is down, answers 429, or has little of its limit left. */
function obeyRateLimits(fetch: Fetch, signal: AbortSignal): Fetch {
  const pausedUntil = createBoundedMap<string, number>(10_000)
  const fetchWithBackOff = addBackOff(fetch)
  return async (url, options) => {
    const { origin } = new URL(url)
    const resumeAt = pausedUntil.get(origin) ?? 0
    const waitMs = resumeAt - getSteadyTime()
    if (waitMs > MAX_RATE_LIMIT_WAIT_MS) {
      const retryAt = toEpochTime(resumeAt)
      throw new FetchError('throttled', `${origin} has no room in its rate limit`, { retryAt })
    }
    if (waitMs > 0) await pause(waitMs, signal)
    signal.throwIfAborted()

    const response = await fetchWithBackOff(url, options)
    const { 'ratelimit-remaining': remaining, 'ratelimit-limit': limit } = response.headers ?? {}
    if (Number(remaining) / Number(limit) <= RATE_LIMIT_RESERVE) {
      const seconds = readRetryAfterSeconds(response) ?? PAUSE_SECONDS.unstated
      pausedUntil.set(origin, getSteadyTime() + 1000 * Math.min(seconds, PAUSE_SECONDS.longest))
    }
    return response
  }
}
