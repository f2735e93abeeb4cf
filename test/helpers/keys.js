import {
  constants,
  createHash,
  createPrivateKey,
  generateKeyPairSync,
  randomUUID,
  sign,
} from 'node:crypto'
import { base58btc } from 'multiformats/bases/base58'

const CURVES = { ES256: 'P-256', ES256K: 'secp256k1', ES384: 'P-384', ES512: 'P-521' }
const MULTICODECS = { ES256K: [0xe7, 0x01], ES256: [0x80, 0x24] }
const ORDERS = {
  ES256K: 0xfffffffffffffffffffffffffffffffebaaedce6af48a03bbfd25e8cd0364141n,
  ES256: 0xffffffff00000000ffffffffffffffffbce6faada7179e84f3b9cac2fc632551n,
}

export const now = () => Math.floor(Date.now() / 1000)
export const encode = (value) => Buffer.from(JSON.stringify(value)).toString('base64url')
export const sha256 = (text) => createHash('sha256').update(text).digest('base64url')

/** A real key pair. It signs whatever it is given, so that tests can make faulty tokens too. */
export class Key {
  constructor(alg = 'ES256', { kid = randomUUID(), bits = 2048 } = {}) {
    const type = CURVES[alg] ? 'ec' : alg === 'EdDSA' ? 'ed25519' : 'rsa'
    // Node 20 can deadlock when it exports a key object that generateKeyPairSync returned.
    const pair = generateKeyPairSync(type, {
      namedCurve: CURVES[alg],
      modulusLength: bits,
      publicKeyEncoding: { format: 'jwk' },
      privateKeyEncoding: { format: 'jwk' },
    })
    const privateKey = createPrivateKey({ key: pair.privateKey, format: 'jwk' })
    Object.assign(this, { alg, kid, privateKey, jwk: pair.publicKey })
  }

  /** RFC 7638. */
  get thumbprint() {
    return sha256(JSON.stringify(this.jwk, Object.keys(this.jwk).sort()))
  }

  /** The uncompressed point. */
  get point() {
    const { x, y } = this.jwk
    return Buffer.concat([Buffer.of(4), Buffer.from(x, 'base64url'), Buffer.from(y, 'base64url')])
  }

  get multikey() {
    const { point } = this
    const prefix = [...MULTICODECS[this.alg], 2 + (point[64] & 1)]
    return base58btc.encode(Buffer.concat([Buffer.from(prefix), point.subarray(1, 33)]))
  }

  /** A field set to undefined is left out. */
  jwt(header, claims) {
    const data = `${encode({ alg: this.alg, ...header })}.${encode(claims)}`
    const pss = {
      padding: constants.RSA_PKCS1_PSS_PADDING,
      saltLength: constants.RSA_PSS_SALTLEN_DIGEST,
    }
    const key = { key: this.privateKey, dsaEncoding: 'ieee-p1363', ...(this.alg[0] === 'P' && pss) }
    const hash = this.alg === 'EdDSA' ? null : `sha${this.alg.slice(2, 5)}`
    return `${data}.${sign(hash, Buffer.from(data), key).toString('base64url')}`
  }

  /** A DPoP proof for one request. */
  proof(token, claims, header) {
    return this.jwt(
      { typ: 'dpop+jwt', jwk: this.jwk, ...header },
      { jti: randomUUID(), iat: now(), ath: sha256(token), ...claims },
    )
  }
}

/** The same token with its signature's other valid spelling: (r, n − s). */
export function respell(token, alg = 'ES256K') {
  const [header, claims, text] = token.split('.')
  const signature = Buffer.from(text, 'base64url')
  const s = ORDERS[alg] - BigInt(`0x${signature.toString('hex', 32)}`)
  signature.write(s.toString(16).padStart(64, '0'), 32, 'hex')
  return `${header}.${claims}.${signature.toString('base64url')}`
}

/** A token that only parse-only mode accepts. */
export function unverifiable(claims) {
  return `${encode({ alg: 'ES256', typ: 'JWT' })}.${encode(claims)}.c2lnbmF0dXJl`
}
