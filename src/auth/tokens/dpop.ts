// DPoP (RFC 9449): a proof that a token's sender holds the key that the token is bound to.
import { createHmac } from 'node:crypto'
import { createBoundedMap } from '../../lib/cache/bounded-map.js'
import { isObject } from '../../lib/json.js'
import { ALGORITHMS } from '../identity/keys.js'
import { Refusal, usesDpopScheme } from '../refusal.js'
import type { Attempt, SingleUse } from '../types.js'
import {
  checkTypAndCritHeaders,
  createTimeOutOfRangeRefusal,
  getNowSeconds,
  LEEWAY,
  readExpClaimOrThrowIfExpired,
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

/**
 * A function that checks a request's DPoP proof. It throws unless the proof was made for this
 * request and access token, and was signed by the key that has this thumbprint.
 */
export type ProofVerifier = (
  token: Jwt,
  thumbprint: string,
  attempt: Attempt,
) => SingleUse | undefined | Promise<SingleUse | undefined>

/**
 * Issues and checks the nonces that a DPoP proof must carry (RFC 9449 §9). A nonce is an HMAC of
 * the number of the current two-minute period. Replicas that have the same secret therefore compute
 * the same nonce, and no nonce has to be stored.
 */
export class Nonces {
  secret: string
  #cached = { period: Number.NaN, secret: '', nonces: [''] }

  constructor(secret: string) {
    this.secret = secret
  }

  /** Returns the DPoP nonce to send to clients now. The nonce changes every two minutes. */
  getCurrentNonce(): string {
    return this.#getValidNonces()[1] as string
  }

  /** Whether a DPoP proof's `nonce` claim is one of the nonces that this service accepts now. */
  isValidNonce(nonce: unknown): boolean {
    return typeof nonce === 'string' && this.#getValidNonces().includes(nonce)
  }

  /**
   * Returns the DPoP nonces of the previous, the current and the next time period. The next
   * period's nonce is included because a replica whose clock is ahead may already be sending it.
   */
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
  // A client signs all of its proofs with the same key. The imported key and its thumbprint are
  // therefore cached, under the JSON text of the JWK.
  const keysByJson = createBoundedMap<string, ClientKey>(MAX_CLIENT_KEYS)
  const cache = {
    name: 'dpop_key',
    hits: 0,
    misses: 0,
    get size() {
      return keysByJson.size
    },
  }

  async function verifyDpopProof(
    token: Jwt,
    thumbprint: string,
    attempt: Attempt,
  ): Promise<SingleUse> {
    // RFC 9449 §7.2: a token that is bound to a key must never pass as a bearer token.
    if (!usesDpopScheme(attempt.authorization)) {
      const detail = 'a token with cnf.jkt must be sent with the DPoP scheme, and came as Bearer'
      throw new Refusal('dpop_required', detail)
    }
    const { proof, jti, iat } = parseAndValidateDpopHeader(attempt.proof)
    checkProofMatchesRequest(proof, attempt, publicUrl)
    checkProofAge(iat)

    const { ath, nonce } = proof.claims
    if (ath !== token.digest) {
      // The proof's `ath` claim should be the hash of the access token. The error message shows
      // neither the claim nor the correct hash, because that hash would identify the token in logs.
      const found = ath === undefined ? 'is missing' : 'is another value'
      const detail = `ath must be the base64url SHA-256 of the access token, and ${found}`
      throw new Refusal('dpop_wrong_token', detail)
    }
    const client = await getCachedOrImportProofKey(proof)
    if (client.thumbprint !== thumbprint) {
      const name = "the thumbprint of the proof's jwk"
      const wanted = `the token's cnf.jkt, ${JSON.stringify(thumbprint.slice(0, 64))}`
      throw Refusal.createForUnexpectedValue('dpop_wrong_key', name, client.thumbprint, wanted)
    }
    if (!(await client.key.hasSigned(proof))) {
      const detail = "the key in the proof's jwk header must verify its signature, and does not"
      throw new Refusal('dpop_bad_signature', detail)
    }
    // A refusal for a bad nonce tells the client to retry with a new nonce. The nonce is checked
    // last, so that the client is not told to retry a proof that has another fault too.
    if (!nonces.isValidNonce(nonce)) {
      throw Refusal.createForUnexpectedValue(
        'dpop_nonce',
        'nonce',
        nonce,
        'a recent DPoP-Nonce of this service',
      )
    }
    attempt.onStep?.('DPoP proof')

    // RFC 9449 §11.1: a proof must not be replayed. The caller records the `id` that is returned
    // here, and refuses a later proof that has the same `id`.
    return { what: 'proof', id: `${thumbprint} ${jti}`, validUntil: iat + MAX_SKEW_SECONDS }
  }

  async function getCachedOrImportProofKey({ header: { jwk } }: Jwt): Promise<ClientKey> {
    if (!isObject(jwk)) {
      throw Refusal.createForUnexpectedValue(
        'dpop_malformed',
        'the type of jwk',
        typeof jwk,
        'a JSON object',
      )
    }
    const json = JSON.stringify(jwk)
    const cached = keysByJson.get(json)
    cache[cached ? 'hits' : 'misses']++
    if (cached) return cached
    const key = await importJwk(jwk)
    if (!key) {
      // The message lists the names of the JWK's members and not the key's bytes, because a faulty
      // client may have sent its private key.
      const found = { kty: jwk.kty, crv: jwk.crv, members: Object.keys(jwk) }
      throw Refusal.createForUnexpectedValue('dpop_malformed', 'jwk', found, 'a public signing key')
    }
    const client = { key, thumbprint: await calculateThumbprint(jwk) }
    keysByJson.set(json, client)
    return client
  }

  return { verify: verifyDpopProof, cache }
}

/** Parses the `DPoP` header, and checks that it is a well-formed proof that has not expired. */
function parseAndValidateDpopHeader(text: string | undefined): {
  proof: Jwt
  jti: string
  iat: number
} {
  if (text === undefined) throw new Refusal('dpop_malformed', 'there is no DPoP header')
  if (text.length > MAX_PROOF_LENGTH) {
    const wanted = `at most ${MAX_PROOF_LENGTH} characters`
    throw Refusal.createForUnexpectedValue(
      'dpop_malformed',
      "the proof's length",
      text.length,
      wanted,
    )
  }
  try {
    // Two DPoP headers arrive joined by a comma, so they fail to parse, as RFC 9449 requires.
    const proof = new Jwt(text)
    const iat = readTimeClaim(proof, 'iat')
    // A client with a slow clock may write an `exp` that has already passed on our clock. So `exp`
    // is compared with the earlier of two times: now, and the proof's own `iat`.
    readExpClaimOrThrowIfExpired(proof, Math.min(getNowSeconds(), iat ?? 0))
    if (iat === undefined)
      throw Refusal.createForUnexpectedValue('bad_claim', 'iat', iat, 'a number')
    const jti = requireStringClaim(proof, 'jti')
    checkTypAndCritHeaders(proof, TYPES)
    const { alg } = proof.header
    if (!ALGORITHMS.has(alg as string)) {
      throw Refusal.createForUnexpectedValue(
        'bad_algorithm',
        'alg',
        alg,
        'asymmetric, such as ES256',
      )
    }
    return { proof, jti, iat }
  } catch (error) {
    if (!(error instanceof Refusal)) throw error
    // The checks above are also used for access tokens, so their errors have reason codes that
    // describe an access token. Each code is replaced here with one that describes a DPoP proof.
    const reason = error.reason === 'expired' ? 'dpop_stale' : 'dpop_malformed'
    throw Object.assign(new Refusal(reason, error.detail), { found: error.found })
  }
}

/** Throws a `Refusal` unless the proof's `htm` and `htu` name the request that it came with. */
function checkProofMatchesRequest(
  proof: Jwt,
  { verb, path }: Attempt,
  publicUrl: string | undefined,
): void {
  const { htm, htu } = proof.claims
  if (htm !== verb) throw Refusal.createForUnexpectedValue('dpop_wrong_request', 'htm', htm, verb)
  const urls = publicUrl ? listPossiblePublicUrls(publicUrl, path) : []
  if (urls.some((url) => isSameUrlIgnoringQuery(htu, url))) return
  const wanted = urls.join(' or ') || 'under publicUrl, which is not set'
  throw Refusal.createForUnexpectedValue('dpop_wrong_request', 'htu', htu, wanted)
}

/**
 * Lists the public URLs that a client may have called, given the path at which its request reached
 * this server. There can be several if `publicUrl` ends in a path prefix, such as `/api`, because
 * the reverse proxy may either remove that prefix or keep it.
 */
function listPossiblePublicUrls(publicUrl: string, path: string): string[] {
  const prefixStart = publicUrl.indexOf('/', 'https://'.length)
  if (prefixStart < 0) return [publicUrl + path]
  const origin = publicUrl.slice(0, prefixStart)
  const prefix = publicUrl.slice(prefixStart).replace(/\/$/, '')
  const urls = [origin + prefix + path]
  const mayHaveKeptPrefix = path === prefix || path.startsWith(`${prefix}/`)
  if (mayHaveKeptPrefix) urls.push(origin + path)
  // If the prefix is `/api` and the proxy removes it, a call to exactly `/api` arrives as `/`.
  if (path === '/') urls.push(origin + prefix)
  return urls
}

/** Throws a `Refusal` unless the proof's `iat` is within three minutes of now. */
function checkProofAge(iat: number): void {
  const now = getNowSeconds()
  const [earliest, latest] = [now - MAX_SKEW_SECONDS, now + MAX_SKEW_SECONDS]
  if (iat > latest) throw createTimeOutOfRangeRefusal('dpop_stale', 'iat', iat, 'before', latest)
  if (iat < earliest) throw createTimeOutOfRangeRefusal('dpop_stale', 'iat', iat, 'after', earliest)
}

/**
 * Whether a DPoP proof's `htu` claim is the expected URL. The claim's query and fragment are
 * ignored, and so are differences in percent-encoding.
 */
function isSameUrlIgnoringQuery(htu: unknown, expected: string): boolean {
  if (htu === expected) return true
  if (typeof htu !== 'string' || !URL.canParse(htu)) return false
  const url = new URL(htu)
  url.search = ''
  url.hash = ''
  return normalizePercentEscapes(url.href) === normalizePercentEscapes(expected)
}

/**
 * Normalises a URL's percent-escapes (RFC 3986 §6.2.2). An escaped letter, digit, `-`, `.`, `_` or
 * `~` is decoded, and every other escape is written in upper case.
 */
function normalizePercentEscapes(url: string): string {
  return url.replace(/%[\da-f]{2}/gi, (triplet) => {
    const char = String.fromCharCode(Number.parseInt(triplet.slice(1), 16))
    return /[\w.~-]/.test(char) ? char : triplet.toUpperCase()
  })
}
