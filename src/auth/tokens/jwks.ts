// The JWKS fetcher. Expired key sets are deleted by hourly-cleanup.ts.
import { LookupCache } from '../../lib/cache/lookup-cache.js'
import type { LookupDeadline } from '../../lib/cache/lookup-deadline.js'
import { wrapFetchWithBackOff } from '../../lib/http/back-off.js'
import { type Fetch, FetchError, type FetchOptions, fetchJsonObject } from '../../lib/http/fetch.js'
import { isObject, type JsonObject } from '../../lib/json.js'
import { normalizeIssuerUrl } from '../identity/issuer-url.js'
import { ALGORITHMS } from '../identity/keys.js'
import { Refusal } from '../refusal.js'
import { importJwk, type JwkKey } from './jwk.js'
import type { Jwt } from './jwt.js'

const MAX_KEYS = 32
const MAX_KID_LENGTH = 256
const MAX_URL_LENGTH = 1024
/** How many keys are tried for a token that has no `kid`, or whose `kid` several keys share. */
const MAX_CANDIDATES = 4
const MINUTE = 60_000
const JWKS_HEADERS = { accept: 'application/jwk-set+json, application/json' }

/** A usable key from an issuer's JWKS, with the `kid` and `alg` that the issuer gave it. */
export interface PublishedKey {
  kid: string | undefined
  alg: string | undefined
  key: JwkKey
}

/**
 * Finds an OAuth issuer's key set through its metadata, caches it for an hour, and verifies tokens
 * with it. Each issuer has its own set, so one issuer's key never verifies another's token.
 */
export class JwksFetcher {
  readonly cache: LookupCache<PublishedKey[]>
  readonly #fetch: Fetch
  readonly #trustedIssuers: readonly string[]
  /**
   * For each verified token, the issuer's key set that verified it. Fetching a key set again
   * creates a new array, which no longer matches the one here, so the token is then verified again.
   */
  readonly #verifiedWith = new WeakMap<Jwt, PublishedKey[]>()

  constructor(fetch: Fetch, trustedIssuers: readonly string[]) {
    this.#fetch = wrapFetchWithBackOff(fetch)
    this.#trustedIssuers = trustedIssuers
    this.cache = new LookupCache('jwks', {
      maxEntries: 1000,
      refreshAfterMs: 55 * MINUTE,
      maxAgeMs: 60 * MINUTE,
      maxAgeInOutageMs: 60 * MINUTE,
      cooldownMs: 30_000,
      // If a trusted issuer is unreachable, the client gets 503 and may retry. If any other issuer
      // is unreachable, the client gets 401, because a token can name a host that does not exist.
      isWorthRetrying: (issuer) => trustedIssuers.includes(issuer),
    })
  }

  /**
   * Whether this token was already verified with the key set that is now cached for the issuer.
   * This method reads only memory, and fetches nothing.
   */
  wasVerifiedWithCurrentKeys(issuer: string, token: Jwt): boolean {
    const keys = this.#verifiedWith.get(token)
    return keys !== undefined && keys === this.cache.getIfFresh(issuer)
  }

