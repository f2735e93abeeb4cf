// Public keys: the algorithms, atproto's two curves, and JWKs.
import {
  constants,
  createPublicKey,
  ECDH,
  hash,
  type KeyObject,
  type SigningOptions,
  verify,
} from 'node:crypto'
import { boundedMap } from '../../lib/cache/bounded-map.js'
import type { JsonObject } from '../../lib/json.js'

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

function nodeKey(type: KeyType, key: KeyObject): PublicKey {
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

export type AtprotoCurve = 'secp256k1' | 'P-256'

export interface AtprotoKey extends PublicKey {
  /** Uncompressed. */
  readonly point: Buffer
}

interface Libsecp256k1 {
  publicKeyConvert(point: Uint8Array, compressed: boolean, output: Uint8Array): Uint8Array
  signatureNormalize(signature: Uint8Array): Uint8Array
  ecdsaVerify(signature: Uint8Array, digest: Uint8Array, point: Uint8Array): boolean
}

function loadNative(): Libsecp256k1 | false {
  try {
    // The package's main entry would fall back to JavaScript, which is slower than node:crypto.
    // A CommonJS bundle has no `import.meta.url`, and an ESM one often imports `createRequire` too.
    const { createRequire } = process.getBuiltinModule('node:module')
    return createRequire(import.meta.url ?? __filename)('secp256k1/bindings')
  } catch {
    return false
  }
}

let loaded: Libsecp256k1 | false | undefined

/** False if the optional addon does not load. It takes about 10 ms, which a mere import is spared. */
export function nativeSecp256k1(): Libsecp256k1 | false {
  loaded ??= loadNative()
  return loaded
}

/** Imports a SEC 1 point, compressed or not. Throws if it is not on the curve. */
export function importPoint(curve: AtprotoCurve, point: Uint8Array): AtprotoKey {
  const native = curve === 'secp256k1' && nativeSecp256k1()
  return native ? new NativeKey(native, point) : new NodeKey(curve, point)
}

// Reused, since allocating a buffer costs more than filling it.
const scratch = Buffer.alloc(65)
const digest = Buffer.alloc(32)

class NativeKey implements AtprotoKey {
  readonly type = 'secp256k1'
  readonly #library: Libsecp256k1
  /** As text, which takes a quarter of the memory that a typed array does. */
  readonly #point: string

  constructor(library: Libsecp256k1, point: Uint8Array) {
    this.#library = library
    // Decompressing costs a square root, so it is done once.
    library.publicKeyConvert(point, false, scratch)
    this.#point = scratch.toString('latin1')
  }

  get point(): Buffer {
    return Buffer.from(this.#point, 'latin1')
  }

  verify(alg: string, data: string | Uint8Array, signature: Uint8Array): boolean {
    if (alg !== 'ES256K' || signature.length !== 64) return false
    try {
      // The reference verifier takes high-S signatures; the library takes only low-S.
      const mayBeHighS = (signature[32] as number) >= 0x7f
      const lowS = mayBeHighS ? this.#library.signatureNormalize(Buffer.from(signature)) : signature
      scratch.write(this.#point, 'latin1')
      digest.write(hash('sha256', data, 'binary'), 'binary')
      return this.#library.ecdsaVerify(lowS, digest, scratch)
    } catch {
      return false
    }
  }
}

/** An OpenSSL key takes kilobytes outside the heap, so only the recently used stay imported. */
const imported = boundedMap<NodeKey, PublicKey>(10_000)

export class NodeKey implements AtprotoKey {
  readonly type: AtprotoCurve
  readonly #x: string
  readonly #y: string

  constructor(curve: AtprotoCurve, point: Uint8Array) {
    const name = curve === 'P-256' ? 'prime256v1' : curve
    const full = ECDH.convertKey(point, name, undefined, undefined, 'uncompressed') as Buffer
    if (full.length !== 65) throw new RangeError('not a point on the curve')
    this.type = curve
    this.#x = full.toString('base64url', 1, 33)
    this.#y = full.toString('base64url', 33)
  }

  get point(): Buffer {
    const coordinates = [this.#x, this.#y].map((text) => Buffer.from(text, 'base64url'))
    return Buffer.concat([Buffer.of(4), ...coordinates])
  }

  verify(alg: string, data: string | Uint8Array, signature: Uint8Array): boolean {
    let key = imported.get(this)
    if (!key) {
      const jwk = { kty: 'EC', crv: this.type, x: this.#x, y: this.#y }
      key = nodeKey(this.type, createPublicKey({ key: jwk, format: 'jwk' }))
      imported.set(this, key)
    }
    return key.verify(alg, data, signature)
  }
}

const HALF_ORDERS = {
  secp256k1: '7fffffffffffffffffffffffffffffff5d576e7357a4501ddfe92f46681b20a0',
  'P-256': '7fffffff800000007fffffffffffffffde737d56d38bcf4279dce5617e3192a8',
}

/** Checks a repository commit's signature, of whose two spellings atproto allows the low-S one. */
export function verifyLowS(key: PublicKey, data: Uint8Array, signature: Uint8Array): boolean {
  const { type } = key
  if (type !== 'secp256k1' && type !== 'P-256') return false
  const isLowS = Buffer.from(signature.subarray(32)).toString('hex') <= HALF_ORDERS[type]
  return isLowS && key.verify(type === 'P-256' ? 'ES256' : 'ES256K', data, signature)
}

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
