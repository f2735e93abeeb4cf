import { setTimeout as sleep } from 'node:timers/promises'
import { boundedMap } from '../../lib/cache/bounded-map.js'
import {
  type Ages,
  type Entry,
  isOutage,
  type LookupDeadline,
  LookupError,
} from '../../lib/cache/lookup-cache.js'
import { SingleFlight } from '../../lib/cache/single-flight.js'
import { XrpcError } from '../../lib/errors.js'
import { type Fetch, FetchError } from '../../lib/http/fetch.js'
import { fromStoredForm, type Identity, toStoredForm } from './did-document.js'
import { DidResolver, IDENTITY_POLICY } from './did-resolver.js'

/** Every process learns of a change to the shared store within `maxMs`, before it answers again. */
export const STALENESS_TIMING = { maxMs: 500 }
export const MAX_STALENESS_MS = STALENESS_TIMING.maxMs

/** Says that an event stream reports changes to DID documents. Times are in epoch milliseconds. */
export interface StreamHealth {
  /** No event since then has been missed. */
  since: number
  /** When this report lapses, unless it is renewed. */
  until: number
  /** Set if the source is one PDS, which knows of its own accounts only. */
  pds?: string
}

/** Times are in epoch milliseconds. */
export interface StoredDocument {
  /** The parts that are used, as text. Null if it must be fetched. */
  document: string | null
  fetchedAt: number
  /** When it last changed, or 0. */
  changedAt: number
}

/** What restarts and replicas share about the DIDs that have signed in. */
export interface IdentityStore {
  read(did: string): Promise<StoredDocument | undefined>
  /** Keeps the later of two documents, and reports a change if they differ. Null keeps the DID. */
  save(did: string, document: string | null, fetchedAt: number): Promise<void>
  /** Drops the document, and reports a change. */
  expire(did: string): Promise<void>
  /** Undoes a report that the account is not active. */
  reactivate(did: string): Promise<void>
}

/** The request that needs a DID document. A query may use an older one. */
interface Use {
  budget: LookupDeadline
  isQuery: boolean
}

const HOUR = 3_600_000
const FOR_QUERIES: Ages = { ...IDENTITY_POLICY, maxAgeMs: HOUR }
const WHILE_FOLLOWED: Ages = { ...FOR_QUERIES, refreshAfterMs: HOUR - 300_000 }

/** Resolves callers' DIDs. Once one has signed in, its document is shared through the store. */
export class CallerResolver extends DidResolver {
  stream: StreamHealth | undefined
  readonly #store: IdentityStore | undefined
  readonly #reads = new SingleFlight<void>()
  readonly #savedWithoutDocument = boundedMap<string, number>(100_000)

  constructor(fetch: Fetch, plcUrl: string, store?: IdentityStore) {
    super(fetch, plcUrl)
    this.#store = store
  }