  /** Throws a `Refusal` unless one of the keys that the issuer publishes signed the token. */
  async checkSignatureWithIssuerKeys(
    issuer: string,
    token: Jwt,
    deadline: LookupDeadline,
  ): Promise<void> {
    const cached = await this.cache.getCachedOrLoad(issuer, deadline, this.fetchKeySet)
    if (await this.#verifySignatureWithAnyKey(token, cached)) return
    // The issuer may have rotated its keys since they were cached, so they are fetched again.
    const current = await this.cache.reloadValueUnlessCoolingDown(
      issuer,
      deadline,
      this.fetchKeySet,
    )
    if (current !== cached && (await this.#verifySignatureWithAnyKey(token, current))) return
    throw createSignatureRefusal(issuer, token, current)
  }

  async #verifySignatureWithAnyKey(token: Jwt, keys: PublishedKey[]): Promise<boolean> {
    if (this.#verifiedWith.get(token) === keys) return true
    for (const { key } of findKeysMatchingHeader(keys, token)) {
      if (await key.hasSigned(token)) {
        this.#verifiedWith.set(token, keys)
        return true
      }
    }
    return false
  }

  /**
   * Fetches an OAuth issuer's JWKS, bypassing the cache, and returns the keys in it that can verify
   * signatures. Rejects with a `FetchError` if the JWKS cannot be fetched or is malformed.
   */
  readonly fetchKeySet = async (issuer: string): Promise<PublishedKey[]> => {
    const uri = await this.#discoverJwksUri(issuer)
    if (uri === undefined) return []
    const options = { referrer: issuer, headers: JWKS_HEADERS }
    const { keys } = await fetchJsonObject(this.#fetch, uri, options)
    if (!Array.isArray(keys) || keys.length > MAX_KEYS) {
      throw new FetchError('invalid', `the JWKS of ${issuer} must list up to ${MAX_KEYS} keys`)
    }
    // RFC 7517 §5: a key that cannot be used is skipped, and the rest of the set still counts.
    const imported = await Promise.all(keys.filter(isObject).map(importPublishedKey))
    return imported.filter((key) => key !== undefined)
  }

  /**
   * Returns the `jwks_uri` from the issuer's OAuth metadata. If that gives none, the issuer's
   * OpenID Connect metadata is tried. Returns undefined if the issuer has metadata but no
   * `jwks_uri`, and throws if the issuer has neither metadata document.
   */
  async #discoverJwksUri(issuer: string): Promise<string | undefined> {
    const { origin, pathname } = new URL(issuer)
    const path = pathname.replace(/\/$/, '')

    // RFC 8414 §3.1 puts the well-known part before the issuer's path.
    const oauthUrl = `${origin}/.well-known/oauth-authorization-server${path}`
    const oauth = await this.#fetchJsonOrNotFoundError(oauthUrl, { referrer: issuer })
    const uri = oauth instanceof FetchError ? undefined : checkIssuerAndReadJwksUri(issuer, oauth)
    if (uri !== undefined) return uri

    // OpenID Connect Discovery §4 puts the well-known part after the issuer's path. That path comes
    // from the token's `iss` claim, so an attacker may have chosen it. If the issuer has a path and
    // is not a trusted issuer, the `isStranger` option is therefore set. That option makes the
    // fetch require https and a public IP address, even on an origin that the operator configured.
    const openIdUrl = `${origin}${path}/.well-known/openid-configuration`
    const isStranger = issuer !== origin && !this.#trustedIssuers.includes(issuer)
    const openId = await this.#fetchJsonOrNotFoundError(openIdUrl, { referrer: issuer, isStranger })
    if (!(openId instanceof FetchError)) return checkIssuerAndReadJwksUri(issuer, openId)
    if (!(oauth instanceof FetchError)) return undefined
    throw openId.isFinal ? oauth : openId
  }

  /**
   * Fetches an issuer's metadata document. If the document is absent, the `FetchError` is returned
   * and not thrown, so that the caller can try another URL. If the server is down or is rate
   * limiting this service, the error is thrown.
   */
  async #fetchJsonOrNotFoundError(
    url: string,
    options: FetchOptions,
  ): Promise<JsonObject | FetchError> {
    try {
      return await fetchJsonObject(this.#fetch, url, options)
    } catch (error) {
      if (!(error instanceof FetchError)) throw error
      const { status = 500, problem } = error
      const isAbsent = problem === 'forbidden' || (status < 500 && problem !== 'throttled')
      if (isAbsent) return error
      throw error
    }
  }
}

/**
 * Returns the metadata's `jwks_uri`, if it has one. Throws if the metadata names a different
 * issuer, as RFC 8414 §3.3 requires.
 */
function checkIssuerAndReadJwksUri(issuer: string, metadata: JsonObject): string | undefined {
  if (metadata.issuer !== undefined && normalizeIssuerUrl(metadata.issuer) !== issuer) {
    throw new FetchError('invalid', `the metadata of ${issuer} names another issuer`)
  }
  const uri = metadata.jwks_uri
  if (uri === undefined || uri === null) return undefined
  if (typeof uri === 'string' && uri.length <= MAX_URL_LENGTH && URL.canParse(uri)) return uri
  throw new FetchError('invalid', `the jwks_uri of ${issuer} is not a URL`)
}

async function importPublishedKey(jwk: JsonObject): Promise<PublishedKey | undefined> {
  const { kid, alg } = jwk
  const isKidValid = kid === undefined || (typeof kid === 'string' && kid.length <= MAX_KID_LENGTH)
  const isAlgValid = alg === undefined || (typeof alg === 'string' && ALGORITHMS.has(alg))
  if (!isKidValid || !isAlgValid) return undefined
  const key = await importJwk(jwk)
  return key && { kid, alg, key }
}

/** Returns the first few keys that fit the `kid` and `alg` in the token's header. */
function findKeysMatchingHeader(
  keys: PublishedKey[],
  { header: { kid, alg } }: Jwt,
): PublishedKey[] {
  const keyType = ALGORITHMS.get(alg as string)
  function matchesHeaderKidAndAlg(published: PublishedKey): boolean {
    if (kid !== undefined && published.kid !== kid) return false
    if (published.alg !== undefined && published.alg !== alg) return false
    return published.key.type === keyType
  }
  return keys.filter(matchesHeaderKidAndAlg).slice(0, MAX_CANDIDATES)
}

/** Creates the refusal that says why none of the issuer's keys verified the token. */
function createSignatureRefusal(issuer: string, token: Jwt, keys: PublishedKey[]): Refusal {
  if (keys.length === 0) {
    return new Refusal('empty_jwks', `${issuer} must publish a usable signing key, and has none`)
  }
  if (findKeysMatchingHeader(keys, token).length === 0) {
    const { kid, alg } = token.header
    const wanted = "those of a key in the issuer's JWKS"
    return Refusal.createForUnexpectedValue('unknown_key', 'kid and alg', { kid, alg }, wanted)
  }
  const detail = `a key in the JWKS of ${issuer} must verify the signature, and none does`
  return new Refusal('bad_signature', detail)
}
