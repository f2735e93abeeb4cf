import { setTimeout as sleep } from 'node:timers/promises'
import { createBoundedMap } from '../../lib/cache/bounded-map.js'
import { type Ages, isRetryableLookupError, LookupError } from '../../lib/cache/lookup-cache.js'
import type { LookupDeadline } from '../../lib/cache/lookup-deadline.js'
import { SingleFlight } from '../../lib/cache/single-flight.js'
import {
  convertEpochToForwardOnlyTime,
  convertForwardOnlyToEpochTime,
  getForwardOnlyTime,
} from '../../lib/clock.js'
import { XrpcError } from '../../lib/errors.js'
import { type Fetch, FetchError } from '../../lib/http/fetch.js'
import { logUnexpectedError } from '../log.js'
import { deserializeIdentity, type Identity, serializeIdentity } from './did-document.js'
import { DidResolver, IDENTITY_POLICY } from './did-resolver.js'
import type { IdentityStore, StoredDocument, StreamHealth } from './identity-store.js'

/**
 * All replicas of this service share one store. After one replica writes a change to that store,
 * this is the longest time for which another may answer requests without knowing of the change.
 */
export const STALENESS_TIMING = { maxMs: 500 }

/**
 * The facts about a request that affect how its caller's DID is resolved. An XRPC query accepts an
 * older cached DID document than an XRPC procedure does.
 */
interface ResolvingRequest {
  deadline: LookupDeadline
  isQuery: boolean
}

const HOUR = 3_600_000
const QUERY_AGES: Ages = { ...IDENTITY_POLICY, maxAgeMs: HOUR }
/**
 * The age limits for a cached DID document while this service is receiving the account's identity
 * events. The document is refreshed less often, because an event would announce any change to it.
 */
const AGES_WITH_EVENT_STREAM: Ages = { ...QUERY_AGES, refreshAfterMs: HOUR - 300_000 }
/**
 * How far in the future a stored DID document's fetch time may be. Beyond this, the clock that
 * wrote the time is wrong and the document's age is unknown, so the document is fetched again.
 */
const MAX_CLOCK_SKEW_MS = 5000

/**
 * Resolves the DIDs of the users who call this service. Once a user has authenticated, their DID
 * document is also saved in a store, where other replicas can read it.
 */
export class CallerResolver extends DidResolver {
  readonly #store: IdentityStore | undefined
  readonly #reads = new SingleFlight<StoredDocument | undefined>()
  /**
   * For each DID that this process recorded in the shared store without a DID document, the time of
   * that write, on this process's own clock. Remembering the time keeps the write from being
   * repeated on every request.
   */
  readonly #savedWithoutDocument = createBoundedMap<string, number>(100_000)
  #stream: StreamHealth | undefined
  #streamLapsesAt = 0

  constructor(fetch: Fetch, plcUrl: string, store?: IdentityStore) {
    super(fetch, plcUrl)
    this.#store = store
  }

