import { hash } from 'node:crypto'

export { Key } from 'coves-appview/testing'

export const now = () => Math.floor(Date.now() / 1000)
export const encode = (value) => Buffer.from(JSON.stringify(value)).toString('base64url')
export const sha256 = (text) => hash('sha256', text, 'base64url')

const ORDERS = {
  ES256K: 0xfffffffffffffffffffffffffffffffebaaedce6af48a03bbfd25e8cd0364141n,
  ES256: 0xffffffff00000000ffffffffffffffffbce6faada7179e84f3b9cac2fc632551n,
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
