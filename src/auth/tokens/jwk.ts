// Public keys in JWK form, which verify OAuth access tokens and DPoP proofs. The jose library
// imports the keys and verifies the signatures, except on the secp256k1 curve, which jose lacks.
import type { JWK } from 'jose'
import { JWSInvalid, JWSSignatureVerificationFailed } from 'jose/errors'
import { calculateJwkThumbprint } from 'jose/jwk/thumbprint'
import { compactVerify } from 'jose/jws/compact/verify'
import { importJWK } from 'jose/key/import'
import type { JsonObject } from '../../lib/json.js'
import {
  ALGORITHMS,
  InvalidPointError,
  importPublicKeyFromPoint,
  type KeyType,
} from '../identity/keys.js'
import type { Jwt } from './jwt.js'

const PRIVATE_MEMBERS = ['d', 'p', 'q', 'dp', 'dq', 'qi', 'oth', 'k']
const COORDINATE_BYTES = new Map<unknown, number>([
  ['secp256k1', 32],
  ['P-256', 32],
  ['P-384', 48],
  ['P-521', 66],
])
const RSA_BITS = { min: 2048, max: 8192 }
/**
 * The accepted range of an RSA key's public exponent. An exponent of 1 would make forgery trivial,
 * and a huge exponent would make each verification slow.
 */
const RSA_EXPONENT = { min: 3n, max: 2n ** 32n }

/** A public key that was imported from a JWK, and can verify the signatures of JWTs. */
export interface JwkKey {
  readonly type: KeyType
  /** Whether this key made the token's signature, with an algorithm that fits the key. */
  hasSigned(token: Jwt): boolean | Promise<boolean>
}

/**
 * Imports a JWK. Returns undefined unless it is a public signing key of a supported type and size.
 */
export async function importJwk(jwk: JsonObject): Promise<JwkKey | undefined> {
  const material = isPublicSigningKey(jwk) ? extractKeyMaterial(jwk) : undefined
  if (!material) return undefined
  const type = (material.crv ?? material.kty) as KeyType
  try {
    return type === 'secp256k1'
      ? importSecp256k1Jwk(material)
      : await importJwkWithJose(type, material)
  } catch (error) {
    // WebCrypto reports an invalid key as a DataError. Node 20 gives an ERR_CRYPTO code instead.
    const { name, code } = error as NodeJS.ErrnoException
    const isInvalid = name === 'DataError' || String(code).startsWith('ERR_CRYPTO_')
    if (isInvalid || error instanceof InvalidPointError) return undefined
    throw error
  }
}

/** Returns the RFC 7638 SHA-256 thumbprint of a JWK that `importJwk` has accepted. */
export function calculateThumbprint(jwk: JsonObject): Promise<string> {
  return calculateJwkThumbprint(jwk as JWK)
}

function isPublicSigningKey(jwk: JsonObject): boolean {
  const { use = 'sig', key_ops: operations = ['verify'] } = jwk
  if (use !== 'sig' || !Array.isArray(operations) || !operations.includes('verify')) return false
  return !PRIVATE_MEMBERS.some((member) => member in jwk)
}

/**
 * Returns a copy of a JWK that has only the key's type, curve and numbers, in canonical form.
 * Returns undefined if the key's type or size is not supported. The other members are left out
 * because WebCrypto refuses some that real issuers publish, such as a `key_ops` that includes
 * `sign`.
 */
function extractKeyMaterial(jwk: JsonObject): JWK | undefined {
  const { kty, crv } = jwk
  if (kty === 'RSA') {
    const [n, e] = [toZeroPaddedBase64Url(jwk.n), toZeroPaddedBase64Url(jwk.e)]
    return n && e && hasAcceptableRsaSizeAndExponent(n, e) ? { kty, n, e } : undefined
  }
  if (kty === 'OKP' && crv === 'Ed25519') {
    const x = toZeroPaddedBase64Url(jwk.x)
    return x ? { kty, crv, x } : undefined
  }
  const size = COORDINATE_BYTES.get(crv)
  if (kty !== 'EC' || !size) return undefined
  const [x, y] = [toZeroPaddedBase64Url(jwk.x, size), toZeroPaddedBase64Url(jwk.y, size)]
  return x && y ? { kty, crv: crv as string, x, y } : undefined
}

/**
 * Decodes a JWK member, adds leading zero bytes until it has at least `minBytes` bytes, and encodes
 * it as base64url with no trailing `=`. This repairs keys from encoders that write ordinary base64,
 * or that drop the leading zeros of an elliptic-curve coordinate.
 */
function toZeroPaddedBase64Url(member: unknown, minBytes = 0): string | undefined {
  // A member that is not ASCII is rejected, because jose could not compute the key's thumbprint.
  if (typeof member !== 'string' || !/^[\s!-~]+$/.test(member)) return undefined
  const bytes = Buffer.from(member, 'base64url')
  const zeros = Buffer.alloc(Math.max(0, minBytes - bytes.length))
  return Buffer.concat([zeros, bytes]).toString('base64url')
}

function hasAcceptableRsaSizeAndExponent(modulus: string, exponent: string): boolean {
  const toInteger = (text: string) => BigInt(`0x${Buffer.from(text, 'base64url').toString('hex')}`)
  const bits = toInteger(modulus).toString(2).length
  const e = toInteger(exponent)
  return (
    bits >= RSA_BITS.min && bits <= RSA_BITS.max && e >= RSA_EXPONENT.min && e <= RSA_EXPONENT.max
  )
}

function importSecp256k1Jwk({ x = '', y = '' }: JWK): JwkKey {
  const coordinates = [x, y].map((text) => Buffer.from(text, 'base64url'))
  const key = importPublicKeyFromPoint('secp256k1', Buffer.concat([Buffer.of(4), ...coordinates]))
  return { type: key.type, hasSigned: (token) => token.isSignedBy(key) }
}

async function importJwkWithJose(type: KeyType, material: JWK): Promise<JwkKey> {
  const algorithms = [...ALGORITHMS.keys()].filter((alg) => ALGORITHMS.get(alg) === type)
  const imported = await importJWK(material, algorithms[0])
  // An imported WebCrypto RSA key works with only one algorithm, such as RS256. So for RSA, jose is
  // given the JWK itself, from which it imports and caches a separate key for each algorithm.
  const key = type === 'RSA' ? material : imported

  async function verifyTokenSignature(token: Jwt): Promise<boolean> {
    if (!algorithms.includes(token.header.alg as string) || !token.signature) return false
    try {
      await compactVerify(token.compact, key)
      return true
    } catch (error) {
      if (error instanceof JWSSignatureVerificationFailed || error instanceof JWSInvalid)
        return false
      throw error
    }
  }
  return { type, hasSigned: verifyTokenSignature }
}