  /**
   * Records the latest health report of the stream of atproto identity events. A report says that
   * events are arriving, and is valid until its expiry time. A new expiry time is converted to a
   * clock that never goes back, so that setting the system clock back cannot keep the report valid
   * for longer.
   */
  set stream(report: StreamHealth | undefined) {
    if (report && report.until !== this.#stream?.until) {
      const { until, lastsMs = Number.POSITIVE_INFINITY } = report
      this.#streamLapsesAt = Math.min(
        convertEpochToForwardOnlyTime(until),
        getForwardOnlyTime() + lastsMs,
      )
    }
    this.#stream = report && { ...report }
  }

  /**
   * Returns the DID's cached identity, unless that is missing or is due for a refresh. This method
   * never fetches.
   */
  getCachedIdentityIfFresh(did: string): Identity | undefined {
    return this.cache.getIfFresh(did, this.#getCacheAgeLimits)
  }

  /**
   * Returns the DID's keys, PDS and handle. They come from the memory cache or the store if the
   * copy there is recent enough for this request, and otherwise from the network.
   */
  resolveIdentityForRequest(did: string, use: ResolvingRequest): Identity | Promise<Identity> {
    return this.getCachedIdentityIfFresh(did) ?? this.#resolveDidFromStoreOrNetwork(did, use)
  }

  /**
   * Resolves the DID and calls the `check` function, which asks the DID's PDS to confirm something
   * and throws if the PDS does not. The account may have moved to another PDS since its DID
   * document was cached. So if the check fails, the document is fetched again, and the check is
   * repeated if the PDS has changed. Returns the identity that passed the check.
   */
  async checkIdentityAndRetryIfPdsChanged(
    did: string,
    use: ResolvingRequest,
    check: (identity: Identity) => Promise<void>,
  ): Promise<Identity> {
    const cached = await this.resolveIdentityForRequest(did, use)
    try {
      await check(cached)
      return cached
    } catch (checkError) {
      const isRefusal = checkError instanceof XrpcError && checkError.status === 401
      if (!(isRefusal || checkError instanceof LookupError)) throw checkError
      const current = await this.refreshIdentityUnlessCoolingDown(did, use.deadline).catch(
        (refreshError) => {
          // Both the check at the PDS and the refresh of the DID document have failed. If either
          // failed because a server is down, the error from the check is thrown. Otherwise, the
          // error from the refresh is thrown.
          const isExpected =
            refreshError instanceof LookupError || refreshError instanceof XrpcError
          if (
            isRetryableLookupError(refreshError) ||
            (isExpected && isRetryableLookupError(checkError))
          )
            throw checkError
          throw refreshError
        },
      )
      if (current.pds === cached.pds) throw checkError
      await check(current)
      return current
    }
  }

  /**
   * Saves an authenticated user's DID to the shared store in the background. If the DID's document
   * was just fetched, the document is saved too. Otherwise only the DID is saved, as a placeholder.
   * Call this only after authentication, or anonymous requests could fill the store.
   */
  saveDidToStoreIfNotYetSaved(did: string): void {
    if (!this.#store) return
    const entry = this.cache.peek(did)
    if (entry?.value.isStored) return
    const now = getForwardOnlyTime()
    if (entry && now - entry.fetchedAt < IDENTITY_POLICY.cooldownMs) {
      this.#saveIdentityInBackground(
        did,
        entry.value,
        convertForwardOnlyToEpochTime(entry.fetchedAt),
      )
      return
    }
    const savedAt = this.#savedWithoutDocument.get(did)
    if (savedAt !== undefined && now - savedAt < HOUR) return
    this.#savedWithoutDocument.set(did, now)
    this.#store.save(did, null, 0).catch((error) => {
      this.#savedWithoutDocument.delete(did)
      logSaveFailureUnlessXrpcError(error)
    })
    // This service ignores atproto identity events for DIDs that are not in the store, and this DID
    // may not have been there until now. An event that announced a change to the DID's document may
    // therefore have been ignored, so the cached document is dropped.
    if (entry) this.cache.forget(did)
  }

  /**
   * Whether this service is currently receiving the identity and account events of the accounts on
   * this PDS.
   */
  isReceivingEventsForPds(pds: string | undefined): boolean {
    const stream = this.#stream
    if (!stream || this.#streamLapsesAt <= getForwardOnlyTime()) return false
    return stream.pds === undefined || stream.pds === pds
  }

  override forget(did?: string): void {
    super.forget(did)
    this.#reads.stopSharingPendingLoad(did)
    if (did === undefined) this.#savedWithoutDocument.clear()
    else this.#savedWithoutDocument.delete(did)
  }

  protected override async fetchIdentity(did: string): Promise<Identity> {
    return this.#fetchIdentityAndUpdateStore(did, await this.#store?.read(did))
  }

  async #resolveDidFromStoreOrNetwork(
    did: string,
    { deadline, isQuery }: ResolvingRequest,
  ): Promise<Identity> {
    // The store is read first, because it may hold a DID document that was fetched by another
    // replica, or by this process before a restart.
    const stored = this.#store && (await this.#readStoredIdentityIntoCache(this.#store, did))
    const ages = this.#getCacheAgeLimits(this.cache.peek(did)?.value, isQuery)
    return this.cache.getCachedOrLoad(
      did,
      deadline,
      () => this.#fetchIdentityAndUpdateStore(did, stored),
      ages,
    )
  }

  readonly #getCacheAgeLimits = (identity: Identity | undefined, isQuery = false): Ages => {
    const wouldHearOfChange =
      identity?.isStored &&
      identity.streamSince === this.#stream?.since &&
      this.isReceivingEventsForPds(identity.pds)
    if (wouldHearOfChange) return AGES_WITH_EVENT_STREAM
    return isQuery ? QUERY_AGES : IDENTITY_POLICY
  }

  /**
   * Fetches a DID's document from the network. If the store already holds a document for that DID,
   * the stored one is replaced. The `stored` argument must have been read from the store before
   * this call, so that the fetched document is certain to be the newer of the two.
   */
  async #fetchIdentityAndUpdateStore(
    did: string,
    stored: StoredDocument | undefined,
  ): Promise<Identity> {
    const store = this.#store
    const startedAt = getForwardOnlyTime()
    const conditions = {
      storeVersion: stored?.version,
      streamSince: this.#getEventStreamStartIfNotAfter(Date.now()),
    }
    const cached = this.cache.peek(did)?.value
    const previous = cached?.isStored ? cached : undefined
    const sharedTexts = [previous && serializeIdentity(previous), stored?.document].filter(Boolean)

    const identity = await super.fetchIdentity(did).catch(async (error) => {
      const isGone = error instanceof FetchError && error.isFinal
      if (isGone && sharedTexts.length > 0) await store?.expire(did)
      throw error
    })
    Object.assign(identity, conditions)
    if (sharedTexts.length === 0) return identity

    const fetchedAt = convertForwardOnlyToEpochTime(startedAt)
    const text = serializeIdentity(identity)
    if (sharedTexts.every((shared) => shared === text)) {
      // The DID document is unchanged, so the cached identity is reused, with its public key
      // objects. A cached token skips its signature check only while the key is the same object
      // that verified it before, so new key objects would cause needless checks.
      const unchanged = Object.assign(previous ?? identity, conditions)
      this.#saveIdentityInBackground(did, unchanged, fetchedAt)
      return unchanged
    }
    // A store that has no version numbers keeps whichever document has the later fetch time. The
    // stored time may come from a replica with a fast clock, so the new document is given a time
    // after the stored one, to make sure that it is kept.
    const minDate = stored && stored.version === undefined ? stored.fetchedAt + 1 : 0
    await this.#saveIdentityToStore(did, identity, Math.max(fetchedAt, minDate))
    // The document has changed, and may have a new signing key. This wait gives every replica time
    // to learn of the change, so that the old key is refused everywhere before the new key is
    // accepted.
    await sleep(STALENESS_TIMING.maxMs)
    return identity
  }

  /**
   * Returns the time since which atproto identity events have been received without a gap. Returns
   * undefined if that time is later than `epochTime`, or if there is no event stream.
   */
  #getEventStreamStartIfNotAfter(epochTime: number): number | undefined {
    const since = this.#stream?.since
    return since !== undefined && since <= epochTime ? since : undefined
  }

  async #saveIdentityToStore(did: string, identity: Identity, fetchedAt: number): Promise<void> {
    const { storeVersion: version = 0, streamSince = 0 } = identity
    identity.isStored = true
    try {
      await this.#store?.save(did, serializeIdentity(identity), fetchedAt, { version, streamSince })
    } catch (error) {
      identity.isStored = false
      throw error
    }
  }

  #saveIdentityInBackground(did: string, identity: Identity, fetchedAt: number): void {
    this.#saveIdentityToStore(did, identity, fetchedAt).catch(logSaveFailureUnlessXrpcError)
  }

  /**
   * Reads a DID's entry from the store and returns it. The stored DID document is also copied into
   * the memory cache, if it is newer than the cached one.
   */
  #readStoredIdentityIntoCache(
    store: IdentityStore,
    did: string,
  ): Promise<StoredDocument | undefined> {
    return this.#reads.startOrJoinLoad(did, async (isCurrent) => {
      const cachedBefore = this.cache.peek(did)
      const stored = await store.read(did)
      if (!stored) return undefined
      // If the stored document has just changed, wait until every replica has learned of the
      // change. Otherwise, this replica could accept a new key while another still accepts the old
      // key.
      const { maxMs } = STALENESS_TIMING
      const waitMs = Math.min(maxMs, stored.changedAt + maxMs - Date.now())
      if (waitMs > 0) await sleep(waitMs)
      if (!isCurrent()) return this.#readStoredIdentityIntoCache(store, did)
      // The stored document is cached only if the cache entry did not change while the store was
      // read. A changed entry holds a document that was just fetched from the network. That
      // document is newer than the stored one, even if the timestamps say otherwise.
      if (this.cache.peek(did) === cachedBefore) this.#cacheStoredIdentityIfNewer(did, stored)
      return stored
    })
  }

  #cacheStoredIdentityIfNewer(did: string, stored: StoredDocument): void {
    const ageMs = Date.now() - stored.fetchedAt
    if (!stored.document || ageMs < -MAX_CLOCK_SKEW_MS) return
    const fetchedAt = getForwardOnlyTime() - Math.max(0, ageMs)
    const cached = this.cache.peek(did)
    if (cached && cached.fetchedAt >= fetchedAt) return
    const identity = deserializeIdentity(stored.document)
    identity.streamSince =
      stored.streamSince ?? this.#getEventStreamStartIfNotAfter(stored.fetchedAt)
    this.cache.set(did, identity, fetchedAt)
  }
}

/**
 * Logs an error from saving a user's DID in the background. An `XrpcError` means that the store is
 * unavailable. It is not logged, because the user's next request tries the save again.
 */
function logSaveFailureUnlessXrpcError(error: unknown): void {
  if (!(error instanceof XrpcError)) logUnexpectedError('a caller could not be saved', error)
}
