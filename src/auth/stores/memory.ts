import { randomBytes } from 'node:crypto'
import { createUnavailableError } from '../../lib/errors.js'
import { getNowSeconds, LEEWAY } from '../tokens/claims.js'
import { CutOffTable } from './cut-off-table.js'
import { ExpiryClock } from './expiry-clock.js'
import type { AuthStore, ReplayMark, ReplayStore, Revocation, RevocationStore } from './store.js'

/** The size limits of `memoryStore`. */
export interface MemoryStoreOptions {
  /**
   * The most used single-use tokens and DPoP proofs that the store remembers at once. Each is
   * remembered until it expires. While the store is full, a request with a new one gets a 503. The
   * default is 500,000.
   */
  maxMarks?: number
  /**
   * How many of the stored records of used tokens and DPoP proofs may belong to one DID. Beyond
   * that, the DID gets a 429. The default is a tenth of the `maxMarks` option, which is the limit
   * for all DIDs together.
   */
  maxMarksPerDid?: number
  /**
   * How many DIDs have their revocations stored in full. The default is 10,000. Beyond that, the
   * oldest revocations move to an approximate table of fixed size. That table still refuses every
   * revoked token, but may also refuse a few old tokens that were not revoked.
   */
  maxRevokedDids?: number
}

/**
 * Creates the default store, which keeps used tokens and revocations in this process's memory. They
 * are lost on a restart and not shared with other processes; use `redisStore` if that matters.
 *
 * @example
 * ```ts
 * import { createAuth, memoryStore } from 'coves-auth/core'
 *
 * export const guard = createAuth({
 *   did: 'did:web:feed.example',
 *   store: memoryStore({ maxMarks: 2_000_000 }),
 * })
 * ```
 */
export function memoryStore(options: MemoryStoreOptions = {}): AuthStore {
  const {
    maxMarks = 500_000,
    maxMarksPerDid = Math.max(2, Math.floor(maxMarks / 10)),
    maxRevokedDids = 10_000,
  } = options
  const clock = new ExpiryClock()
  const replays = new MemoryReplays(maxMarks, maxMarksPerDid)
  const revocations = new MemoryRevocations(maxRevokedDids, clock)
  return {
    replays,
    revocations,
    nonceSecret: randomBytes(32).toString('base64url'),
    changes: async () => ({ cursor: revocations.version }),
    dropExpired() {
      replays.dropExpired(clock.getNowSecondsIgnoringRecentJump())
      revocations.dropExpired()
    },
  }
}

class MemoryReplays implements ReplayStore {
  readonly maxPerDid: number
  readonly #maxRecords: number
  readonly #expiryByKey = new Map<string, number>()
  #earliestExpiry = Number.POSITIVE_INFINITY

  constructor(maxRecords: number, maxPerDid: number) {
    this.#maxRecords = maxRecords
    this.maxPerDid = maxPerDid
  }

