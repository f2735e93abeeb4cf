import { LRUCache } from 'lru-cache'
import { type Cache, deleteMatchingEntries } from '../../lib/cache/bounded-map.js'
import type { Auth } from '../types.js'
import { getNowSeconds } from './claims.js'
import type { Jwt } from './jwt.js'

const MAX_BYTES = 32 * 1024 * 1024

/**
 * For each kind of token, the seconds that must remain before it expires for it to be worth
 * caching. A short-lived service token is usually made for a single call, such as one that a PDS
 * proxies, and is not seen again.
 */
const MIN_SECONDS_LEFT = { service: 300, oauth: 60 }

interface Entry {
  authorization: string
  token: Jwt
}

/**
 * A cache of parsed tokens. When a client sends a token again, the token is not parsed again, and
 * its signature is not verified again unless the signing key has changed. Every other check still
 * runs on each request.
 */
export class TokenCache implements Cache {
  readonly name = 'token'
  hits = 0
  misses = 0
  readonly #entries = new LRUCache<string, Entry>({
    maxSize: MAX_BYTES,
    sizeCalculation: estimateCacheEntryBytes,
  })

  get size(): number {
    return this.#entries.size
  }

  /** Returns the parsed token for exactly this `Authorization` header, if it is cached. */
  findTokenByAuthorizationHeader(authorization: string): Jwt | undefined {
    const entry = this.#entries.get(getHeaderSuffixAsCacheKey(authorization))
    const token = entry?.authorization === authorization ? entry.token : undefined
    if (token) this.hits++
    else this.misses++
    return token
  }

  /**
   * Caches a verified token, unless it expires soon or may be used only once. A session token is
   * never cached, because it gives access to the user's whole account and should not stay in
   * memory.
   */
  cacheReusableNonSessionToken(
    authorization: string,
    { kind, token, expiresAt = 0, singleUse }: Auth,
  ): void {
    if (kind === 'session' || singleUse?.what === 'token') return
    if (expiresAt - getNowSeconds() <= MIN_SECONDS_LEFT[kind]) return
    this.#entries.set(getHeaderSuffixAsCacheKey(authorization), { authorization, token })
  }

  dropExpired(): void {
    const now = getNowSeconds()
    deleteMatchingEntries(this.#entries, ({ token }) => Number(token.claims.exp) < now)
  }
}

/**
 * Returns the last characters of an `Authorization` header, which are part of the token's
 * signature. They serve as the cache key, because a `Map` would be slow to hash the whole header.
 */
function getHeaderSuffixAsCacheKey(authorization: string): string {
  return authorization.slice(-12)
}

/**
 * Estimates the memory that a cached token takes. The token's JSON values are counted as well as
 * its length, because text as short as `{},` becomes a whole object when it is parsed.
 */
function estimateCacheEntryBytes({ authorization, token }: Entry): number {
  const values = JSON.stringify([token.header, token.claims]).split(/[[{,]/).length
  return 2 * authorization.length + 64 * values
}
