// RFC 9449: proofs that a token's sender holds the key that it is bound to.
import { createHmac, hash } from 'node:crypto'
import { boundedMap } from '../../lib/cache/bounded-map.js'
import { isObject, type JsonObject } from '../../lib/json.js'
import { ALGORITHMS, importJwk, type PublicKey } from '../identity/keys.js'
import { Refusal, usesDpopScheme } from '../refusal.js'
import type { Attempt, SingleUse } from '../types.js'
import { checkExpiry, LEEWAY, nowSeconds, optionalTime, timeMismatch, typeOf } from './claims.js'
import { Jwt } from './jwt.js'

const MAX_PROOF_LENGTH = 4096
const MAX_SKEW = LEEWAY.fastClock
const NONCE_PERIOD_MS = 120_000

/** RFC 7638 §3.2: the members of each type of key that its thumbprint covers, in their order. */
const THUMBPRINT_MEMBERS: Record<string, string[]> = {
  EC: ['crv', 'kty', 'x', 'y'],
  OKP: ['crv', 'kty', 'x'],
  RSA: ['e', 'kty', 'n'],
}

/** Checks that the sender holds the key whose thumbprint the token names. */
export type ProofVerifier = (
  token: Jwt,
  thumbprint: string,
  attempt: Attempt,
) => SingleUse | undefined

/** §9. A nonce is an HMAC of the time, so replicas agree and nothing is kept per client. */
export class Nonces {
  secret: string
  #cached = { period: Number.NaN, secret: '', nonces: [''] }

  constructor(secret: string) {
    this.secret = secret
  }

  current(): string {
    return this.#valid()[1] as string
  }

  accepts(nonce: unknown): boolean {
    return typeof nonce === 'string' && this.#valid().includes(nonce)
  }

  /** The next period's counts too: another replica's clock may be ahead. */
  #valid(): string[] {
    const { secret } = this
    const period = Math.floor(Date.now() / NONCE_PERIOD_MS)
    if (period !== this.#cached.period || secret !== this.#cached.secret) {
      const nonce = (n: number) =>
        createHmac('sha256', secret).update(String(n)).digest('base64url').slice(0, 22)
      this.#cached = { period, secret, nonces: [period - 1, period, period + 1].map(nonce) }
    }
    return this.#cached.nonces
  }
}

/** §4.3. The numbers in the comments are that section's. */
export function proofVerifier(publicUrl: string | undefined, nonces: Nonces) {
  // Keyed by the JWK's own text: a key is imported and hashed once.
  const signers = boundedMap<string, { key: PublicKey; thumbprint: string }>(10_000)
  const cache = {
    name: 'dpop_key',
    hits: 0,
    misses: 0,
    get size() {
      return signers.size
    },
  }

  function verify(token: Jwt, thumbprint: string, attempt: Attempt): SingleUse {
    // §7.2: a bound token is never a bearer token.
    if (!usesDpopScheme(attempt.authorization)) throw new Refusal('dpop_required')
    const { proof, jti, iat } = parseProof(attempt.proof)
    const { htm, htu, ath, nonce } = proof.claims

    // 8, 9
    if (htm !== attempt.verb) throw Refusal.mismatch('dpop_wrong_request', 'htm', htm, attempt.verb)
    const url = publicUrl && publicUrl + attempt.path
    if (!url || !isSameResource(htu, url)) {
      const wanted = url ?? 'under publicUrl, which is not set'
      throw Refusal.mismatch('dpop_wrong_request', 'htu', htu, wanted)
    }
    // 11
    const now = nowSeconds()
    if (iat > now + MAX_SKEW) throw timeMismatch('dpop_stale', 'iat', iat, 'before', now + MAX_SKEW)
    if (iat < now - MAX_SKEW) throw timeMismatch('dpop_stale', 'iat', iat, 'after', now - MAX_SKEW)
    // 12
    if (ath !== token.digest) throw new Refusal('dpop_wrong_token')
    const signer = signerOf(proof)
    if (signer.thumbprint !== thumbprint) throw new Refusal('dpop_wrong_key')
    // 6
    if (!proof.isSignedBy(signer.key)) throw new Refusal('dpop_bad_signature')
    // 10, last, so that the challenge goes only to a client whose retry can succeed.
    if (!nonces.accepts(nonce)) throw new Refusal('dpop_nonce')
    attempt.onStep?.('DPoP proof')

    // §11.1
    return { what: 'proof', id: `${thumbprint} ${jti}`, validUntil: iat + MAX_SKEW }
  }

  function signerOf({ header: { jwk } }: Jwt): { key: PublicKey; thumbprint: string } {
    if (!isObject(jwk)) throw malformed('jwk must be an object')
    const text = JSON.stringify(jwk)
    let signer = signers.get(text)
    cache[signer ? 'hits' : 'misses']++
    if (signer) return signer
    // 7
    const key = importJwk(jwk)
    if (!key) throw malformed('jwk must be a public signing key')
    signer = { key, thumbprint: thumbprintOf(jwk) }
    signers.set(text, signer)
    return signer
  }

  return { verify, cache }
}

function thumbprintOf(jwk: JsonObject): string {
  return hash('sha256', JSON.stringify(jwk, THUMBPRINT_MEMBERS[jwk.kty as string]), 'base64url')
}

function malformed(detail: string | undefined): Refusal {
  return new Refusal('dpop_malformed', detail)
}

function parseProof(text: string | undefined): { proof: Jwt; jti: string; iat: number } {
  if (text === undefined) throw malformed('there is no DPoP header')
  if (text.length > MAX_PROOF_LENGTH) throw malformed('the proof is too large')
  let proof: Jwt
  let iat: number | undefined
  try {
    // 1, 2: repeated headers arrive joined by a comma, which no JWT has.
    proof = new Jwt(text)
    iat = optionalTime(proof, 'iat')
    // By the signer's own clock, which may be slow. `iat` has a limit of its own.
    checkExpiry(proof, Math.min(nowSeconds(), iat ?? 0))
  } catch (error) {
    if (!(error instanceof Refusal)) throw error
    throw error.reason === 'expired' ? new Refusal('dpop_stale') : malformed(error.detail)
  }
  // 3, 4, 5
  const { jti } = proof.claims
  const { alg, crit } = proof.header
  if (typeof jti !== 'string' || !jti || iat === undefined) throw malformed('jti or iat is missing')
  if (typeOf(proof) !== 'dpop+jwt' || crit !== undefined) throw malformed('typ or crit is wrong')
  if (!ALGORITHMS.has(alg as string)) throw malformed('alg must be asymmetric')
  return { proof, jti, iat }
}

/** Ignores query and fragment, and normalises as RFC 3986 §6.2.2 and §6.2.3 do. */
function isSameResource(htu: unknown, expected: string): boolean {
  if (htu === expected) return true
  if (typeof htu !== 'string' || !URL.canParse(htu)) return false
  const url = new URL(htu)
  url.search = ''
  url.hash = ''
  return decodeUnreserved(url.href) === decodeUnreserved(expected)
}

function decodeUnreserved(url: string): string {
  return url.replace(/%[\da-f]{2}/gi, (triplet) => {
    const char = String.fromCharCode(Number.parseInt(triplet.slice(1), 16))
    return /[\w.~-]/.test(char) ? char : triplet.toUpperCase()
  })
}
