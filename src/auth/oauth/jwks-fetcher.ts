import { isObject, type JsonObject } from '../../encoding/json.js'
import { importJwk } from '../../identity/jwk.js'
import { ALGORITHMS, type PublicKey } from '../../identity/keys.js'
import { backingOff } from '../../net/back-off.js'
import { type Fetch, FetchError, fetchDocument } from '../../net/fetch.js'
import type { FetchBudget } from '../../net/fetch-budget.js'
import { metadataUrl, openIdMetadataUrl, parseIssuer } from '../../net/issuer.js'
import { LookupCache } from '../../net/lookup-cache.js'

const MAX_KEYS = 32
const MAX_KID_LENGTH = 256
const MAX_URL_LENGTH = 1024
/** Bounds the work for a token with no `kid`, or with one that several keys share. */
const MAX_CANDIDATES = 4
const MINUTE = 60_000
const JWKS_HEADERS = { accept: 'application/jwk-set+json, application/json' }

export type KeySet = { kid: string | undefined; alg: string | undefined; key: PublicKey }[]

/** Finds an issuer's keys through its metadata. Keys are never pooled across issuers. */
export class JwksFetcher {
  readonly cache = new LookupCache<KeySet>('jwks', {
    maxEntries: 1000,
    refreshAfterMs: 55 * MINUTE,
    maxAgeMs: 60 * MINUTE,
    maxAgeInOutageMs: 60 * MINUTE,
    cooldownMs: 30_000,
  })
  readonly #fetch: Fetch
  readonly #trustedIssuers: readonly string[]

  constructor(fetch: Fetch, trustedIssuers: readonly string[]) {
    this.#fetch = backingOff(fetch)
    this.#trustedIssuers = trustedIssuers
  }

  get(issuer: string, budget: FetchBudget): KeySet | Promise<KeySet> {
    return this.cache.get(issuer, budget, this.#load)
  }

  refresh(issuer: string, budget: FetchBudget): Promise<KeySet> {
    return this.cache.refresh(issuer, budget, this.#load)
  }

  readonly #load = async (issuer: string): Promise<KeySet> => {
    const metadata = await this.#metadataOf(issuer)
    // RFC 8414 §3.3
    if (metadata.issuer !== undefined && parseIssuer(metadata.issuer) !== issuer) {
      throw new FetchError('invalid', `the metadata of ${issuer} names another issuer`)
    }
    const { jwks_uri: uri } = metadata
    if (uri === undefined) return []
    if (typeof uri !== 'string' || uri.length > MAX_URL_LENGTH || !URL.canParse(uri)) {
      throw new FetchError('invalid', `the jwks_uri of ${issuer} is not a URL`)
    }
    const { keys } = await fetchDocument(this.#fetch, uri, {
      referrer: issuer,
      headers: JWKS_HEADERS,
    })
    if (!Array.isArray(keys) || keys.length > MAX_KEYS) {
      throw new FetchError('invalid', `the JWKS of ${issuer} must list up to ${MAX_KEYS} keys`)
    }
    // RFC 7517 §5: a key that cannot be used is skipped, and the others stand.
    return keys.filter(isObject).flatMap(readKey)
  }

  /** RFC 8414's document, or else OpenID Connect's, which is all that some issuers serve. */
  async #metadataOf(issuer: string): Promise<JsonObject> {
    try {
      return await fetchDocument(this.#fetch, metadataUrl(issuer), { referrer: issuer })
    } catch (error) {
      const { status = 500, problem } = error as FetchError
      if (status >= 500 || problem === 'throttled') throw error
      // This address starts with the issuer's own path, which a stranger may have chosen.
      const isStranger = issuer !== new URL(issuer).origin && !this.#trustedIssuers.includes(issuer)
      const options = { referrer: issuer, isStranger }
      return fetchDocument(this.#fetch, openIdMetadataUrl(issuer), options).catch((second) => {
        throw second.isFinal ? error : second
      })
    }
  }
}

function readKey(jwk: JsonObject): KeySet {
  const { kid, alg } = jwk
  if (kid !== undefined && (typeof kid !== 'string' || kid.length > MAX_KID_LENGTH)) return []
  if (alg !== undefined && (typeof alg !== 'string' || !ALGORITHMS.has(alg))) return []
  const key = importJwk(jwk)
  return key ? [{ kid, alg, key }] : []
}

/** The keys that a token with this header may be checked against. */
export function candidates(keys: KeySet, { kid, alg }: JsonObject): KeySet {
  const keyType = ALGORITHMS.get(alg as string)?.keyType
  return keys
    .filter(
      (entry) =>
        (kid === undefined || entry.kid === kid) &&
        (entry.alg ?? alg) === alg &&
        entry.key.type === keyType,
    )
    .slice(0, MAX_CANDIDATES)
}
