import { setTimeout as sleep } from 'node:timers/promises'
import { createBoundedMap } from '../../lib/cache/bounded-map.js'
import { type Ages, isOutage, LookupError } from '../../lib/cache/lookup-cache.js'
import type { LookupDeadline } from '../../lib/cache/lookup-deadline.js'
import { SingleFlight } from '../../lib/cache/single-flight.js'
import { getSteadyTime, toEpochTime, toSteadyTime } from '../../lib/clock.js'
import { XrpcError } from '../../lib/errors.js'
import { type Fetch, FetchError } from '../../lib/http/fetch.js'
import { logFault } from '../log.js'
import { type Identity, parseStoredForm, toStoredForm } from './did-document.js'
import { DidResolver, IDENTITY_POLICY } from './did-resolver.js'
import type { IdentityStore, StoredDocument, StreamHealth } from './identity-store.js'

/** Every process learns of a change to the shared store within `maxMs`, before it answers again. */
export const STALENESS_TIMING = { maxMs: 500 }

/** The request that needs a DID document. A query may use an older document than a procedure may. */
interface Use {
  deadline: LookupDeadline
  isQuery: boolean
}

const HOUR = 3_600_000
const QUERY_AGES: Ages = { ...IDENTITY_POLICY, maxAgeMs: HOUR }
/** A document may be used for longer while an event stream would report any change to it. */
const FOLLOWED_AGES: Ages = { ...QUERY_AGES, refreshAfterMs: HOUR - 300_000 }
/** A stored document that is dated further ahead than this has no known age, and is fetched again. */
const MAX_CLOCK_SKEW_MS = 5000

/** Resolves callers' DIDs. Once a caller has signed in, their document is shared through the store. */
export class CallerResolver extends DidResolver {
  readonly #store: IdentityStore | undefined
  readonly #reads = new SingleFlight<StoredDocument | undefined>()
  /** For each DID that was saved with no document, when that was, by `getSteadyTime`. */
  readonly #savedWithoutDocument = createBoundedMap<string, number>(100_000)
  #stream: StreamHealth | undefined
  #streamLapsesAt = 0

  constructor(fetch: Fetch, plcUrl: string, store?: IdentityStore) {
    super(fetch, plcUrl)
    this.#store = store
  }

  /** Takes the latest report of the event stream. A new report's end is fixed on this process's clock. */
  set stream(report: StreamHealth | undefined) {
    if (report && report.until !== this.#stream?.until) {
      const { until, lastsMs = Number.POSITIVE_INFINITY } = report
      this.#streamLapsesAt = Math.min(toSteadyTime(until), getSteadyTime() + lastsMs)
    }
    this.#stream = report && { ...report }
  }

  /** Returns the cached identity if it is fresh enough for any request. It never fetches. */
  getIfFresh(did: string): Identity | undefined {
    return this.cache.getIfFresh(did, this.#getAges)
  }

  /** Returns an identity that is fresh enough for this request, from the cache, store or network. */
  resolveForRequest(did: string, use: Use): Identity | Promise<Identity> {
    return this.getIfFresh(did) ?? this.#lookUp(did, use)
  }

  /**
   * Runs `check`, which asks the DID's PDS something and throws if the answer is no. The account
   * may have moved since its document was cached, so after a no the check runs once more if the
   * current document names another PDS. Returns the identity whose PDS said yes.
   */
  async checkAtPds(
    did: string,
    use: Use,
    check: (identity: Identity) => Promise<void>,
  ): Promise<Identity> {
    const cached = await this.resolveForRequest(did, use)
    try {
      await check(cached)
      return cached
    } catch (checkError) {
      const isRefusal = checkError instanceof XrpcError && checkError.status === 401
      if (!(isRefusal || checkError instanceof LookupError)) throw checkError
      const current = await this.refresh(did, use.deadline).catch((refreshError) => {
        // While the PLC directory or the PDS is down, the first error is the one to report.
        const isExpected = refreshError instanceof LookupError || refreshError instanceof XrpcError
        if (isOutage(refreshError) || (isExpected && isOutage(checkError))) throw checkError
        throw refreshError
      })
      if (current.pds === cached.pds) throw checkError
      await check(current)
      return current
    }
  }

  /**
   * Saves a caller to the store in the background. Call this only after authentication, or
   * anonymous requests could fill the store.
   */
  persistCaller(did: string): void {
    if (!this.#store) return
    const entry = this.cache.peek(did)
    if (entry?.value.isStored) return
    const now = getSteadyTime()
    if (entry && now - entry.fetchedAt < IDENTITY_POLICY.cooldownMs) {
      this.#saveInBackground(did, entry.value, toEpochTime(entry.fetchedAt))
      return
    }
    const savedAt = this.#savedWithoutDocument.get(did)
    if (savedAt !== undefined && now - savedAt < HOUR) return
    this.#savedWithoutDocument.set(did, now)
    this.#store.save(did, null, 0).catch((error) => {
      this.#savedWithoutDocument.delete(did)
      logUnlessStoreIsDown(error)
    })
    // Events about this DID were ignored until now, so an older cached document may be out of date.
    if (entry) this.cache.forget(did)
  }

