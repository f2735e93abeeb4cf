import { setTimeout as sleep } from 'node:timers/promises'
import { boundedMap } from '../net/bounded-map.js'
import { type Fetch, FetchError } from '../net/fetch.js'
import type { FetchBudget } from '../net/fetch-budget.js'
import type { Entry } from '../net/lookup-cache.js'
import type { Ages } from '../net/lookup-policy.js'
import type { Identity } from './did-document.js'
import { DidResolver, IDENTITY_POLICY } from './did-resolver.js'
import { type IdentityStore, MAX_STALENESS_MS, type StreamHealth } from './store.js'
import { fromStoredForm, toStoredForm } from './stored-form.js'

const HOUR = 3_600_000
const FOR_QUERIES: Ages = { ...IDENTITY_POLICY, maxAgeMs: HOUR }
const WHILE_FOLLOWED: Ages = { ...FOR_QUERIES, refreshAfterMs: HOUR - 300_000 }

/** Resolves callers' DIDs. Once one has signed in, its document is shared through the store. */
export class CallerResolver extends DidResolver {
  stream: StreamHealth | undefined
  readonly #store: IdentityStore | undefined
  readonly #reading = new Map<string, Promise<void>>()
  readonly #savedWithoutDocument = boundedMap<string, number>(100_000)

  constructor(fetch: Fetch, plcUrl: string, store?: IdentityStore) {
    super(fetch, plcUrl)
    this.#store = store
  }

  /** The identity, if it is recent enough for any use. */
  recent(did: string): Identity | undefined {
    return this.cache.recent(did, this.#agesOf)
  }

  resolveFor(
    did: string,
    use: { budget: FetchBudget; isQuery: boolean },
  ): Identity | Promise<Identity> {
    return this.recent(did) ?? this.#lookUp(did, use.budget, use.isQuery)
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
      this.#store.save(did, null, 0).catch(() => this.#savedWithoutDocument.delete(did))
      // No change was reported for a DID that was not stored, so an older document is not kept.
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
    for (const map of [this.#reading, this.#savedWithoutDocument]) {
      if (did === undefined) map.clear()
      else map.delete(did)
    }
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
      store.save(did, toStoredForm(previous), fetchedAt).catch(() => {})
      return previous
    }
    await this.#save(store, did, identity, fetchedAt)
    // The new key gets its first answer only when no replica takes the old one any more.
    await sleep(MAX_STALENESS_MS)
    return identity
  }

  async #lookUp(did: string, budget: FetchBudget, isQuery: boolean): Promise<Identity> {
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

  async #save(store: IdentityStore, did: string, identity: Identity, at: number): Promise<void> {
    identity.isStored = true
    try {
      await store.save(did, toStoredForm(identity), at)
    } catch (error) {
      identity.isStored = false
      throw error
    }
  }

  #read(store: IdentityStore, did: string): Promise<void> {
    const underWay = this.#reading.get(did)
    if (underWay) return underWay
    const reading: Promise<void> = store
      .read(did)
      .then(async (row) => {
        if (!row) return
        // As in `load`: the other replicas may not have heard of a change yet.
        const unheardMs = Math.min(MAX_STALENESS_MS, row.changedAt + MAX_STALENESS_MS - Date.now())
        if (unheardMs > 0) await sleep(unheardMs)
        // Forgotten meanwhile, so the row may predate the change.
        if (this.#reading.get(did) !== reading) return this.#read(store, did)
        if (row.document && row.fetchedAt > (this.cache.peek(did)?.fetchedAt ?? 0)) {
          this.cache.set(did, fromStoredForm(row.document), row.fetchedAt)
        }
      })
      .finally(() => this.#reading.get(did) === reading && this.#reading.delete(did))
    this.#reading.set(did, reading)
    return reading
  }
}
