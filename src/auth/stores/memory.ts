import { randomBytes } from 'node:crypto'
import { createUnavailableError } from '../../lib/errors.js'
import { getNowSeconds, LEEWAY } from '../tokens/claims.js'
import { CutOffTable } from './cut-off-table.js'
import { ExpiryClock } from './expiry-clock.js'
import type { AuthStore, ReplayMark, ReplayStore, Revocation, RevocationStore } from './store.js'

/** The size limits of `memoryStore`. */
export interface MemoryStoreOptions {
  /**
   * How many used tokens and proofs are remembered until they expire. While the store is full,
   * new ones get a 503. The default is 500,000.
   */
  maxMarks?: number
  /** How many of those may be one DID's, before it gets a 429. The default is a tenth of them. */
  maxMarksPerDid?: number
  /**
   * How many DIDs have their revocations kept exactly. The default is 10,000. Older ones move to a
   * table of fixed size, which may also refuse a few old tokens that were not revoked.
   */
  maxRevokedDids?: number
}

/**
 * Creates the default store, which keeps used tokens and sign-outs in this process's memory. They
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
      replays.dropExpired(clock.getSeconds())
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
    // A full store refuses everyone, so it makes room by the wall clock even if that has just jumped.
    if (this.#isFull()) this.dropExpired(getNowSeconds())
    if (this.#isFull())
      throw createUnavailableError('overloaded', new Error('the memory store is full'))
    this.#expiryByKey.set(key, expiresAt)
    this.#earliestExpiry = Math.min(this.#earliestExpiry, expiresAt)
    return true
  }

  /** Deletes the records that expired before `now`. It reads them all, but only if one has expired. */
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

/** `expiresAt` is in epoch seconds, or null for never. */
type Entry = Revocation & { expiresAt: number | null }

class MemoryRevocations implements RevocationStore {
  /** Increases with every change, and serves as the store's cursor. */
  version = 0
  readonly #maxDids: number
  readonly #clock: ExpiryClock
  /** The DID whose latest revocation is oldest comes first. */
  readonly #entriesByDid = new Map<string, Entry[]>()
  #evicted: CutOffTable | undefined

  constructor(maxDids: number, clock: ExpiryClock) {
    this.#maxDids = maxDids
    this.#clock = clock
  }

  async of(did: string): Promise<Revocation[]> {
    const entries: Revocation[] = this.#getUnexpired(did)
    const revokedAt = this.#evicted?.get(did)
    if (revokedAt !== undefined) entries.push({ id: 'evicted', kind: 'all', revokedAt })
    return entries
  }

  async blockedServers(): Promise<string[]> {
    return []
  }

  async addToken(did: string, id: string, expiresAt: number | null, limit: number) {
    const revokedTokens = this.#getUnexpired(did).filter(({ kind }) => kind === 'token')
    if (revokedTokens.length >= limit) return undefined
    return this.#add(did, { id, kind: 'token', revokedAt: Date.now(), expiresAt })
  }

  async addAll(did: string, at: number): Promise<Entry> {
    const previous = this.#getUnexpired(did).find(({ kind }) => kind === 'all')
    const revokedAt = Math.max(at, previous?.revokedAt ?? 0)
    return this.#add(did, { id: 'all', kind: 'all', revokedAt, expiresAt: null })
  }

  dropExpired(): void {
    for (const did of this.#entriesByDid.keys()) {
      if (this.#getUnexpired(did).length === 0) this.#entriesByDid.delete(did)
    }
  }

  #getUnexpired(did: string): Entry[] {
    const entries = this.#entriesByDid.get(did)
    if (!entries) return []
    const now = this.#clock.getSeconds()
    return entries.filter(({ expiresAt }) => expiresAt === null || expiresAt >= now)
  }

  #add(did: string, entry: Entry): Entry {
    const others = this.#getUnexpired(did).filter(({ id }) => id !== entry.id)
    // Deleting first moves the DID to the end of the map's order.
    this.#entriesByDid.delete(did)
    this.#entriesByDid.set(did, [...others, entry])
    if (this.#entriesByDid.size > this.#maxDids) this.#evictOldest()
    this.version++
    return entry
  }

  /** Replaces the oldest DID's entries with one cut-off time that covers every token they revoke. */
  #evictOldest(): void {
    const did = this.#entriesByDid.keys().next().value as string
    for (const { kind, revokedAt } of this.#getUnexpired(did)) {
      // A single revoked token may be dated after its revocation, if its issuer's clock is fast.
      const leewayMs = kind === 'token' ? LEEWAY.fastClock * 1000 : 0
      this.#evicted ??= new CutOffTable()
      this.#evicted.add(did, revokedAt + leewayMs)
    }
    this.#entriesByDid.delete(did)
  }
}
