import {
  constants,
  createECDH,
  createPrivateKey,
  generateKeyPairSync,
  hash,
  type JsonWebKey,
  type KeyObject,
  randomUUID,
  sign,
} from 'node:crypto'
import { toBase58Btc } from '@atcute/multibase'

/** A token's claims or header. A field set to undefined is left out. */
export type Fields = Record<string, unknown>

type JwkPair = { publicKey: JsonWebKey; privateKey: JsonWebKey }

const CURVES: Record<string, [jwk: string, openssl: string]> = {
  ES256: ['P-256', 'prime256v1'],
  ES256K: ['secp256k1', 'secp256k1'],
  ES384: ['P-384', 'secp384r1'],
  ES512: ['P-521', 'secp521r1'],
}
const PSS = {
  padding: constants.RSA_PKCS1_PSS_PADDING,
  saltLength: constants.RSA_PSS_SALTLEN_DIGEST,
}

export const now = (): number => Math.floor(Date.now() / 1000)
export const encode = (value: unknown): string =>
  Buffer.from(JSON.stringify(value)).toString('base64url')
const sha256 = (text: string): string => hash('sha256', text, 'base64url')

/** A real key pair. It signs whatever it is given, so that tests can make faulty tokens too. */
export class Key {
  readonly alg: string
  readonly kid: string
  readonly jwk: JsonWebKey
  readonly privateKey: KeyObject

  /** `bits` is for RSA. `seed` is for ES256 and ES256K: the same seed gives the same key. */
  constructor(alg = 'ES256', options: { kid?: string; bits?: number; seed?: string } = {}) {
    const { kid = randomUUID(), bits = 2048, seed } = options
    const pair = seed === undefined ? generate(alg, bits) : derive(alg, seed)
    this.alg = alg
    this.kid = kid
    this.jwk = pair.publicKey
    this.privateKey = createPrivateKey({ key: pair.privateKey, format: 'jwk' })
  }

  /** RFC 7638. A token that is bound to this key has it as `cnf.jkt`. */
  get thumbprint(): string {
    return sha256(JSON.stringify(this.jwk, Object.keys(this.jwk).sort()))
  }

  /** The uncompressed point. */
  get point(): Buffer {
    const { x = '', y = '' } = this.jwk
    return Buffer.concat([Buffer.of(4), Buffer.from(x, 'base64url'), Buffer.from(y, 'base64url')])
  }

  /** The public key as a DID document has it. */
  get multikey(): string {
    const { point } = this
    const codec = this.alg === 'ES256K' ? [0xe7, 0x01] : [0x80, 0x24]
    const parity = 2 + (point.readUInt8(64) & 1)
    return `z${toBase58Btc(Buffer.of(...codec, parity, ...point.subarray(1, 33)))}`
  }

  jwt(header: Fields, claims: Fields): string {
    const { alg, privateKey } = this
    const data = `${encode({ alg, ...header })}.${encode(claims)}`
    const key = { key: privateKey, dsaEncoding: 'ieee-p1363' as const, ...(alg[0] === 'P' && PSS) }
    const digest = alg === 'EdDSA' ? null : `sha${alg.slice(2, 5)}`
    return `${data}.${sign(digest, Buffer.from(data), key).toString('base64url')}`
  }

  /** A DPoP proof for one request. `claims` gives its `htm`, `htu` and `nonce`. */
  proof(token: string, claims?: Fields, header?: Fields): string {
    return this.jwt(
      { typ: 'dpop+jwt', jwk: this.jwk, ...header },
      { jti: randomUUID(), iat: now(), ath: sha256(token), ...claims },
    )
  }
}

function generate(alg: string, bits: number): JwkPair {
  // Node 20 can deadlock when it exports a generated key object. Its types lack the JWK form.
  const generateJwks = generateKeyPairSync as (type: string, options: object) => unknown
  return generateJwks(CURVES[alg] ? 'ec' : alg === 'EdDSA' ? 'ed25519' : 'rsa', {
    namedCurve: CURVES[alg]?.[0],
    modulusLength: bits,
    publicKeyEncoding: { format: 'jwk' },
    privateKeyEncoding: { format: 'jwk' },
  }) as JwkPair
}

function derive(alg: string, seed: string): JwkPair {
  const [crv, curve] = CURVES[alg] ?? []
  if (!curve || !alg.startsWith('ES256')) throw new TypeError('A seed needs ES256 or ES256K')
  const d = sha256(seed)
  const ecdh = createECDH(curve)
  ecdh.setPrivateKey(d, 'base64url')
  const point = ecdh.getPublicKey()
  const [x, y] = [point.toString('base64url', 1, 33), point.toString('base64url', 33)]
  const publicKey = { kty: 'EC', crv, x, y }
  return { publicKey, privateKey: { ...publicKey, d } }
}
