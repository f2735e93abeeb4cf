import { constants, type KeyObject, type SigningOptions, verify } from 'node:crypto'

export type KeyType = 'secp256k1' | 'P-256' | 'P-384' | 'P-521' | 'RSA' | 'Ed25519'

interface Algorithm {
  keyType: KeyType
  hash: string | null
  options: SigningOptions
}

const ecdsa = { dsaEncoding: 'ieee-p1363' } as const
const pss = {
  padding: constants.RSA_PKCS1_PSS_PADDING,
  saltLength: constants.RSA_PSS_SALTLEN_DIGEST,
}

/** RFC 8725 §3.1: a closed list, each algorithm tied to one type of key. No `none`, no HMAC. */
export const ALGORITHMS: ReadonlyMap<string, Algorithm> = new Map<string, Algorithm>([
  ['ES256', { keyType: 'P-256', hash: 'sha256', options: ecdsa }],
  ['ES256K', { keyType: 'secp256k1', hash: 'sha256', options: ecdsa }],
  ['ES384', { keyType: 'P-384', hash: 'sha384', options: ecdsa }],
  ['ES512', { keyType: 'P-521', hash: 'sha512', options: ecdsa }],
  ['RS256', { keyType: 'RSA', hash: 'sha256', options: {} }],
  ['RS384', { keyType: 'RSA', hash: 'sha384', options: {} }],
  ['RS512', { keyType: 'RSA', hash: 'sha512', options: {} }],
  ['PS256', { keyType: 'RSA', hash: 'sha256', options: pss }],
  ['PS384', { keyType: 'RSA', hash: 'sha384', options: pss }],
  ['PS512', { keyType: 'RSA', hash: 'sha512', options: pss }],
  ['EdDSA', { keyType: 'Ed25519', hash: null, options: {} }],
  // RFC 9864's name for the same thing.
  ['Ed25519', { keyType: 'Ed25519', hash: null, options: {} }],
])

/** An imported public key. jose is not used for this: it has no ES256K, and WebCrypto is slower. */
export interface PublicKey {
  readonly type: KeyType
  /** False for a bad signature, and for an algorithm that is not this key's. */
  verify(alg: string, data: string | Uint8Array, signature: Uint8Array): boolean
}

export function nodeKey(type: KeyType, key: KeyObject): PublicKey {
  return {
    type,
    verify(alg, data, signature) {
      const algorithm = ALGORITHMS.get(alg)
      if (algorithm?.keyType !== type) return false
      try {
        return verify(algorithm.hash, Buffer.from(data), { key, ...algorithm.options }, signature)
      } catch {
        return false
      }
    },
  }
}
