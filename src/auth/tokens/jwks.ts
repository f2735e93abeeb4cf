// What is fetched about an OAuth issuer: its keys, and whether a PDS names it.

import { LookupCache, type LookupDeadline } from '../../lib/cache/lookup-cache.js'
import { backingOff } from '../../lib/http/back-off.js'
import { type Fetch, FetchError, type FetchOptions, fetchDocument } from '../../lib/http/fetch.js'
import { isObject, type JsonObject } from '../../lib/json.js'
import type { CallerResolver } from '../identity/caller-resolver.js'
import type { Identity } from '../identity/did-document.js'
import { IDENTITY_POLICY } from '../identity/did-resolver.js'
import { parseIssuer } from '../identity/issuer-url.js'
import { ALGORITHMS, importJwk, type PublicKey } from '../identity/keys.js'
import { Refusal, requiredPds } from '../refusal.js'
import type { Attempt } from '../types.js'
import type { Jwt } from './jwt.js'

const MAX_KEYS = 32
const MAX_KID_LENGTH = 256
const MAX_URL_LENGTH = 1024
/** Bounds the work for a token with no `kid`, or with one that several keys share. */
const MAX_CANDIDATES = 4
const MAX_ISSUERS = 8
const MINUTE = 60_000
const JWKS_HEADERS = { accept: 'application/jwk-set+json, application/json' }

type KeySet = { kid: string | undefined; alg: string | undefined; key: PublicKey }[]

/** Finds an issuer's keys through its metadata. Keys are never pooled across issuers. */
export function jwksFetcher(baseFetch: Fetch, trustedIssuers: readonly string[]) {
  const fetch = backingOff(baseFetch)
  const cache = new LookupCache<KeySet>('jwks', {
    maxEntries: 1000,
    refreshAfterMs: 55 * MINUTE,
    maxAgeMs: 60 * MINUTE,
    maxAgeInOutageMs: 60 * MINUTE,
    cooldownMs: 30_000,
    // The operator's issuer will be back. A stranger's may be anyone's invention.
    isWorthRetrying: (issuer) => trustedIssuers.includes(issuer),
  })

  /** Whether a cached key signed the token. Fetches nothing. */
  function isKnownSigner(issuer: string, token: Jwt): boolean {
    return isSignedWith(cache.recent(issuer) ?? [], token)
  }

  async function checkSignature(issuer: string, token: Jwt, budget: LookupDeadline): Promise<void> {
    if (isSignedWith(await cache.get(issuer, budget, load), token)) return
    // The keys may have been rotated.
    const keys = await cache.refresh(issuer, budget, load)
    if (keys.length === 0) throw new Refusal('empty_jwks')
    if (candidates(keys, token).length === 0) {
      const { kid, alg } = token.header
      const wanted = "those of a key in the issuer's JWKS"
      throw Refusal.mismatch('unknown_key', 'kid and alg', { kid, alg }, wanted)
    }
    if (!isSignedWith(keys, token)) throw new Refusal('bad_signature')
  }

  async function load(issuer: string): Promise<KeySet> {
    const uri = await discover(issuer)
    if (uri === undefined) return []
    const { keys } = await fetchDocument(fetch, uri, { referrer: issuer, headers: JWKS_HEADERS })
    if (!Array.isArray(keys) || keys.length > MAX_KEYS) {
      throw new FetchError('invalid', `the JWKS of ${issuer} must list up to ${MAX_KEYS} keys`)
    }
    // RFC 7517 §5: a key that cannot be used is skipped, and the others stand.
    return keys.filter(isObject).flatMap(readKey)
  }

  /** The `jwks_uri` of RFC 8414's document, or else of OpenID Connect's. */
  async function discover(issuer: string): Promise<string | undefined> {
    const { origin, pathname } = new URL(issuer)
    const path = pathname.replace(/\/$/, '')
    // RFC 8414 §3.1: the well-known part goes before the issuer's path.
    const oauth = await jwksUriAt(`${origin}/.well-known/oauth-authorization-server${path}`, issuer)
    if (typeof oauth === 'string') return oauth
    // OpenID Connect Discovery §4: it follows the path, which a stranger may have chosen.
    const isStranger = issuer !== origin && !trustedIssuers.includes(issuer)
    const url = `${origin}${path}/.well-known/openid-configuration`
    const openId = await jwksUriAt(url, issuer, { isStranger })
    if (typeof openId === 'string') return openId
    if (oauth && openId) throw openId.isFinal ? oauth : openId
    return undefined
  }

  /** Throws on an outage or a faulty document. Returns the error if the server has no such document. */
  async function jwksUriAt(
    url: string,
    issuer: string,
    options?: FetchOptions,
  ): Promise<string | FetchError | undefined> {
    let metadata: JsonObject
    try {
      metadata = await fetchDocument(fetch, url, { referrer: issuer, ...options })
    } catch (error) {
      if (!(error instanceof FetchError)) throw error
      const { status = 500, problem } = error
      const isAbsent = problem === 'forbidden' || (status < 500 && problem !== 'throttled')
      if (isAbsent) return error
      throw error
    }
    // RFC 8414 §3.3
    if (metadata.issuer !== undefined && parseIssuer(metadata.issuer) !== issuer) {
      throw new FetchError('invalid', `the metadata of ${issuer} names another issuer`)
    }
    const uri = metadata.jwks_uri ?? undefined
    if (uri === undefined) return undefined
    if (typeof uri === 'string' && uri.length <= MAX_URL_LENGTH && URL.canParse(uri)) return uri
    throw new FetchError('invalid', `the jwks_uri of ${issuer} is not a URL`)
  }

  return { cache, isKnownSigner, checkSignature }
}

