// The signature algorithms, and public keys on atproto's two curves. JWKs are in tokens/jwk.ts.
import { createPublicKey, ECDH, getCurves, hash, type KeyObject, verify } from 'node:crypto'
import { createBoundedMap } from '../../lib/cache/bounded-map.js'

/** The type of a public key: the name of its elliptic curve, or `RSA` for an RSA key. */
export type KeyType = 'secp256k1' | 'P-256' | 'P-384' | 'P-521' | 'RSA' | 'Ed25519'

/**
 * The accepted signature algorithms, each with the one type of key that it may be used with, as RFC
 * 8725 §3.1 requires. The algorithm `none` and the HMAC algorithms are left out on purpose.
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
  // RFC 9864 adds `Ed25519` as the algorithm name for EdDSA on the Ed25519 curve.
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

/**
 * A public key from a DID document. Its signatures are not verified with the jose library, because
 * jose lacks the secp256k1 curve, and takes twice as long to verify a P-256 signature.
 */
export interface AtprotoKey extends PublicKey {
  readonly type: AtprotoCurve
  /** The key as an uncompressed SEC 1 point. */
  readonly point: Buffer
}

/** The error for a public key whose bytes are not a point on its elliptic curve. */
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

function tryRequireSecp256k1Addon(): Libsecp256k1 | false {
  // `createRequire` is not imported at the top of this file, because an app's ESM bundle often
  // declares that name itself, and the two declarations would clash.
  const { createRequire } = process.getBuiltinModule('node:module')
  try {
    // `__filename` is for CommonJS bundles, which have no `import.meta.url`. The native bindings
    // are required directly, because the package's main entry falls back to a JavaScript
    // implementation that is slower than node:crypto.
    return createRequire(import.meta.url ?? __filename)('secp256k1/bindings')
  } catch {
    // A native addon can fail to load with any kind of error, so all are caught. Without the addon,
    // coves-auth prints a warning and verifies signatures with node:crypto.
    return false
  }
}

let addon: Libsecp256k1 | false | undefined

/**
 * Loads the optional libsecp256k1 addon on the first call. Returns false if it is not available.
 */
export function loadSecp256k1Addon(): Libsecp256k1 | false {
  addon ??= tryRequireSecp256k1Addon()
  return addon
}

/**
 * Throws if signatures on the secp256k1 curve, which most atproto accounts use, cannot be verified.
 * Verifying them needs the optional libsecp256k1 addon, or a node:crypto that supports the curve.
 */
export function checkSecp256k1Support(): void {
  if (loadSecp256k1Addon() || getCurves().includes('secp256k1')) return
  throw new Error(
    'coves-auth: this runtime cannot verify ES256K signatures, which most accounts use. Install the secp256k1 package beside your app or bundle.',
  )
}

/**
 * Imports a SEC 1 point, compressed or not. Throws an `InvalidPointError` if it is not on the
 * curve.
 */
export function importPublicKeyFromPoint(curve: AtprotoCurve, point: Uint8Array): AtprotoKey {
  const library = curve === 'secp256k1' && loadSecp256k1Addon()
  return library ? new NativeKey(library, point) : new NodeKey(curve, point)
}

function checkPointLength({ length }: Uint8Array): void {
  if (length !== COMPRESSED_POINT_BYTES && length !== POINT_BYTES) throw new InvalidPointError()
}

/**
 * Whether libsecp256k1 threw this error for a malformed key or signature. The library's errors have
 * no `code`, so the message is matched.
 */
function isCouldNotBeParsedError(error: unknown): boolean {
  return /could not be parsed/.test((error as Error).message)
}

// All secp256k1 signature checks reuse these buffers, because allocating a buffer for each check
// would take longer than filling it.
const pointBuffer = Buffer.alloc(POINT_BYTES)
const digestBuffer = Buffer.alloc(32)

/** A secp256k1 key that verifies with the libsecp256k1 addon. */
class NativeKey implements AtprotoKey {
  readonly type = 'secp256k1'
  readonly #library: Libsecp256k1
  /**
   * The public key's bytes, as an uncompressed curve point. They are kept in a Latin-1 string,
   * which takes a quarter of the memory that a typed array would.
   */
  readonly #point: string

  constructor(library: Libsecp256k1, point: Uint8Array) {
    checkPointLength(point)
    try {
      // The curve point is decompressed once here. If it were kept compressed, every signature
      // check would have to decompress it, which takes a slow modular square root.
      library.publicKeyConvert(point, false, pointBuffer)
    } catch (error) {
      throw isCouldNotBeParsedError(error) ? new InvalidPointError() : error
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
      // Every ECDSA signature has two valid forms, low-S and high-S. atproto's reference code
      // accepts both in a token, but libsecp256k1 accepts only low-S, so high-S is converted first.
      const mayBeHighS = (signature[32] as number) >= 0x7f
      const lowS = mayBeHighS ? this.#library.signatureNormalize(Buffer.from(signature)) : signature
      pointBuffer.write(this.#point, 'latin1')
      digestBuffer.write(hash('sha256', data, 'binary'), 'binary')
      return this.#library.ecdsaVerify(lowS, digestBuffer, pointBuffer)
    } catch (error) {
      if (isCouldNotBeParsedError(error)) return false
      throw error
    }
  }
}

/**
 * A cache of the node:crypto `KeyObject` for each public key. Each one takes kilobytes of memory
 * outside the JavaScript heap, so only the most recently used ones are kept.
 */
const keyObjects = createBoundedMap<NodeKey, KeyObject>(10_000)

/**
 * A public key that verifies signatures with node:crypto. It is used for every P-256 key, and for
 * secp256k1 keys when the optional libsecp256k1 addon is not available.
 */
export class NodeKey implements AtprotoKey {
  readonly type: AtprotoCurve
  readonly #x: string
  readonly #y: string

  constructor(curve: AtprotoCurve, point: Uint8Array) {
    const uncompressed = decompressCurvePoint(curve, point)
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

function decompressCurvePoint(curve: AtprotoCurve, point: Uint8Array): Buffer {
  checkPointLength(point)
  const opensslName = curve === 'P-256' ? 'prime256v1' : curve
  try {
    return ECDH.convertKey(point, opensslName, undefined, undefined, 'uncompressed') as Buffer
  } catch (error) {
    throw /Failed to convert/.test((error as Error).message) ? new InvalidPointError() : error
  }
}

/**
 * Half the order of each elliptic curve, in hex. An ECDSA signature is a pair of numbers (R, S),
 * and is called "low-S" if S is no greater than this value.
 */
const HALF_ORDERS = {
  secp256k1: '7fffffffffffffffffffffffffffffff5d576e7357a4501ddfe92f46681b20a0',
  'P-256': '7fffffff800000007fffffffffffffffde737d56d38bcf4279dce5617e3192a8',
}

/**
 * Verifies a repository commit's signature. Every ECDSA signature has a low-S and a high-S form,
 * and atproto allows only the low-S form in a commit.
 */
export function verifySignatureRequiringLowS(
  key: PublicKey,
  data: Uint8Array,
  signature: Uint8Array,
): boolean {
  const { type } = key
  if (type !== 'secp256k1' && type !== 'P-256') return false
  const isLowS = Buffer.from(signature.subarray(32)).toString('hex') <= HALF_ORDERS[type]
  return isLowS && key.verify(type === 'P-256' ? 'ES256' : 'ES256K', data, signature)
}
