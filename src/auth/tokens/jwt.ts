// The JWT parser. Every kind of token, and every DPoP proof, is read by it.
import { hash } from 'node:crypto'
import { isDid } from '@atproto/did'
import { copyJson, JsonError, type JsonObject, parseJsonObject } from '../../lib/json.js'
import { normalizeIssuerUrl } from '../identity/issuer-url.js'
import type { PublicKey } from '../identity/keys.js'
import { Refusal } from '../refusal.js'

const MAX_TOKEN_LENGTH = 8192
/** The fragment that an atproto labeler may append to its DID in a token's `iss` claim. */
export const LABELER_FRAGMENT = '#atproto_labeler'
const COMPACT_JWS = /^[\w-]+\.[\w-]+\.[\w-]*$/

/** A parsed JWT. Parsing verifies nothing, so its header and claims are untrusted until checked. */
export class Jwt {
  readonly header: Readonly<JsonObject>
  readonly claims: JsonObject
  readonly #compact: string
  readonly #signatureStart: number
  #signedBy: PublicKey | undefined
  #issuerUrl: string | undefined
  #subject: string | undefined
  #digest: string | undefined

  /**
   * Parses a token's text, or copies a parsed token. Throws a `Refusal` if the text is malformed.
   */
  constructor(source: string | Jwt) {
    if (source instanceof Jwt) {
      this.#compact = source.#compact
      this.#signatureStart = source.#signatureStart
      this.header = copyJson(source.header)
      this.claims = copyJson(source.claims)
      return
    }
    checkJwtLengthAndFormat(source)
    const claimsStart = source.indexOf('.') + 1
    this.#signatureStart = source.indexOf('.', claimsStart) + 1
    this.#compact = source
    this.header = decodeJwtPart('header', source.slice(0, claimsStart - 1))
    this.claims = decodeJwtPart('payload', source.slice(claimsStart, this.#signatureStart - 1))
  }

  /**
   * Returns a deep copy of this JWT, so that an app can change the copy's header and claims without
   * affecting the original.
   */
  clone(): Jwt {
    return new Jwt(this)
  }

  /**
   * The JWT as it was sent, which is a secret. It is exposed through a getter, so that logging a
   * `Jwt` object does not print it.
   */
  get compact(): string {
    return this.#compact
  }

  /** Whether the token's signature part is empty. */
  get isUnsigned(): boolean {
    return this.#signatureStart === this.#compact.length
  }

  /** The `iss` claim as a normalised URL, or undefined if the claim is not a valid issuer URL. */
  get issuerUrl(): string | undefined {
    this.#issuerUrl ??= normalizeIssuerUrl(this.claims.iss)
    return this.#issuerUrl
  }

  /**
   * The DID of the account that the token claims to represent. It comes from `sub`, or from `iss`
   * if there is no `sub`. It is undefined if that claim is not a valid DID.
   */
  get subject(): string | undefined {
    if (this.#subject === undefined) {
      const { iss, sub = iss } = this.claims
      const did = sub === iss ? removeLabelerFragment(iss) : sub
      this.#subject = isDid(did) ? did : undefined
    }
    return this.#subject
  }

  /** The base64url SHA-256 of the whole token, which a DPoP proof carries as `ath`. */
  get digest(): string {
    this.#digest ??= hash('sha256', this.#compact, 'base64url')
    return this.#digest
  }

  /**
   * A hash of the header and payload, which identifies the token. The signature is not hashed,
   * because anyone can turn an ECDSA signature into a second valid one, which would give the same
   * token a second id.
   */
  get id(): string {
    return hash('sha256', this.#signedPart, 'hex').slice(0, 32)
  }

  /**
   * The signature's bytes, or undefined if the signature is not in canonical base64url. Decoders
   * ignore the unused bits of the last character, so without this check several different strings
   * would pass as the same token.
   */
  get signature(): Uint8Array | undefined {
    const text = this.#compact.slice(this.#signatureStart)
    const bytes = Buffer.from(text, 'base64url')
    return bytes.toString('base64url') === text ? bytes : undefined
  }

  /**
   * Whether `key` verifies this token's signature. The last key that succeeded is remembered, so a
   * repeated call with the same key object does no cryptography.
   */
  isSignedBy(key: PublicKey): boolean {
    if (this.#signedBy === key) return true
    const { alg } = this.header
    const { signature } = this
    if (typeof alg !== 'string' || !signature) return false
    if (!key.verify(alg, this.#signedPart, signature)) return false
    this.#signedBy = key
    return true
  }

  get #signedPart(): string {
    return this.#compact.slice(0, this.#signatureStart - 1)
  }
}

/** Throws unless the text is within the size limit, and is three base64url parts joined by dots. */
function checkJwtLengthAndFormat(text: string): void {
  if (text.length > MAX_TOKEN_LENGTH) {
    const detail = `it must have up to ${MAX_TOKEN_LENGTH} characters, and has ${text.length}`
    throw new Refusal('token_too_large', detail)
  }
  if (COMPACT_JWS.test(text)) return
  const { length } = text.split('.')
  const found = length === 3 ? 'a part that is empty or not base64url' : length
  const detail = `it must have 3 base64url parts joined by dots, and has ${found}`
  throw new Refusal('malformed_token', detail)
}

function decodeJwtPart(name: 'header' | 'payload', part: string): JsonObject {
  try {
    return parseJsonObject(Buffer.from(part, 'base64url'))
  } catch (error) {
    if (!(error instanceof JsonError)) throw error
    throw new Refusal('malformed_token', `the ${name} ${error.message}`)
  }
}

/**
 * Removes the suffix `#atproto_labeler` from a token's `iss` claim. A value that lacks the suffix
 * is returned unchanged.
 */
export function removeLabelerFragment<Issuer>(iss: Issuer): Issuer | string {
  const hasFragment = typeof iss === 'string' && iss.endsWith(LABELER_FRAGMENT)
  return hasFragment ? iss.slice(0, -LABELER_FRAGMENT.length) : iss
}
