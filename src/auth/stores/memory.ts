import { randomBytes } from 'node:crypto'
import { unavailable } from '../../lib/errors.js'
import { nowSeconds } from '../tokens/claims.js'
import type { AuthStore, ReplayMark, Revocation, RevocationStore } from './store.js'

export interface MemoryStoreOptions {
  /** The most replay marks that it holds. The default is 500,000. */
  maxMarks?: number
  /** The most DIDs whose revocations it holds. The default is 10,000. */
  maxRevokedDids?: number
}

/** A store for one process. When it is full it answers 503, and forgets nothing that is live. */
export function memoryStore(options: MemoryStoreOptions = {}): AuthStore {
  const { maxMarks = 500_000, maxRevokedDids = 10_000 } = options
  const replays = new MemoryReplays(maxMarks)
  const revocations = new MemoryRevocations(maxRevokedDids)
  return {
    replays,
    revocations,
    nonceSecret: randomBytes(32).toString('base64url'),
    changes: async () => ({ cursor: revocations.version }),
    dropExpired() {
      replays.dropExpired()
      revocations.dropExpired()
    },
  }
}

class MemoryReplays {
  readonly #max: number
  readonly #expiries = new Map<string, number>()
  #sweptAt = 0

  constructor(max: number) {
    this.#max = max
  }

  async claim({ key, expiresAt }: ReplayMark): Promise<boolean> {
    if (this.#expiries.has(key)) return false
    // A sweep reads every mark, so a full store does it once a second at most.
    if (this.#expiries.size >= this.#max && nowSeconds() - this.#sweptAt >= 1) this.dropExpired()
    if (this.#expiries.size >= this.#max) throw unavailable('overloaded')
    this.#expiries.set(key, expiresAt)
    return true
  }

  dropExpired(): void {
    const now = nowSeconds()
    this.#sweptAt = now
    for (const [key, expiresAt] of this.#expiries) if (expiresAt < now) this.#expiries.delete(key)
  }
}

type Row = Revocation & { expiresAt: number | null }

class MemoryRevocations implements RevocationStore {
  version = 0
  readonly #max: number
  readonly #byDid = new Map<string, Row[]>()

  constructor(max: number) {
    this.#max = max
  }

  async of(did: string): Promise<Row[]> {
    return this.#live(did)
  }

  async blockedServers(): Promise<string[]> {
    return []
  }

  async addToken(did: string, id: string, expiresAt: number | null, limit: number) {
    if (this.#live(did).filter(({ kind }) => kind === 'token').length >= limit) return undefined
    return this.#put(did, { id, kind: 'token', revokedAt: Date.now(), expiresAt })
  }

  async addAll(did: string, at: number): Promise<Row> {
    const earlier = this.#live(did).find(({ kind }) => kind === 'all')?.revokedAt ?? 0
    return this.#put(did, {
      id: 'all',
      kind: 'all',
      revokedAt: Math.max(at, earlier),
      expiresAt: null,
    })
  }

  dropExpired(): void {
    for (const did of this.#byDid.keys()) if (this.#live(did).length === 0) this.#byDid.delete(did)
  }

  #live(did: string): Row[] {
    const now = nowSeconds()
    return this.#byDid.get(did)?.filter(({ expiresAt }) => (expiresAt ?? now) >= now) ?? []
  }

  #put(did: string, row: Row): Row {
    if (!this.#byDid.has(did) && this.#byDid.size >= this.#max) throw unavailable('overloaded')
    this.#byDid.set(did, [...this.#live(did).filter(({ id }) => id !== row.id), row])
    this.version++
    return row
  }
}