  /** Whether a running event stream would report the events of an account on this PDS. */
  isFollowed(pds: string | undefined): boolean {
    const stream = this.#stream
    if (!stream || this.#streamLapsesAt <= getSteadyTime()) return false
    return stream.pds === undefined || stream.pds === pds
  }

  override forget(did?: string): void {
    super.forget(did)
    this.#reads.forget(did)
    if (did === undefined) this.#savedWithoutDocument.clear()
    else this.#savedWithoutDocument.delete(did)
  }

  protected override async load(did: string): Promise<Identity> {
    return this.#fetchAndShare(did, await this.#store?.read(did))
  }

  async #lookUp(did: string, { deadline, isQuery }: Use): Promise<Identity> {
    // Another replica, or this one before a restart, may have fetched the document already.
    const stored = this.#store && (await this.#readIntoCache(this.#store, did))
    const ages = this.#getAges(this.cache.peek(did)?.value, isQuery)
    return this.cache.get(did, deadline, () => this.#fetchAndShare(did, stored), ages)
  }

  readonly #getAges = (identity: Identity | undefined, isQuery = false): Ages => {
    const wouldHearOfChange =
      identity?.isStored &&
      identity.streamSince === this.#stream?.since &&
      this.isFollowed(identity.pds)
    if (wouldHearOfChange) return FOLLOWED_AGES
    return isQuery ? QUERY_AGES : IDENTITY_POLICY
  }

  /**
   * Fetches a DID's document, and updates the store if the store already has one for that DID.
   * `stored` must have been read before the fetch, which proves that the fetched document is newer.
   */
  async #fetchAndShare(did: string, stored: StoredDocument | undefined): Promise<Identity> {
    const store = this.#store
    const startedAt = getSteadyTime()
    const conditions = { storeVersion: stored?.version, streamSince: this.#findRunAt(Date.now()) }
    const cached = this.cache.peek(did)?.value
    const previous = cached?.isStored ? cached : undefined
    const sharedTexts = [previous && toStoredForm(previous), stored?.document].filter(Boolean)

    const identity = await super.load(did).catch(async (error) => {
      const isGone = error instanceof FetchError && error.isFinal
      if (isGone && sharedTexts.length > 0) await store?.expire(did)
      throw error
    })
    Object.assign(identity, conditions)
    if (sharedTexts.length === 0) return identity

    const fetchedAt = toEpochTime(startedAt)
    const text = toStoredForm(identity)
    if (sharedTexts.every((shared) => shared === text)) {
      // The previous object is kept, so that tokens verified with its keys need no new check.
      const unchanged = Object.assign(previous ?? identity, conditions)
      this.#saveInBackground(did, unchanged, fetchedAt)
      return unchanged
    }
    // A store with no versions keeps the document with the later date, so the new document is dated
    // after the stored one even if that one came from a fast clock.
    const minDate = stored && stored.version === undefined ? stored.fetchedAt + 1 : 0
    await this.#save(did, identity, Math.max(fetchedAt, minDate))
    // The new key is first accepted only after every replica has stopped accepting the old one.
    await sleep(STALENESS_TIMING.maxMs)
    return identity
  }

  /** Returns the `since` of the event stream's current run, if that run had begun by `epochTime`. */
  #findRunAt(epochTime: number): number | undefined {
    const since = this.#stream?.since
    return since !== undefined && since <= epochTime ? since : undefined
  }

  async #save(did: string, identity: Identity, fetchedAt: number): Promise<void> {
    const { storeVersion: version = 0, streamSince = 0 } = identity
    identity.isStored = true
    try {
      await this.#store?.save(did, toStoredForm(identity), fetchedAt, { version, streamSince })
    } catch (error) {
      identity.isStored = false
      throw error
    }
  }

  #saveInBackground(did: string, identity: Identity, fetchedAt: number): void {
    this.#save(did, identity, fetchedAt).catch(logUnlessStoreIsDown)
  }

  /** Reads a DID from the store, and caches its document if that is newer than the cached one. */
  #readIntoCache(store: IdentityStore, did: string): Promise<StoredDocument | undefined> {
    return this.#reads.run(did, async (isCurrent) => {
      const cachedBefore = this.cache.peek(did)
      const stored = await store.read(did)
      if (!stored) return undefined
      // A document that has just changed is not used until every replica has heard of the change.
      const { maxMs } = STALENESS_TIMING
      const waitMs = Math.min(maxMs, stored.changedAt + maxMs - Date.now())
      if (waitMs > 0) await sleep(waitMs)
      if (!isCurrent()) return this.#readIntoCache(store, did)
      // A fetch that ended during the read has the newer document, whatever the dates say.
      if (this.cache.peek(did) === cachedBefore) this.#cacheIfNewer(did, stored)
      return stored
    })
  }

  #cacheIfNewer(did: string, stored: StoredDocument): void {
    const ageMs = Date.now() - stored.fetchedAt
    if (!stored.document || ageMs < -MAX_CLOCK_SKEW_MS) return
    const fetchedAt = getSteadyTime() - Math.max(0, ageMs)
    const cached = this.cache.peek(did)
    if (cached && cached.fetchedAt >= fetchedAt) return
    const identity = parseStoredForm(stored.document)
    identity.streamSince = stored.streamSince ?? this.#findRunAt(stored.fetchedAt)
    this.cache.set(did, identity, fetchedAt)
  }
}

/** Logs a background save's error. A store's 503 is not logged, since the next request retries. */
function logUnlessStoreIsDown(error: unknown): void {
  if (!(error instanceof XrpcError)) logFault('a caller could not be saved', error)
}
