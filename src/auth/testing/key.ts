// Key pairs that sign tokens and DPoP proofs for tests.
import {
  constants,
  createECDH,
  createPrivateKey,
  generateKeyPairSync,
  getCurves,
  hash,
  type JsonWebKey,
  type KeyObject,
  randomUUID,
  sign,
} from 'node:crypto'
import { toBase58Btc } from '@atcute/multibase'
import { loadSecp256k1Addon } from '../identity/keys.js'

/** A token's claims or header. A field that is set to undefined is left out of the token. */
export type Fields = Record<string, unknown>

interface JwkPair {
  publicKey: JsonWebKey
  privateKey: JsonWebKey
}

interface Secp256k1Signer {
  publicKeyCreate(secret: Uint8Array, compressed: boolean): Uint8Array
  ecdsaSign(digest: Uint8Array, secret: Uint8Array): { signature: Uint8Array }
}

/** The curve of each ECDSA algorithm, as a JWK names it and as OpenSSL does. */
const CURVES: Record<string, { jwk: string; openssl: string }> = {
  ES256: { jwk: 'P-256', openssl: 'prime256v1' },
  ES256K: { jwk: 'secp256k1', openssl: 'secp256k1' },
  ES384: { jwk: 'P-384', openssl: 'secp384r1' },
  ES512: { jwk: 'P-521', openssl: 'secp521r1' },
}
const PSS_OPTIONS = {
  padding: constants.RSA_PKCS1_PSS_PADDING,
  saltLength: constants.RSA_PSS_SALTLEN_DIGEST,
}
/**
 * Whether `node:crypto` supports the secp256k1 curve. On Bun it does not, and the secp256k1 package
 * is used instead.
 */
const HAS_SECP256K1 = getCurves().includes('secp256k1')

/** Encodes a token's header or claims as one part of a JWT. */
export function encodeJwtPart(fields: Fields): string {
  return Buffer.from(JSON.stringify(fields)).toString('base64url')
}

/** Returns the current time in whole seconds, as a token's `iat` and `exp` give it. */
export function getEpochSeconds(): number {
  return Math.floor(Date.now() / 1000)
}

/**
 * A real key pair. It signs whatever it is given, so a test can make faulty tokens as well.
 *
 * @example
 * ```ts
 * import { Key, startTestNetwork } from 'coves-auth/testing'
 *
 * const network = await startTestNetwork()
 * const key = new Key()
 * const token = network.user('alice').oauthToken({ cnf: { jkt: key.thumbprint } })
 * const proof = key.proof(token, { htm: 'GET', htu: 'https://feed.example/me' })
 * const headers = { authorization: `DPoP ${token}`, dpop: proof }
 * ```
 */
export class Key {
  /** The JWS algorithm that this key signs with, such as `ES256`. */
  readonly alg: string
  /** The key's id, by which a token's `kid` header refers to it in an issuer's JWKS. */
  readonly kid: string
  /** The public key. */
  readonly jwk: JsonWebKey
  readonly #privateJwk: JsonWebKey
  #privateKey: KeyObject | undefined

  /**
   * Creates a key pair for a JWS algorithm. The `bits` option is the size of an RSA key. The `seed`
   * option makes the key repeatable: the same seed always gives the same key. A seed works only
   * with ES256 and ES256K.
   */
  constructor(alg = 'ES256', options: { kid?: string; bits?: number; seed?: string } = {}) {
    const { kid = randomUUID(), bits = 2048, seed } = options
    const pair =
      seed === undefined ? generateJwkKeyPair(alg, bits) : deriveKeyPairFromSeed(alg, seed)
    this.alg = alg
    this.kid = kid
    this.jwk = pair.publicKey
    this.#privateJwk = pair.privateKey
  }

  /** The private key. On Bun, reading it throws for an ES256K key, because Bun lacks that curve. */
  get privateKey(): KeyObject {
    this.#privateKey ??= createPrivateKey({ key: this.#privateJwk, format: 'jwk' })
    return this.#privateKey
  }

  /** The key's RFC 7638 thumbprint. A token that is bound to this key has it as `cnf.jkt`. */
  get thumbprint(): string {
    return hashToSha256Base64url(JSON.stringify(this.jwk, Object.keys(this.jwk).sort()))
  }

  /** An ECDSA public key as an uncompressed point: the byte 4, then x, then y. */
  get point(): Buffer {
    const { x = '', y = '' } = this.jwk
    return Buffer.concat([Buffer.of(4), Buffer.from(x, 'base64url'), Buffer.from(y, 'base64url')])
  }

