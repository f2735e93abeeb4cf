// The signature algorithms, and public keys on atproto's two curves. JWKs are in tokens/jwk.ts.
import { createPublicKey, ECDH, getCurves, hash, type KeyObject, verify } from 'node:crypto'
import { createBoundedMap } from '../../lib/cache/bounded-map.js'

/** A public key's curve, or `RSA`. */
export type KeyType = 'secp256k1' | 'P-256' | 'P-384' | 'P-521' | 'RSA' | 'Ed25519'

/**
 * The accepted signature algorithms, each with the one type of key that it may be used with, as
 * RFC 8725 §3.1 requires. `none` and HMAC are left out on purpose.
 */
export const ALGORITHMS: ReadonlyMap<string, KeyType> = new Map<string, KeyType>([
  ['ES256', 'P-256'],
  ['ES256K', 'secp256k1'],
  ['ES384', 'P-384'],
  ['ES512', 'P-521'],
  ['RS256', 'RSA'],
  ['RS384', 'RSA'],
  ['RS512', 'RSA'],
  ['PS256', 'RSA'],
  ['PS384', 'RSA'],
  ['PS512', 'RSA'],
  ['EdDSA', 'Ed25519'],
  // RFC 9864 gives EdDSA on this curve the name of the curve.
  ['Ed25519', 'Ed25519'],
])

/** A public key that verifies signatures synchronously. */
export interface PublicKey {
  readonly type: KeyType
  /** Returns false for a bad signature, and for an algorithm that does not fit this key. */
  verify(alg: string, data: string | Uint8Array, signature: Uint8Array): boolean
}

/** The curves that the keys in an atproto DID document may use. */
export type AtprotoCurve = 'secp256k1' | 'P-256'

/** A key from a DID document. jose has no secp256k1, and takes twice as long for P-256. */
export interface AtprotoKey extends PublicKey {
  readonly type: AtprotoCurve
  /** The key as an uncompressed SEC 1 point. */
  readonly point: Buffer
}

/** Bytes that are not a point on the curve. */
export class InvalidPointError extends RangeError {
  override readonly name = 'InvalidPointError'
  override readonly message = 'the key is not a point on its curve'
}

const COMPRESSED_POINT_BYTES = 33
const POINT_BYTES = 65
const SIGNATURE_BYTES = 64

interface Libsecp256k1 {
  publicKeyConvert(point: Uint8Array, compressed: boolean, output: Uint8Array): Uint8Array
  signatureNormalize(signature: Uint8Array): Uint8Array
  ecdsaVerify(signature: Uint8Array, digest: Uint8Array, point: Uint8Array): boolean
}

function requireAddon(): Libsecp256k1 | false {
  // The global is used because a user's ESM bundle often declares its own `createRequire`.
  const { createRequire } = process.getBuiltinModule('node:module')
  try {
    // A CommonJS bundle has no `import.meta.url`. The package's main entry is avoided, because it
    // falls back to a JavaScript implementation that is slower than node:crypto.
    return createRequire(import.meta.url ?? __filename)('secp256k1/bindings')
  } catch {
    // An addon can fail to load with any error. The guard then warns, and uses node:crypto.
    return false
  }
}

let addon: Libsecp256k1 | false | undefined

/** Loads the optional libsecp256k1 addon on the first call. Returns false if it is not available. */
export function loadSecp256k1Addon(): Libsecp256k1 | false {
  addon ??= requireAddon()
  return addon
}

/** Throws if neither the addon nor node:crypto has secp256k1, the curve of most atproto accounts. */
export function checkSecp256k1Support(): void {
  if (loadSecp256k1Addon() || getCurves().includes('secp256k1')) return
  throw new Error(
    'coves-auth: this runtime cannot verify ES256K signatures, which most accounts use. Install the secp256k1 package beside your app or bundle.',
  )
}

/** Imports a SEC 1 point, compressed or not. Throws an `InvalidPointError` if it is not on the curve. */
export function importPoint(curve: AtprotoCurve, point: Uint8Array): AtprotoKey {
  const library = curve === 'secp256k1' && loadSecp256k1Addon()
  return library ? new NativeKey(library, point) : new NodeKey(curve, point)
}

function checkPointLength({ length }: Uint8Array): void {
  if (length !== COMPRESSED_POINT_BYTES && length !== POINT_BYTES) throw new InvalidPointError()
}

/** Whether libsecp256k1 has refused a key or a signature as malformed. Its errors have no code. */
function isParseError(error: unknown): boolean {
  return /could not be parsed/.test((error as Error).message)
}

