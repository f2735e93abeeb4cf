import { LRUCache } from 'lru-cache'
import { type Cache, dropWhere } from '../../lib/cache/bounded-map.js'
import type { Auth } from '../types.js'
import { getNowSeconds } from './claims.js'
import type { Jwt } from './jwt.js'

const MAX_BYTES = 32 * 1024 * 1024

/**
 * A token is cached only if it has more seconds left than this. A short-lived service token is
 * usually made for a single call, as by a PDS's proxy, and is not seen again.
 */
const MIN_SECONDS_LEFT = { service: 300, oauth: 60 }

interface Entry {
  authorization: string
  token: Jwt
}

/**
 * Keeps parsed tokens, so that a token that is used again need not be parsed again, nor have its
 * signature computed again while its key is unchanged. Every other check runs on each use.
 */
export class TokenCache implements Cache {
  readonly name = 'token'
  hits = 0
  misses = 0
  readonly #entries = new LRUCache<string, Entry>({
    maxSize: MAX_BYTES,
    sizeCalculation: estimateBytes,
  })

  get size(): number {
    return this.#entries.size
  }

  /** Returns the parsed token for exactly this `Authorization` header, if it is cached. */
  get(authorization: string): Jwt | undefined {
    const entry = this.#entries.get(toCacheKey(authorization))
    const token = entry?.authorization === authorization ? entry.token : undefined
    if (token) this.hits++
    else this.misses++
    return token
  }

  /** Caches a token that has passed. A session token opens a whole account, so it is never kept. */
  remember(authorization: string, { kind, token, expiresAt = 0, singleUse }: Auth): void {
    if (kind === 'session' || singleUse?.what === 'token') return
    if (expiresAt - getNowSeconds() <= MIN_SECONDS_LEFT[kind]) return
    this.#entries.set(toCacheKey(authorization), { authorization, token })
  }

  dropExpired(): void {
    const now = getNowSeconds()
    dropWhere(this.#entries, ({ token }) => Number(token.claims.exp) < now)
  }
}

/** Uses the end of the token's signature as its key, since a map would be slow to hash all of it. */
function toCacheKey(authorization: string): string {
  return authorization.slice(-12)
}

/** Estimates an entry's memory. Each JSON value counts, since three characters can become an object. */
function estimateBytes({ authorization, token }: Entry): number {
  const values = JSON.stringify([token.header, token.claims]).split(/[[{,]/).length
  return 2 * authorization.length + 64 * values
}