  async claim({ key, expiresAt }: ReplayMark): Promise<boolean> {
    if (this.#expiryByKey.has(key)) return false
    // When the store is full, the wall clock decides which records have expired. If that clock has
    // wrongly jumped forward, records are deleted early and their tokens could be replayed. That is
    // a smaller risk than staying full and refusing everyone.
    if (this.#isFull()) this.dropExpired(getNowSeconds())
    if (this.#isFull())
      throw createUnavailableError('overloaded', new Error('the memory store is full'))
    this.#expiryByKey.set(key, expiresAt)
    this.#earliestExpiry = Math.min(this.#earliestExpiry, expiresAt)
    return true
  }

  /**
   * Deletes the records that expired before `now`. That takes a scan of every record, so it is
   * skipped if even the earliest expiry has not passed.
   */
  dropExpired(now: number): void {
    if (this.#earliestExpiry >= now) return
    this.#earliestExpiry = Number.POSITIVE_INFINITY
    for (const [key, expiresAt] of this.#expiryByKey) {
      if (expiresAt < now) this.#expiryByKey.delete(key)
      else this.#earliestExpiry = Math.min(this.#earliestExpiry, expiresAt)
    }
  }

  #isFull(): boolean {
    return this.#expiryByKey.size >= this.#maxRecords
  }
}

/** A stored revocation. It may be deleted after `expiresAt`, in epoch seconds, or never if null. */
type Entry = Revocation & { expiresAt: number | null }

class MemoryRevocations implements RevocationStore {
  /** A counter that increases with every new revocation, so that a poll can detect changes. */
  version = 0
  readonly #maxDids: number
  readonly #clock: ExpiryClock
  /**
   * Each DID's revocations. The map is ordered by when each DID last got a revocation, oldest
   * first, which is the order of eviction.
   */
  readonly #entriesByDid = new Map<string, Entry[]>()
  #evicted: CutOffTable | undefined

  constructor(maxDids: number, clock: ExpiryClock) {
    this.#maxDids = maxDids
    this.#clock = clock
  }

  async of(did: string): Promise<Revocation[]> {
    const entries: Revocation[] = this.#getUnexpiredEntries(did)
    const revokedAt = this.#evicted?.estimateRevocationCutOffForDid(did)
    if (revokedAt !== undefined) entries.push({ id: 'evicted', kind: 'all', revokedAt })
    return entries
  }

  async blockedServers(): Promise<string[]> {
    return []
  }

  async addToken(did: string, id: string, expiresAt: number | null, limit: number) {
    const revokedTokens = this.#getUnexpiredEntries(did).filter(({ kind }) => kind === 'token')
    if (revokedTokens.length >= limit) return undefined
    return this.#upsertEntryAndEvictIfFull(did, {
      id,
      kind: 'token',
      revokedAt: Date.now(),
      expiresAt,
    })
  }

  async addAll(did: string, at: number): Promise<Entry> {
    const previous = this.#getUnexpiredEntries(did).find(({ kind }) => kind === 'all')
    const revokedAt = Math.max(at, previous?.revokedAt ?? 0)
    return this.#upsertEntryAndEvictIfFull(did, {
      id: 'all',
      kind: 'all',
      revokedAt,
      expiresAt: null,
    })
  }

  dropExpired(): void {
    for (const did of this.#entriesByDid.keys()) {
      if (this.#getUnexpiredEntries(did).length === 0) this.#entriesByDid.delete(did)
    }
  }

  #getUnexpiredEntries(did: string): Entry[] {
    const entries = this.#entriesByDid.get(did)
    if (!entries) return []
    const now = this.#clock.getNowSecondsIgnoringRecentJump()
    return entries.filter(({ expiresAt }) => expiresAt === null || expiresAt >= now)
  }

  #upsertEntryAndEvictIfFull(did: string, entry: Entry): Entry {
    const others = this.#getUnexpiredEntries(did).filter(({ id }) => id !== entry.id)
    // A Map keeps insertion order, so deleting and setting again makes this DID the last to be
    // evicted.
    this.#entriesByDid.delete(did)
    this.#entriesByDid.set(did, [...others, entry])
    if (this.#entriesByDid.size > this.#maxDids) this.#moveOldestDidToCutOffTable()
    this.version++
    return entry
  }

  /**
   * Frees memory by deleting the revocations of the DID that has gone longest without a new one. In
   * their place it records one cut-off time, and all of that DID's tokens issued until then are
   * refused. So the revoked tokens stay revoked.
   */
  #moveOldestDidToCutOffTable(): void {
    const did = this.#entriesByDid.keys().next().value as string
    for (const { kind, revokedAt } of this.#getUnexpiredEntries(did)) {
      // If its issuer's clock is fast, a revoked token can have an `iat` later than its revocation.
      // The cut-off is moved later by the allowed clock skew, so that it still covers that token.
      const leewayMs = kind === 'token' ? LEEWAY.fastClock * 1000 : 0
      this.#evicted ??= new CutOffTable()
      this.#evicted.raiseRevocationCutOffForDid(did, revokedAt + leewayMs)
    }
    this.#entriesByDid.delete(did)
  }
}
