// Signs the service tokens with which this service calls other atproto services.
import {
  createECDH,
  createPrivateKey,
  hash,
  type JsonWebKey,
  KeyObject,
  randomBytes,
  sign,
} from 'node:crypto'
import { isDid } from '@atproto/did'
import { isObject } from '../lib/json.js'
import { loadSecp256k1Addon } from './identity/keys.js'
import { assertSetting } from './validation.js'

const LIFETIME_SECONDS = 60
const HEX_KEY = /^[\da-f]{64}$/i
const EXPECTED_KEY =
  'a private secp256k1 or P-256 key, as a JWK or a KeyObject, or a secp256k1 key in 64 hex digits'

/** The JWT algorithm and the group order of atproto's two curves, by their OpenSSL names. */
const CURVES: Record<string, { alg: string; order: bigint }> = {
  secp256k1: {
    alg: 'ES256K',
    order: 0xfffffffffffffffffffffffffffffffebaaedce6af48a03bbfd25e8cd0364141n,
  },
  prime256v1: {
    alg: 'ES256',
    order: 0xffffffff00000000ffffffffffffffffbce6faada7179e84f3b9cac2fc632551n,
  },
}

type PrivateKey = JsonWebKey | KeyObject | string

interface Signer {
  alg: string
  /**
   * Returns the 64-byte ECDSA signature of the data. Of the two valid values of the signature's `s`
   * half, it uses the smaller, as atproto requires.
   */
  sign(data: Buffer): Buffer
}

interface SigningAddon {
  privateKeyVerify(secret: Uint8Array): boolean
  ecdsaSign(digest: Uint8Array, secret: Uint8Array): { signature: Uint8Array }
}

/** The claims of a service token, and the key with which to sign it. */
export interface ServiceTokenOptions {
  /**
   * The DID that makes the call. Its DID document must publish the public half of the signing key
   * under the id `#atproto`.
   */
  iss: string
  /** The DID of the service to call, which may end in that service's `#fragment`. */
  aud: string
  /** The NSID of the method to call. */
  lxm: string
  /** A private secp256k1 or P-256 key as a JWK or a `KeyObject`, or a secp256k1 key in hex. */
  key: PrivateKey
}

/**
 * Signs a service token, for calling one method of another atproto service. The token lasts 60
 * seconds and has a random `jti`, so make a new one for each call.
 *
 * @example
 * ```ts
 * import { createServiceToken } from 'coves-auth/core'
 *
 * export function listCommunities(signingKeyHex: string) {
 *   const lxm = 'social.coves.community.list'
 *   const token = createServiceToken({
 *     iss: 'did:web:feed.example',
 *     aud: 'did:web:coves.example',
 *     lxm,
 *     key: signingKeyHex,
 *   })
 *   const headers = { authorization: `Bearer ${token}` }
 *   return fetch(`https://coves.example/xrpc/${lxm}`, { headers })
 * }
 * ```
 */
export function createServiceToken({ iss, aud, lxm, key }: ServiceTokenOptions): string {
  assertSetting(isDidWithOptionalFragment(iss), 'iss', 'a DID')
  assertSetting(isDidWithOptionalFragment(aud), 'aud', 'a DID, with or without a fragment')
  assertSetting(typeof lxm === 'string' && lxm !== '', 'lxm', 'the NSID of a method')
  const signer = tryCreateNativeSecp256k1Signer(key) ?? createNodeCryptoSigner(key)

  const iat = Math.floor(Date.now() / 1000)
  const jti = randomBytes(16).toString('hex')
  const header = encodeJsonAsBase64url({ typ: 'JWT', alg: signer.alg })
  const claims = encodeJsonAsBase64url({ iss, aud, lxm, jti, iat, exp: iat + LIFETIME_SECONDS })
  const signedPart = `${header}.${claims}`
  return `${signedPart}.${signer.sign(Buffer.from(signedPart)).toString('base64url')}`
}

function isDidWithOptionalFragment(value: unknown): boolean {
  return typeof value === 'string' && isDid(value.split('#')[0])
}

function encodeJsonAsBase64url(value: object): string {
  return Buffer.from(JSON.stringify(value)).toString('base64url')
}

/**
 * Returns a signer that uses the native secp256k1 package. Returns undefined if the package is not
 * installed, or if `key` is not a valid secp256k1 private key. The package is needed on Bun, whose
 * node:crypto lacks this curve.
 */
function tryCreateNativeSecp256k1Signer(key: PrivateKey): Signer | undefined {
  const secret = extractSecp256k1PrivateKeyBytes(key)
  const addon = loadSecp256k1Addon() as unknown as SigningAddon | false
  if (!secret || !addon) return undefined
  if (!addon.privateKeyVerify(secret)) return undefined
  return {
    alg: 'ES256K',
    sign: (data) => Buffer.from(addon.ecdsaSign(hash('sha256', data, 'buffer'), secret).signature),
  }
}

/** Returns the 32 secret bytes of a secp256k1 key that is given in hex or as a JWK. */
function extractSecp256k1PrivateKeyBytes(key: unknown): Buffer | undefined {
  if (typeof key === 'string') return HEX_KEY.test(key) ? Buffer.from(key, 'hex') : undefined
  if (!isObject(key) || key.crv !== 'secp256k1' || typeof key.d !== 'string') return undefined
  const secret = Buffer.from(key.d, 'base64url')
  return secret.length === 32 ? secret : undefined
}

function createNodeCryptoSigner(key: PrivateKey): Signer {
  const privateKey = importPrivateKey(key)
  const curve = CURVES[privateKey.asymmetricKeyDetails?.namedCurve ?? '']
  assertSetting(curve && privateKey.type === 'private', 'key', EXPECTED_KEY)
  const options = { key: privateKey, dsaEncoding: 'ieee-p1363' } as const
  return {
    alg: curve.alg,
    sign: (data) => normalizeSignatureToLowS(sign('sha256', data, options), curve.order),
  }
}

function importPrivateKey(key: PrivateKey): KeyObject {
  if (key instanceof KeyObject) return key
  assertSetting(typeof key === 'string' ? HEX_KEY.test(key) : isObject(key), 'key', EXPECTED_KEY)
  try {
    return createPrivateKey({
      key: typeof key === 'string' ? convertHexPrivateKeyToJwk(key) : key,
      format: 'jwk',
    })
  } catch (cause) {
    // Any error here means that the key is malformed, so the error's code is not examined.
    throw new TypeError(`coves-auth: key must be ${EXPECTED_KEY}`, { cause })
  }
}

/** Converts a secp256k1 private key from hex to a JWK, which must include the public point. */
function convertHexPrivateKeyToJwk(hex: string): JsonWebKey {
  const secret = Buffer.from(hex, 'hex')
  const pair = createECDH('secp256k1')
  pair.setPrivateKey(secret)
  const point = pair.getPublicKey()
  return {
    kty: 'EC',
    crv: 'secp256k1',
    d: secret.toString('base64url'),
    x: point.toString('base64url', 1, 33),
    y: point.toString('base64url', 33),
  }
}

/**
 * Returns the signature in the low-S form that atproto requires. An ECDSA signature is valid with
 * either `s` or `order - s`, and the low-S form uses the smaller of the two.
 */
function normalizeSignatureToLowS(signature: Buffer, order: bigint): Buffer {
  const s = BigInt(`0x${signature.toString('hex', 32)}`)
  if (s <= order / 2n) return signature
  const lowS = Buffer.from((order - s).toString(16).padStart(64, '0'), 'hex')
  return Buffer.concat([signature.subarray(0, 32), lowS])
}