  /** The identity, if it is recent enough for any use. */
  recent(did: string): Identity | undefined {
    return this.cache.recent(did, this.#agesOf)
  }

  resolveFor(did: string, use: Use): Identity | Promise<Identity> {
    return this.recent(did) ?? this.#lookUp(did, use.budget, use.isQuery)
  }

  /**
   * Runs a check that asks the DID's PDS, and throws for a no. If the account has moved since its
   * document was cached, the check runs once more. Returns the identity whose PDS said yes.
   */
  async checkAtPds(
    did: string,
    use: Use,
    check: (identity: Identity) => Promise<void>,
  ): Promise<Identity> {
    const known = await this.resolveFor(did, use)
    try {
      await check(known)
      return known
    } catch (error) {
      const isRefusal = error instanceof XrpcError && error.status === 401
      if (!(isRefusal || error instanceof LookupError)) throw error
      const current = await this.refresh(did, use.budget).catch((failure) => {
        // While the directory or that PDS is down, the first answer stands.
        if (!isOutage(error) && !isOutage(failure)) throw failure
      })
      if (!current || current.pds === known.pds) throw error
      await check(current)
      return current
    }
  }

  /** Stores a proven caller, in the background. Anyone can have us look a stranger up. */
  keep(did: string): void {
    if (!this.#store) return
    const entry = this.cache.peek(did)
    if (entry?.value.isStored) return
    const now = Date.now()
    if (entry && now - entry.fetchedAt < IDENTITY_POLICY.cooldownMs) {
      this.#save(this.#store, did, entry.value, entry.fetchedAt).catch(() => {})
    } else if (now - (this.#savedWithoutDocument.get(did) ?? 0) >= HOUR) {
      this.#savedWithoutDocument.set(did, now)
      this.#save(this.#store, did, undefined, 0).catch(() => this.#savedWithoutDocument.delete(did))
      // Its identity events were ignored until now, so the cached document may be stale.
      if (entry) this.cache.forget(did)
    }
  }

  /** Whether a healthy stream would report an event of an account on this PDS. */
  isFollowed(pds: string | undefined): boolean {
    const { stream } = this
    return stream !== undefined && stream.until > Date.now() && (stream.pds ?? pds) === pds
  }

  override forget(did?: string): void {
    super.forget(did)
    this.#reads.forget(did)
    if (did === undefined) this.#savedWithoutDocument.clear()
    else this.#savedWithoutDocument.delete(did)
  }

  protected override async load(did: string): Promise<Identity> {
    const store = this.#store
    const fetchedAt = Date.now()
    const previous = this.cache.peek(did)?.value
    if (!store || !previous?.isStored) return super.load(did)

    const identity = await super.load(did).catch(async (error) => {
      if (error instanceof FetchError && error.isFinal) await store.expire(did)
      throw error
    })
    if (toStoredForm(identity) === toStoredForm(previous)) {
      this.#save(store, did, identity, fetchedAt).catch(() => {})
      return previous
    }
    await this.#save(store, did, identity, fetchedAt)
    // The new key gets its first answer only when no replica takes the old one any more.
    await sleep(STALENESS_TIMING.maxMs)
    return identity
  }

  async #lookUp(did: string, budget: LookupDeadline, isQuery: boolean): Promise<Identity> {
    // Another replica, or this one before a restart, may have fetched it since.
    if (this.#store) await this.#read(this.#store, did)
    return this.resolve(did, budget, this.#agesOf(this.cache.peek(did), isQuery))
  }

  readonly #agesOf = (entry: Entry<Identity> | undefined, isQuery = false): Ages => {
    const isWatched =
      entry?.value.isStored &&
      this.isFollowed(entry.value.pds) &&
      entry.fetchedAt >= (this.stream as StreamHealth).since
    return isWatched ? WHILE_FOLLOWED : isQuery ? FOR_QUERIES : IDENTITY_POLICY
  }

  async #save(store: IdentityStore, did: string, identity: Identity | undefined, at: number) {
    if (identity) identity.isStored = true
    try {
      await store.save(did, identity ? toStoredForm(identity) : null, at)
    } catch (error) {
      if (identity) identity.isStored = false
      throw error
    }
  }

  #read(store: IdentityStore, did: string): Promise<void> {
    return this.#reads.run(did, async (isCurrent) => {
      const row = await store.read(did)
      if (!row) return
      // As in `load`: the other replicas may not have seen a change yet.
      const waitMs = Math.min(
        STALENESS_TIMING.maxMs,
        row.changedAt + STALENESS_TIMING.maxMs - Date.now(),
      )
      if (waitMs > 0) await sleep(waitMs)
      if (!isCurrent()) return this.#read(store, did)
      if (row.document && row.fetchedAt > (this.cache.peek(did)?.fetchedAt ?? 0)) {
        this.cache.set(did, fromStoredForm(row.document), row.fetchedAt)
      }
    })
  }
}
