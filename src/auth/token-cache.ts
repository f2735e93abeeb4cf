import { LRUCache } from 'lru-cache'
import { type Cache, dropWhere } from '../net/bounded-map.js'
import { nowSeconds } from './claims.js'
import { Jwt } from './jwt.js'
import type { Auth } from './types.js'

const MAX_TEXT_BYTES = 8 * 1024 * 1024

/** A PDS mints a 60-second token for each call that it proxies, so those are not seen again. */
const MIN_SECONDS_LEFT = 60

/**
 * Spares a returning token its parsing and its signature arithmetic, and nothing else:
 * every check runs again on the cached Jwt, against the keys of the moment.
 */
export class TokenCache implements Cache {
  readonly name = 'token'
  hits = 0
  misses = 0
  readonly #tokens = new LRUCache<string, Jwt>({
    maxSize: MAX_TEXT_BYTES,
    sizeCalculation: (_token, compact) => compact.length,
  })

  get size(): number {
    return this.#tokens.size
  }

  parse(compact: string): Jwt {
    const token = this.#tokens.get(compact)
    if (token) this.hits++
    else this.misses++
    return token ?? new Jwt(compact)
  }

  /** Only a token that passed gets in. A session token can write to a PDS, and is never kept. */
  remember({ kind, token, expiresAt = 0, singleUse }: Auth): void {
    if (kind === 'session' || singleUse?.what === 'token') return
    if (expiresAt - nowSeconds() <= MIN_SECONDS_LEFT || this.#tokens.has(token.compact)) return
    this.#tokens.set(token.compact, token)
  }

  dropExpired(): void {
    const now = nowSeconds()
    dropWhere(this.#tokens, (token) => Number(token.claims.exp) < now)
  }
}
