import { hash } from 'node:crypto'
import { isDid } from '@atproto/did'
import { type JsonObject, parseJsonObject } from '../../lib/json.js'
import { parseIssuer } from '../identity/issuer-url.js'
import type { PublicKey } from '../identity/keys.js'
import { Refusal } from '../refusal.js'

const MAX_TOKEN_LENGTH = 8192
/** The service that a labeler may put after its DID in `iss`. */
export const LABELER = '#atproto_labeler'
const COMPACT_JWS = /^[\w-]+\.[\w-]+\.[\w-]*$/

/** A parsed JWT. Parsing proves nothing: every header and claim is a stranger's word. */
export class Jwt {
  readonly header: Readonly<JsonObject>
  readonly claims: JsonObject
  readonly #compact: string
  readonly #signatureStart: number
  #signedBy: PublicKey | undefined
  #issuerUrl: string | undefined
  #subject: string | undefined
  #digest: string | undefined

  constructor(compact: string | Jwt) {
    if (compact instanceof Jwt) {
      this.#compact = compact.#compact
      this.#signatureStart = compact.#signatureStart
      this.header = structuredClone(compact.header)
      this.claims = structuredClone(compact.claims)
      return
    }
    if (compact.length > MAX_TOKEN_LENGTH) throw new Refusal('token_too_large')
    if (!COMPACT_JWS.test(compact)) throw new Refusal('malformed_token')
    const claimsStart = compact.indexOf('.') + 1
    this.#signatureStart = compact.indexOf('.', claimsStart) + 1
    this.#compact = compact
    this.header = decodeHeader(compact.slice(0, claimsStart - 1))
    this.claims = decodePart('payload', compact.slice(claimsStart, this.#signatureStart - 1))
  }

  /** Returns a copy that shares no object with this token, so that an app may change it freely. */
  clone(): Jwt {
    return new Jwt(this)
  }

  /** The secret itself. A getter, so that logging a Jwt by accident does not show it. */
  get compact(): string {
    return this.#compact
  }

  get isUnsigned(): boolean {
    return this.#signatureStart === this.#compact.length
  }

  /** `iss` in its one spelling, if it is a URL. */
  get issuerUrl(): string | undefined {
    this.#issuerUrl ??= parseIssuer(this.claims.iss)
    return this.#issuerUrl
  }

  /** Whom the token says it speaks for, if that is a DID: `sub`, or else `iss`. */
  get subject(): string | undefined {
    if (this.#subject === undefined) {
      const { iss, sub = iss } = this.claims
      const did = sub === iss ? withoutLabeler(iss) : sub
      this.#subject = isDid(did) ? did : undefined
    }
    return this.#subject
  }

  /** The SHA-256 of the whole token, in the form of DPoP's `ath`. */
  get digest(): string {
    this.#digest ??= hash('sha256', this.#compact, 'base64url')
    return this.#digest
  }

  /** Names the token by its signed part, since anyone can respell an ECDSA signature. */
  get id(): string {
    return hash('sha256', this.#signedPart, 'hex').slice(0, 32)
  }

  /** Remembers the key object that passed. A refetched key is a new object, and is checked anew. */
  isSignedBy(key: PublicKey): boolean {
    if (this.#signedBy === key) return true
    const { alg } = this.header
    const text = this.#compact.slice(this.#signatureStart)
    const signature = Buffer.from(text, 'base64url')
    // The decoder ignores spare bits, which would give one signature several spellings.
    if (typeof alg !== 'string' || signature.toString('base64url') !== text) return false
    if (!key.verify(alg, this.#signedPart, signature)) return false
    this.#signedBy = key
    return true
  }

  get #signedPart(): string {
    return this.#compact.slice(0, this.#signatureStart - 1)
  }
}

let lastHeader: { text: string; value: JsonObject } | undefined

/** Nearly every service token has the same header. A copy is kept, since a slice holds its token. */
function decodeHeader(text: string): JsonObject {
  if (lastHeader?.text !== text) {
    lastHeader = { text: Buffer.from(text).toString(), value: decodePart('header', text) }
  }
  return lastHeader.value
}

function decodePart(name: string, part: string): JsonObject {
  try {
    return parseJsonObject(Buffer.from(part, 'base64url'))
  } catch (error) {
    throw new Refusal('malformed_token', `the ${name} ${(error as Error).message}`)
  }
}

export function withoutLabeler<Issuer>(iss: Issuer): Issuer | string {
  return typeof iss === 'string' && iss.endsWith(LABELER) ? iss.slice(0, -LABELER.length) : iss
}
