// DPoP (RFC 9449): a proof that a token's sender holds the key that the token is bound to.
import { createHmac } from 'node:crypto'
import { createBoundedMap } from '../../lib/cache/bounded-map.js'
import { isObject } from '../../lib/json.js'
import { ALGORITHMS } from '../identity/keys.js'
import { Refusal, usesDpopScheme } from '../refusal.js'
import type { Attempt, SingleUse } from '../types.js'
import {
  checkExpiry,
  checkHeader,
  createTimeRefusal,
  getNowSeconds,
  LEEWAY,
  readTimeClaim,
  requireStringClaim,
} from './claims.js'
import { calculateThumbprint, importJwk, type JwkKey } from './jwk.js'
import { Jwt } from './jwt.js'

const MAX_PROOF_LENGTH = 4096
const MAX_SKEW_SECONDS = LEEWAY.fastClock
const MAX_CLIENT_KEYS = 10_000
const NONCE_PERIOD_MS = 120_000
const TYPES = ['dpop+jwt']

/** Throws unless the request proves that its sender holds the key with this thumbprint. */
export type ProofVerifier = (
  token: Jwt,
  thumbprint: string,
  attempt: Attempt,
) => SingleUse | undefined | Promise<SingleUse | undefined>

/**
 * The nonces that a proof must carry (RFC 9449 §9). A nonce is an HMAC of the current two-minute
 * period, so replicas that share the secret agree, and nothing is stored for each client.
 */
export class Nonces {
  secret: string
  #cached = { period: Number.NaN, secret: '', nonces: [''] }

  constructor(secret: string) {
    this.secret = secret
  }

  /** Returns the nonce to send to clients now. */
  getCurrent(): string {
    return this.#getValidNonces()[1] as string
  }

  /** Whether a proof's `nonce` claim is one that this service gave out lately. */
  isValid(nonce: unknown): boolean {
    return typeof nonce === 'string' && this.#getValidNonces().includes(nonce)
  }

  /** Returns the previous, current and next period's nonces. Another replica's clock may be ahead. */
  #getValidNonces(): string[] {
    const { secret } = this
    const period = Math.floor(Date.now() / NONCE_PERIOD_MS)
    if (period !== this.#cached.period || secret !== this.#cached.secret) {
      const toNonce = (n: number) =>
        createHmac('sha256', secret).update(String(n)).digest('base64url').slice(0, 22)
      this.#cached = { period, secret, nonces: [period - 1, period, period + 1].map(toNonce) }
    }
    return this.#cached.nonces
  }
}

interface ClientKey {
  key: JwkKey
  thumbprint: string
}

/** Creates the verifier of DPoP proofs, which makes the checks of RFC 9449 §4.3. */
export function createProofVerifier(publicUrl: string | undefined, nonces: Nonces) {
  // A client signs every proof with the same key, so each key is imported and hashed only once.
  const keysByJson = createBoundedMap<string, ClientKey>(MAX_CLIENT_KEYS)
  const cache = {
    name: 'dpop_key',
    hits: 0,
    misses: 0,
    get size() {
      return keysByJson.size
    },
  }

  async function verify(token: Jwt, thumbprint: string, attempt: Attempt): Promise<SingleUse> {
    // RFC 9449 §7.2: a token that is bound to a key must never pass as a bearer token.
    if (!usesDpopScheme(attempt.authorization)) {
      const detail = 'a token with cnf.jkt must be sent with the DPoP scheme, and came as Bearer'
      throw new Refusal('dpop_required', detail)
    }
    const { proof, jti, iat } = parseProof(attempt.proof)
    checkRequest(proof, attempt, publicUrl)
    checkAge(iat)

    const { ath, nonce } = proof.claims
    if (ath !== token.digest) {
      // Neither hash is shown, because the right one would identify the token in logs.
      const found = ath === undefined ? 'is missing' : 'is another value'
      const detail = `ath must be the base64url SHA-256 of the access token, and ${found}`
      throw new Refusal('dpop_wrong_token', detail)
    }
    const client = await importClientKey(proof)
    if (client.thumbprint !== thumbprint) {
      const name = "the thumbprint of the proof's jwk"
      const wanted = `the token's cnf.jkt, ${JSON.stringify(thumbprint.slice(0, 64))}`
      throw Refusal.mismatch('dpop_wrong_key', name, client.thumbprint, wanted)
    }
    if (!(await client.key.hasSigned(proof))) {
      const detail = "the key in the proof's jwk header must verify its signature, and does not"
      throw new Refusal('dpop_bad_signature', detail)
    }
    // The nonce is checked last, so that a client is told to retry only if its retry can succeed.
    if (!nonces.isValid(nonce)) {
      throw Refusal.mismatch('dpop_nonce', 'nonce', nonce, 'a recent DPoP-Nonce of this service')
    }
    attempt.onStep?.('DPoP proof')

    // RFC 9449 §11.1: the proof's jti is recorded, so that the proof cannot be replayed.
    return { what: 'proof', id: `${thumbprint} ${jti}`, validUntil: iat + MAX_SKEW_SECONDS }
  }

  async function importClientKey({ header: { jwk } }: Jwt): Promise<ClientKey> {
    if (!isObject(jwk)) {
      throw Refusal.mismatch('dpop_malformed', 'the type of jwk', typeof jwk, 'a JSON object')
    }
    const json = JSON.stringify(jwk)
    const cached = keysByJson.get(json)
    cache[cached ? 'hits' : 'misses']++
    if (cached) return cached
    const key = await importJwk(jwk)
    if (!key) {
      // Only the members' names are shown, because a faulty client may have sent its private key.
      const found = { kty: jwk.kty, crv: jwk.crv, members: Object.keys(jwk) }
      throw Refusal.mismatch('dpop_malformed', 'jwk', found, 'a public signing key')
    }
    const client = { key, thumbprint: await calculateThumbprint(jwk) }
    keysByJson.set(json, client)
    return client
  }

  return { verify, cache }
}