  /** An ES256 or ES256K public key as a DID document gives it, in `publicKeyMultibase`. */
  get multikey(): string {
    const { point } = this
    const multicodec = this.alg === 'ES256K' ? [0xe7, 0x01] : [0x80, 0x24]
    // A compressed point is one byte, 2 if y is even or 3 if y is odd, followed by x.
    const parity = 2 + (point.readUInt8(64) & 1)
    return `z${toBase58Btc(Buffer.of(...multicodec, parity, ...point.subarray(1, 33)))}`
  }

  /** Signs a JWT with exactly this header, plus `alg`, and these claims. */
  jwt(header: Fields, claims: Fields): string {
    const signed = `${encodeJwtPart({ alg: this.alg, ...header })}.${encodeJwtPart(claims)}`
    return `${signed}.${this.#sign(Buffer.from(signed)).toString('base64url')}`
  }

  /**
   * Signs a DPoP proof for one request that sends the given access token. Pass the request's method
   * (`htm`), its URL (`htu`) and any server nonce (`nonce`) as claims.
   */
  proof(token: string, claims?: Fields, header?: Fields): string {
    return this.jwt(
      { typ: 'dpop+jwt', jwk: this.jwk, ...header },
      { jti: randomUUID(), iat: getEpochSeconds(), ath: hashToSha256Base64url(token), ...claims },
    )
  }

  #sign(data: Buffer): Buffer {
    const { alg } = this
    if (needsSecp256k1Addon(alg)) {
      const secret = Buffer.from(this.#privateJwk.d ?? '', 'base64url')
      return Buffer.from(
        loadSecp256k1AddonOrThrow().ecdsaSign(hash('sha256', data, 'buffer'), secret).signature,
      )
    }
    // An algorithm's name gives the size of its hash: RS384 uses SHA-384. EdDSA has its hash built
    // in, so it takes no digest name.
    const digest = alg === 'EdDSA' ? null : `sha${alg.slice(2, 5)}`
    const padding = alg.startsWith('PS') ? PSS_OPTIONS : {}
    return sign(digest, data, { key: this.privateKey, dsaEncoding: 'ieee-p1363', ...padding })
  }
}

function hashToSha256Base64url(text: string): string {
  return hash('sha256', text, 'base64url')
}

function needsSecp256k1Addon(alg: string): boolean {
  return alg === 'ES256K' && !HAS_SECP256K1
}

function loadSecp256k1AddonOrThrow(): Secp256k1Signer {
  const addon: unknown = loadSecp256k1Addon()
  if (!addon) throw new Error('On this runtime an ES256K key needs the package secp256k1.')
  return addon as Secp256k1Signer
}

function generateJwkKeyPair(alg: string, bits: number): JwkPair {
  if (needsSecp256k1Addon(alg)) return deriveKeyPairFromSeed(alg, randomUUID())
  const curve = CURVES[alg]
  let type = 'rsa'
  if (curve) type = 'ec'
  if (alg === 'EdDSA') type = 'ed25519'

  // The pair is generated as JWKs, because Node 20 can deadlock when it exports a generated
  // KeyObject. Node's types do not list that format, hence the cast.
  const generateJwks = generateKeyPairSync as (type: string, options: object) => unknown
  return generateJwks(type, {
    namedCurve: curve?.jwk,
    modulusLength: bits,
    publicKeyEncoding: { format: 'jwk' },
    privateKeyEncoding: { format: 'jwk' },
  }) as JwkPair
}

/** Returns the key pair whose private key is the SHA-256 hash of the seed. */
function deriveKeyPairFromSeed(alg: string, seed: string): JwkPair {
  const curve = CURVES[alg]
  if (!curve || !alg.startsWith('ES256')) throw new TypeError('A seed needs ES256 or ES256K')
  const secret = hash('sha256', seed, 'buffer')
  let point: Buffer
  if (needsSecp256k1Addon(alg)) {
    point = Buffer.from(loadSecp256k1AddonOrThrow().publicKeyCreate(secret, false))
  } else {
    const ecdh = createECDH(curve.openssl)
    ecdh.setPrivateKey(secret)
    point = ecdh.getPublicKey()
  }
  const x = point.toString('base64url', 1, 33)
  const y = point.toString('base64url', 33)
  const publicKey = { kty: 'EC', crv: curve.jwk, x, y }
  return { publicKey, privateKey: { ...publicKey, d: secret.toString('base64url') } }
}
