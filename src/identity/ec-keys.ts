import { createPublicKey, ECDH, hash } from 'node:crypto'
import { createRequire } from 'node:module'
import { boundedMap } from '../net/bounded-map.js'
import { nodeKey, type PublicKey } from './keys.js'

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

function loadNative(): Libsecp256k1 | undefined {
  try {
    // The package's main entry would fall back to JavaScript, which is slower than node:crypto.
    return createRequire(import.meta.url)('secp256k1/bindings')
  } catch {
    return undefined
  }
}

const native = loadNative()

export const secp256k1Backend = native ? 'libsecp256k1' : 'node:crypto'

/** Imports a SEC 1 point, compressed or not. Throws if it is not on the curve. */
export function importPoint(curve: AtprotoCurve, point: Uint8Array): AtprotoKey {
  return curve === 'secp256k1' && native ? new NativeKey(native, point) : new NodeKey(curve, point)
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
