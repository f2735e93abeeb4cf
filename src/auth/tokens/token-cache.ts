import { LRUCache } from 'lru-cache'
import { type Cache, dropWhere } from '../../lib/cache/bounded-map.js'
import type { Auth } from '../types.js'
import { nowSeconds } from './claims.js'
import type { Jwt } from './jwt.js'

const MAX_BYTES = 32 * 1024 * 1024

/** A short-lived service token is minted for one call, as by a PDS's proxy, and is not seen again. */
const MIN_SECONDS_LEFT = { service: 300, oauth: 60 }

interface Entry {
  authorization: string
  token: Jwt
}

/**
 * Spares a returning token its parsing and its signature arithmetic, and nothing else:
 * every check runs again on the cached Jwt, against the keys of the moment.
 */
export class TokenCache implements Cache {
  readonly name = 'token'
  hits = 0
  misses = 0
  readonly #entries = new LRUCache<string, Entry>({ maxSize: MAX_BYTES, sizeCalculation: sizeOf })

  get size(): number {
    return this.#entries.size
  }

  get(authorization: string): Jwt | undefined {
    const entry = this.#entries.get(keyOf(authorization))
    const token = entry?.authorization === authorization ? entry.token : undefined
    if (token) this.hits++
    else this.misses++
    return token
  }

  /** Only a token that passed gets in. A session token can write to a PDS, and is never kept. */
  remember(authorization: string, { kind, token, expiresAt = 0, singleUse }: Auth): void {
    if (kind === 'session' || singleUse?.what === 'token') return
    if (expiresAt - nowSeconds() <= MIN_SECONDS_LEFT[kind]) return
    this.#entries.set(keyOf(authorization), { authorization, token })
  }

  dropExpired(): void {
    const now = nowSeconds()
    dropWhere(this.#entries, ({ token }) => Number(token.claims.exp) < now)
  }
}

/** The end of the signature finds the entry: hashing the whole header is slower than comparing it. */
function keyOf(authorization: string): string {
  return authorization.slice(-12)
}

/** Counts parsed values too, since three characters of JSON can become an object. */
function sizeOf({ authorization, token }: Entry): number {
  const values = JSON.stringify([token.header, token.claims]).split(/[[{,]/).length
  return 2 * authorization.length + 64 * values
}
