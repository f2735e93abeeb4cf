// What the indexer asks of the directory, of an account's PDS, and about its handle.
import { setTimeout as sleep } from 'node:timers/promises'
import { isDidWeb } from '@atproto/did'
import { LRUCache } from 'lru-cache'
import { DidResolver } from '../auth/identity/did-resolver.js'
import { getRepoStatus, type RepoStatus } from '../auth/identity/repo-status.js'
import { splitHandle } from '../communities/names.js'
import { boundedMap } from '../lib/cache/bounded-map.js'
import { backingOff } from '../lib/http/back-off.js'
import { type Fetch, FetchError, fetchDocument, retryAfterSeconds } from '../lib/http/fetch.js'
import { KeyedQueue } from '../lib/keyed-queue.js'
import type { Context } from './context.js'
import { directResolver, type ResolveHandle, serviceResolver, unlessRefused } from './handles.js'

/** One host, the directory included, leaves room for the others, and all leave room for auth. */
const FETCHES = { perKey: 64, total: 164, maxWaitMs: 10_000 }
const BULK_CALLS_PER_HOST = 4
/** The share of a host's rate limit that is left for auth, whose calls count against it too. */
const RESERVE = 0.2
const PAUSE_SECONDS = { unstated: 5, longest: 3600 }
/** A read is several calls. If it started over at each pause, it might never fit in a short window. */
const LONGEST_WAIT_MS = 10_000

export type AccountStatus =
  | (RepoStatus & { pds: string })
  /** The DID has no document, or one that names no PDS. Only a tombstone proves that this lasts. */
  | { state: 'unresolved' | 'tombstoned'; pds?: undefined }

export interface CheckedHandle {
  /** Set if the DID's document names a community's handle, and that resolves back to the DID. */
  handle?: string
  /** A lookup said no, which a new DNS record or a second try may yet change. */
  isPending?: boolean
}

/** Each method throws if its answer is not known just now. */
export class Lookups {
  readonly dids: DidResolver
  /** For reading repositories and lists, within each host's rate limit. */
  readonly bulkFetch: Fetch
  readonly #context: Context
  readonly #fetch: Fetch
  readonly #resolveHandle: ResolveHandle
  /** So that a run of edits costs one lookup. */
  readonly #handles = new LRUCache<string, CheckedHandle>({ max: 1000, ttl: 60_000 })

  constructor(context: Context) {
    const { plcUrl, network } = context.config
    const fetch = queued(context, new KeyedQueue(FETCHES))
    const service = network.handleResolverUrl
    this.dids = new DidResolver(fetch, plcUrl)
    this.bulkFetch = withinRateLimits(context)
    this.#context = context
    this.#fetch = fetch
    this.#resolveHandle = service ? serviceResolver(fetch, service) : directResolver(fetch)
  }

  forget(did: string): void {
    this.dids.forget(did)
    this.#handles.delete(did)
  }

  /** The PDS that the DID's document names now. */
  async pdsOf(did: string): Promise<string | undefined> {
    this.forget(did)
    return (await unlessRefused(() => this.dids.resolve(did)))?.pds
  }

  /** What that PDS says of the account. */
  async statusAt(
    pds: string | undefined,
    did: string,
    fetch = this.#fetch,
  ): Promise<AccountStatus> {
    if (pds) return { ...(await getRepoStatus(fetch, pds, did)), pds }
    if (isDidWeb(did)) return { state: 'unresolved' }
    // The directory answers 404 for a tombstoned DID and for an unknown one alike.
    const url = `${this.#context.config.plcUrl}/${did}/log/last`
    const last = await unlessRefused(() => fetchDocument(this.#fetch, url))
    return { state: last?.type === 'plc_tombstone' ? 'tombstoned' : 'unresolved' }
  }

  /** Undefined for a community that was made here, whose handle the network does not decide. */
  async handleOf(did: string): Promise<CheckedHandle | undefined> {
    const communities = this.#context.database.read.selectFrom('communities')
    const stored = await communities.select('remote').where('did', '=', did).executeTakeFirst()
    if (stored?.remote === 0) return undefined
    const checked = this.#handles.get(did) ?? (await this.#checkHandle(did))
    if (!this.#handles.has(did)) this.#handles.set(did, checked)
    return checked
  }

  async #checkHandle(did: string): Promise<CheckedHandle> {
    const identity = await unlessRefused(() => this.dids.resolve(did))
    if (!identity) return { isPending: true }
    const { handle } = identity
    if (!handle || !splitHandle(handle)) return {}
    return (await this.#resolveHandle(handle)) === did ? { handle } : { isPending: true }
  }
}

function queued({ fetch, signal }: Pick<Context, 'fetch' | 'signal'>, queue: KeyedQueue): Fetch {
  return (url, options) =>
    queue.run(new URL(url).origin, () => {
      signal.throwIfAborted()
      return fetch(url, options)
    })
}

/** Pauses for a host that is down, that answers 429, or whose stated limit is nearly spent. */
function withinRateLimits({ fetch: send, signal }: Context): Fetch {
  const pausedUntil = boundedMap<string, number>(10_000)
  const backedOff = backingOff(send)
  const fetch: Fetch = async (url, options) => {
    const { origin } = new URL(url)
    const retryAt = pausedUntil.get(origin) ?? 0
    const waitMs = retryAt - Date.now()
    if (waitMs > LONGEST_WAIT_MS) {
      throw new FetchError('throttled', `${origin} has no room in its rate limit`, { retryAt })
    }
    if (waitMs > 0) await sleep(waitMs, undefined, { signal })
    const response = await backedOff(url, options)
    const { 'ratelimit-remaining': remaining, 'ratelimit-limit': limit } = response.headers ?? {}
    if (Number(remaining) / Number(limit) <= RESERVE) {
      const seconds = retryAfterSeconds(response) ?? PAUSE_SECONDS.unstated
      pausedUntil.set(origin, Date.now() + 1000 * Math.min(seconds, PAUSE_SECONDS.longest))
    }
    return response
  }
  return queued({ fetch, signal }, new KeyedQueue({ perKey: BULK_CALLS_PER_HOST }))
}

/** When to try a failed call again, and whether it was held back here and so never made. */
export function retryOf(error: unknown): { retryAt: number; wasHeldBack: boolean } {
  if (!(error instanceof FetchError)) return { retryAt: 0, wasHeldBack: false }
  const { retryAt = 0, problem, status } = error
  return { retryAt, wasHeldBack: problem === 'throttled' && status === undefined }
}