/** Parses the `DPoP` header, and checks that it is a well-formed proof that has not expired. */
function parseProof(text: string | undefined): { proof: Jwt; jti: string; iat: number } {
  if (text === undefined) throw new Refusal('dpop_malformed', 'there is no DPoP header')
  if (text.length > MAX_PROOF_LENGTH) {
    const wanted = `at most ${MAX_PROOF_LENGTH} characters`
    throw Refusal.mismatch('dpop_malformed', "the proof's length", text.length, wanted)
  }
  try {
    // Two DPoP headers arrive joined by a comma, so they fail to parse, as RFC 9449 requires.
    const proof = new Jwt(text)
    const iat = readTimeClaim(proof, 'iat')
    // The client's clock may be slow, so `exp` is compared with the proof's own `iat` if earlier.
    checkExpiry(proof, Math.min(getNowSeconds(), iat ?? 0))
    if (iat === undefined) throw Refusal.mismatch('bad_claim', 'iat', iat, 'a number')
    const jti = requireStringClaim(proof, 'jti')
    checkHeader(proof, TYPES)
    const { alg } = proof.header
    if (!ALGORITHMS.has(alg as string)) {
      throw Refusal.mismatch('bad_algorithm', 'alg', alg, 'asymmetric, such as ES256')
    }
    return { proof, jti, iat }
  } catch (error) {
    if (!(error instanceof Refusal)) throw error
    // The checks above are shared with tokens, and a proof has reason codes of its own.
    const reason = error.reason === 'expired' ? 'dpop_stale' : 'dpop_malformed'
    throw Object.assign(new Refusal(reason, error.detail), { found: error.found })
  }
}

/** Throws a `Refusal` unless the proof's `htm` and `htu` name the request that it came with. */
function checkRequest(proof: Jwt, { verb, path }: Attempt, publicUrl: string | undefined): void {
  const { htm, htu } = proof.claims
  if (htm !== verb) throw Refusal.mismatch('dpop_wrong_request', 'htm', htm, verb)
  const urls = publicUrl ? listCalledUrls(publicUrl, path) : []
  if (urls.some((url) => isSameResource(htu, url))) return
  const wanted = urls.join(' or ') || 'under publicUrl, which is not set'
  throw Refusal.mismatch('dpop_wrong_request', 'htu', htu, wanted)
}

/**
 * Lists the URLs that a client may have called to reach `path`. If `publicUrl` has a path of its
 * own, the proxy in front of this service may either have removed that prefix or have kept it.
 */
function listCalledUrls(publicUrl: string, path: string): string[] {
  const prefixStart = publicUrl.indexOf('/', 'https://'.length)
  if (prefixStart < 0) return [publicUrl + path]
  const origin = publicUrl.slice(0, prefixStart)
  const prefix = publicUrl.slice(prefixStart).replace(/\/$/, '')
  const urls = [origin + prefix + path]
  const mayHaveKeptPrefix = path === prefix || path.startsWith(`${prefix}/`)
  if (mayHaveKeptPrefix) urls.push(origin + path)
  // A proxy that removes the prefix sends a call to the prefix itself on as "/".
  if (path === '/') urls.push(origin + prefix)
  return urls
}

/** Throws a `Refusal` unless the proof's `iat` is within three minutes of now. */
function checkAge(iat: number): void {
  const now = getNowSeconds()
  const [earliest, latest] = [now - MAX_SKEW_SECONDS, now + MAX_SKEW_SECONDS]
  if (iat > latest) throw createTimeRefusal('dpop_stale', 'iat', iat, 'before', latest)
  if (iat < earliest) throw createTimeRefusal('dpop_stale', 'iat', iat, 'after', earliest)
}

/** Whether `htu` is the expected URL, once its query and fragment are cut and both are normalised. */
function isSameResource(htu: unknown, expected: string): boolean {
  if (htu === expected) return true
  if (typeof htu !== 'string' || !URL.canParse(htu)) return false
  const url = new URL(htu)
  url.search = ''
  url.hash = ''
  return normalizeEscapes(url.href) === normalizeEscapes(expected)
}

/** Decodes each percent-escape that is not needed, and upper-cases the rest (RFC 3986 §6.2.2). */
function normalizeEscapes(url: string): string {
  return url.replace(/%[\da-f]{2}/gi, (triplet) => {
    const char = String.fromCharCode(Number.parseInt(triplet.slice(1), 16))
    return /[\w.~-]/.test(char) ? char : triplet.toUpperCase()
  })
}