// Every verification reuses these buffers, because allocating one costs more than filling it.
const pointBuffer = Buffer.alloc(POINT_BYTES)
const digestBuffer = Buffer.alloc(32)

/** A secp256k1 key that verifies with the libsecp256k1 addon. */
class NativeKey implements AtprotoKey {
  readonly type = 'secp256k1'
  readonly #library: Libsecp256k1
  /** The point is kept as a Latin-1 string, which takes a quarter of a typed array's memory. */
  readonly #point: string

  constructor(library: Libsecp256k1, point: Uint8Array) {
    checkPointLength(point)
    try {
      // The point is decompressed once here, to save a square root in each verification.
      library.publicKeyConvert(point, false, pointBuffer)
    } catch (error) {
      throw isParseError(error) ? new InvalidPointError() : error
    }
    this.#library = library
    this.#point = pointBuffer.toString('latin1')
  }

  get point(): Buffer {
    return Buffer.from(this.#point, 'latin1')
  }

  verify(alg: string, data: string | Uint8Array, signature: Uint8Array): boolean {
    if (alg !== 'ES256K' || signature.length !== SIGNATURE_BYTES) return false
    try {
      // atproto's reference verifier accepts a token with a high-S signature. libsecp256k1 does not,
      // so such a signature is converted to its low-S form first.
      const mayBeHighS = (signature[32] as number) >= 0x7f
      const lowS = mayBeHighS ? this.#library.signatureNormalize(Buffer.from(signature)) : signature
      pointBuffer.write(this.#point, 'latin1')
      digestBuffer.write(hash('sha256', data, 'binary'), 'binary')
      return this.#library.ecdsaVerify(lowS, digestBuffer, pointBuffer)
    } catch (error) {
      if (isParseError(error)) return false
      throw error
    }
  }
}

/** An OpenSSL key takes kilobytes outside the heap, so only the most recently used ones are kept. */
const keyObjects = createBoundedMap<NodeKey, KeyObject>(10_000)

/** A key that verifies with node:crypto: any P-256 key, and a secp256k1 key if there is no addon. */
export class NodeKey implements AtprotoKey {
  readonly type: AtprotoCurve
  readonly #x: string
  readonly #y: string

  constructor(curve: AtprotoCurve, point: Uint8Array) {
    const uncompressed = decompressPoint(curve, point)
    this.type = curve
    this.#x = uncompressed.toString('base64url', 1, 33)
    this.#y = uncompressed.toString('base64url', 33)
  }

  get point(): Buffer {
    const coordinates = [this.#x, this.#y].map((text) => Buffer.from(text, 'base64url'))
    return Buffer.concat([Buffer.of(4), ...coordinates])
  }

  verify(alg: string, data: string | Uint8Array, signature: Uint8Array): boolean {
    if (ALGORITHMS.get(alg) !== this.type || signature.length !== SIGNATURE_BYTES) return false
    let key = keyObjects.get(this)
    if (!key) {
      const jwk = { kty: 'EC', crv: this.type, x: this.#x, y: this.#y }
      key = createPublicKey({ key: jwk, format: 'jwk' })
      keyObjects.set(this, key)
    }
    return verify('sha256', Buffer.from(data), { key, dsaEncoding: 'ieee-p1363' }, signature)
  }
}

function decompressPoint(curve: AtprotoCurve, point: Uint8Array): Buffer {
  checkPointLength(point)
  const opensslName = curve === 'P-256' ? 'prime256v1' : curve
  try {
    return ECDH.convertKey(point, opensslName, undefined, undefined, 'uncompressed') as Buffer
  } catch (error) {
    throw /Failed to convert/.test((error as Error).message) ? new InvalidPointError() : error
  }
}

/** Half the order of each curve, in hex. A signature is low-S if its S is no greater than this. */
const HALF_ORDERS = {
  secp256k1: '7fffffffffffffffffffffffffffffff5d576e7357a4501ddfe92f46681b20a0',
  'P-256': '7fffffff800000007fffffffffffffffde737d56d38bcf4279dce5617e3192a8',
}

/**
 * Verifies a repository commit's signature. Every ECDSA signature has a low-S and a high-S form,
 * and atproto allows only the low-S form in a commit.
 */
export function verifyLowS(key: PublicKey, data: Uint8Array, signature: Uint8Array): boolean {
  const { type } = key
  if (type !== 'secp256k1' && type !== 'P-256') return false
  const isLowS = Buffer.from(signature.subarray(32)).toString('hex') <= HALF_ORDERS[type]
  return isLowS && key.verify(type === 'P-256' ? 'ES256' : 'ES256K', data, signature)
}
