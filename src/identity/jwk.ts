import { createPublicKey } from 'node:crypto'
import type { JsonObject } from '../encoding/json.js'
import { importPoint } from './ec-keys.js'
import { nodeKey, type PublicKey } from './keys.js'

const RSA_BITS = { min: 2048, max: 8192 }
// A huge exponent makes each verification as slow as signing; 1 makes forgery trivial.
const RSA_EXPONENT = { min: 3n, max: 2n ** 32n }

const PRIVATE_MEMBERS = ['d', 'p', 'q', 'dp', 'dq', 'qi', 'oth', 'k']

/** Imports a JWK that is public, meant for signatures and of a supported type and size. */
export function importJwk(jwk: JsonObject): PublicKey | undefined {
  const { use = 'sig', key_ops: operations = ['verify'] } = jwk
  if (use !== 'sig' || !Array.isArray(operations) || !operations.includes('verify'))
    return undefined
  if (PRIVATE_MEMBERS.some((member) => member in jwk)) return undefined
  try {
    return importByType(jwk)
  } catch {
    return undefined
  }
}

function importByType(jwk: JsonObject): PublicKey | undefined {
  const { kty, crv, x, y } = jwk
  if (kty === 'EC' && crv === 'secp256k1') {
    return importPoint(crv, Buffer.concat([Buffer.of(4), coordinate(x), coordinate(y)]))
  }
  const key = createPublicKey({ key: jwk, format: 'jwk' })
  if (kty === 'EC' && (crv === 'P-256' || crv === 'P-384' || crv === 'P-521')) {
    return nodeKey(crv, key)
  }
  if (kty === 'OKP' && crv === 'Ed25519') return nodeKey(crv, key)
  const { modulusLength = 0, publicExponent = 0n } = key.asymmetricKeyDetails ?? {}
  const isSound = within(modulusLength, RSA_BITS) && within(publicExponent, RSA_EXPONENT)
  return kty === 'RSA' && isSound ? nodeKey(kty, key) : undefined
}

/** Some encoders drop a coordinate's leading zeros, which node:crypto also forgives. */
function coordinate(value: unknown): Buffer {
  if (typeof value !== 'string') throw new TypeError('a coordinate must be a string')
  const bytes = Buffer.from(value, 'base64url')
  return Buffer.concat([Buffer.alloc(32 - bytes.length), bytes])
}

function within<T extends number | bigint>(value: T, { min, max }: { min: T; max: T }): boolean {
  return value >= min && value <= max
}