function readKey(jwk: JsonObject): KeySet {
  const { kid, alg } = jwk
  if (kid !== undefined && (typeof kid !== 'string' || kid.length > MAX_KID_LENGTH)) return []
  if (alg !== undefined && (typeof alg !== 'string' || !ALGORITHMS.has(alg))) return []
  const key = importJwk(jwk)
  return key ? [{ kid, alg, key }] : []
}

function isSignedWith(keys: KeySet, token: Jwt): boolean {
  return candidates(keys, token).some(({ key }) => token.isSignedBy(key))
}

/** The keys that a token with this header may be checked against. */
function candidates(keys: KeySet, { header: { kid, alg } }: Jwt): KeySet {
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

/** Anyone can publish keys and name any `sub`. Only the DID's own PDS can say who speaks for it. */
export function issuerBinding(baseFetch: Fetch, dids: CallerResolver) {
  const fetch = backingOff(baseFetch)
  const cache = new LookupCache<string[]>('binding', { ...IDENTITY_POLICY, maxEntries: 10_000 })

  /** Returns the DID's identity, if its PDS names the issuer. */
  function check(did: string, issuer: string, attempt: Attempt): Identity | Promise<Identity> {
    const known = dids.recent(did)
    if (known?.pds && cache.recent(known.pds)?.includes(issuer)) return known
    return dids.checkAtPds(did, attempt, async (identity) => {
      const pds = requiredPds(identity)
      const isNamed =
        (await cache.get(pds, attempt.budget, load)).includes(issuer) ||
        (await cache.refresh(pds, attempt.budget, load)).includes(issuer)
      if (!isNamed) throw new Refusal('issuer_not_bound', `${pds} does not name ${issuer}`)
    })
  }

  async function load(pds: string): Promise<string[]> {
    const url = `${pds}/.well-known/oauth-protected-resource`
    const { resource, authorization_servers: issuers } = await fetchDocument(fetch, url)
    // RFC 9728 §3.3
    if (resource !== undefined && parseIssuer(resource) !== pds) {
      throw new FetchError('invalid', `${url} describes another resource`)
    }
    if (!Array.isArray(issuers) || issuers.length > MAX_ISSUERS) {
      throw new FetchError('invalid', `${url} must list up to ${MAX_ISSUERS} authorization_servers`)
    }
    return issuers.flatMap((issuer) => parseIssuer(issuer) ?? [])
  }

  return { cache, check }
}
