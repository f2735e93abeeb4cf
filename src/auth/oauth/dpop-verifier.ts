import { calculateJwkThumbprint } from 'jose/jwk/thumbprint'
import { isObject } from '../../encoding/json.js'
import { importJwk } from '../../identity/jwk.js'
import { ALGORITHMS, type PublicKey } from '../../identity/keys.js'
import { boundedMap, type Cache } from '../../net/bounded-map.js'
import { Refusal } from '../refusal.js'
import {
  checkExpiry,
  LEEWAY,
  nowSeconds,
  optionalTime,
  timeMismatch,
  typeOf,
} from '../token/claims.js'
import { Jwt } from '../token/jwt.js'
import type { Attempt, SingleUse } from '../types.js'
import type { DpopNonces } from './dpop-nonces.js'

const MAX_PROOF_LENGTH = 4096
const MAX_SKEW = LEEWAY.fastClock

export interface ProofVerifier {
  /** Checks that the sender holds the key whose thumbprint the token names. */
  verify(token: Jwt, thumbprint: string, attempt: Attempt): Promise<SingleUse | undefined>
}

export function usesDpopScheme(authorization: string | undefined): boolean {
  return authorization !== undefined && /^dpop /i.test(authorization)
}

/** RFC 9449 §4.3. The numbers in the comments are that section's. */
export class DpopVerifier implements ProofVerifier, Cache {
  readonly name = 'dpop_key'
  hits = 0
  misses = 0
  readonly #publicUrl: string | undefined
  readonly #nonces: DpopNonces
  // Keyed by the JWK's own text: a key is imported and hashed once.
  readonly #keys = boundedMap<string, { key: PublicKey; thumbprint: string }>(10_000)

  constructor(publicUrl: string | undefined, nonces: DpopNonces) {
    this.#publicUrl = publicUrl
    this.#nonces = nonces
  }

  get size(): number {
    return this.#keys.size
  }

  async verify(token: Jwt, thumbprint: string, attempt: Attempt): Promise<SingleUse> {
    // §7.2: a bound token is never a bearer token.
    if (!usesDpopScheme(attempt.authorization)) throw new Refusal('dpop_required')
    const { proof, jti, iat } = parseProof(attempt.proof)
    const { htm, htu, ath, nonce } = proof.claims

    // 8, 9
    if (htm !== attempt.verb) throw Refusal.mismatch('dpop_wrong_request', 'htm', htm, attempt.verb)
    const url = this.#publicUrl && this.#publicUrl + attempt.path
    if (!url || !isSameResource(htu, url)) {
      throw Refusal.mismatch(
        'dpop_wrong_request',
        'htu',
        htu,
        url ?? 'under publicUrl, which is not set',
      )
    }
    // 11
    const now = nowSeconds()
    if (iat > now + MAX_SKEW) throw timeMismatch('dpop_stale', 'iat', iat, 'before', now + MAX_SKEW)
    if (iat < now - MAX_SKEW) throw timeMismatch('dpop_stale', 'iat', iat, 'after', now - MAX_SKEW)
    // 12
    if (ath !== token.digest) throw new Refusal('dpop_wrong_token')
    const signer = await this.#signerOf(proof)
    if (signer.thumbprint !== thumbprint) throw new Refusal('dpop_wrong_key')
    // 6
    if (!proof.isSignedBy(signer.key)) throw new Refusal('dpop_bad_signature')
    // 10, last, so that the challenge goes only to a client whose retry can succeed.
    if (!this.#nonces.accepts(nonce)) throw new Refusal('dpop_nonce')
    attempt.onStep?.('DPoP proof')

    // §11.1
    return { what: 'proof', id: `${thumbprint} ${jti}`, validUntil: iat + MAX_SKEW }
  }

  async #signerOf({ header: { jwk } }: Jwt): Promise<{ key: PublicKey; thumbprint: string }> {
    if (!isObject(jwk)) throw malformed('jwk must be an object')
    const text = JSON.stringify(jwk)
    let signer = this.#keys.get(text)
    if (signer) {
      this.hits++
      return signer
    }
    this.misses++
    // 7
    const key = importJwk(jwk)
    const thumbprint = key && (await calculateJwkThumbprint(jwk).catch(() => undefined))
    if (!key || !thumbprint) throw malformed('jwk must be a public signing key')
    signer = { key, thumbprint }
    this.#keys.set(text, signer)
    return signer
  }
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
