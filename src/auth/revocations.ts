import { setTimeout as sleep } from 'node:timers/promises'
import { XrpcError } from '../errors.js'
import { boundedMap, type Cache } from '../net/bounded-map.js'
import { Refusal } from './refusal.js'
import type { Revocation, RevocationStore } from './store.js'
import { LEEWAY } from './token/claims.js'
import type { Auth } from './types.js'

const MAX_STALENESS_MS = 500
const MAX_TOKENS_PER_CALLER = 100

type Known = readonly Revocation[]
const NONE: Known = []

/**
 * Checks callers against the stored revocations. Each subject's rows are cached until the
 * store's version changes, and no answer rests on a version older than half a second.
 */
export class Revocations implements Cache {
  readonly name = 'revocation'
  hits = 0
  misses = 0
  readonly #store: RevocationStore
  readonly #bySubject = boundedMap<string, Known | Promise<Known>>(200_000)
  #version: string | undefined
  #syncedAt = Number.NEGATIVE_INFINITY
  #syncing: Promise<void> | undefined

  constructor(store: RevocationStore) {
    this.#store = store
  }

  get size(): number {
    return this.#bySubject.size
  }

  async check({ did, issuer, pds, token, issuedAt }: Auth): Promise<void> {
    const arrivedAt = performance.now()
    while (arrivedAt - this.#syncedAt > MAX_STALENESS_MS) await this.#sync()

    for (const server of issuer === pds ? [pds] : [issuer, pds]) {
      if (server && (await this.#of(server)).length > 0) throw new Refusal('blocked', server)
    }
    let tokenId: string | undefined
    for (const { id, kind, revokedAt } of await this.#of(did)) {
      if (kind === 'block') throw new Refusal('blocked')
      tokenId ??= token.id
      // `iat` counts whole seconds, so the whole second of the revocation is covered.
      const applies = kind === 'token' ? id === tokenId : Math.floor(issuedAt) * 1000 <= revokedAt
      if (applies) throw new Refusal('revoked')
    }
  }

  async revokeToken({ did, token, expiresAt }: Auth): Promise<void> {
    const until = revokedUntil(expiresAt)
    if (!(await this.#store.addToken(did, token.id, until, MAX_TOKENS_PER_CALLER))) {
      throw new XrpcError(
        400,
        'TooManyRevocations',
        `${MAX_TOKENS_PER_CALLER} of your unexpired tokens are revoked already; send {"all": true}`,
      )
    }
    this.#bySubject.delete(did)
  }

  async revokeAll({ did, issuedAt }: Auth): Promise<void> {
    const now = Date.now()
    // An issuer whose clock runs fast dates the caller's tokens after our now.
    await this.#store.addAll(did, Math.max(now, Math.floor(issuedAt) * 1000))
    this.#bySubject.delete(did)
    // Answering in the next second lets a token that is issued after the answer pass.
    await sleep(Math.max(0, 1001 - (now % 1000) - (Date.now() - now)))
  }

  #sync(): Promise<void> {
    const startedAt = performance.now()
    this.#syncing ??= this.#store
      .version()
      .then((version) => {
        if (version !== this.#version) this.#bySubject.clear()
        this.#version = version
        this.#syncedAt = startedAt
      })
      .finally(() => {
        this.#syncing = undefined
      })
    return this.#syncing
  }

  #of(subject: string): Known | Promise<Known> {
    const known = this.#bySubject.get(subject)
    if (known) {
      this.hits++
      return known
    }
    this.misses++
    const loading = this.#store.of(subject)
    this.#bySubject.set(subject, loading)
    // If the entry was dropped meanwhile, these rows may predate the change that dropped it.
    const isCurrent = () => this.#bySubject.peek(subject) === loading
    loading.then(
      (rows) => isCurrent() && this.#bySubject.set(subject, rows.length > 0 ? rows : NONE),
      () => isCurrent() && this.#bySubject.delete(subject),
    )
    return loading
  }
}

/** When a revoked token's row may go: once no replica, even a slow one, would accept it. */
export function revokedUntil(expiresAt: number | undefined): number | null {
  return expiresAt === undefined ? null : Math.ceil(Math.max(expiresAt, 0)) + LEEWAY.expiry + 60
}
