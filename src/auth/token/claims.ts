import { isDid } from '@atproto/did'
import { Refusal } from '../refusal.js'
import type { CredentialKind } from '../types.js'
import type { Jwt } from './jwt.js'

/** Seconds by which an issuer's clock may run ahead of ours, and behind it. */
export const LEEWAY = { future: 30, expiry: 5 }

/** The last second of the year 9999. A later `exp` is read as this, so that it can be stored. */
const END_OF_TIME = 253_402_300_799

const SESSION_SCOPES = new Set<unknown>([
  'com.atproto.access',
  'com.atproto.appPass',
  'com.atproto.appPassPrivileged',
])

export function nowSeconds(): number {
  return Date.now() / 1000
}

/** The token's shape picks its one verifier. */
export function kindOf(token: Jwt): CredentialKind | undefined {
  const { iss, scope } = token.claims
  if (iss === undefined) return SESSION_SCOPES.has(scope) ? 'session' : undefined
  if (typeof iss === 'string' && iss.startsWith('did:')) return isDid(iss) ? 'service' : undefined
  return token.issuerUrl ? 'oauth' : undefined
}

export function requiredSubject(token: Jwt): string {
  if (token.claims.sub !== undefined && token.subject) return token.subject
  throw new Refusal('bad_claim', 'sub must be a DID')
}

export function requiredString({ claims }: Jwt, name: string): string {
  const value = claims[name]
  if (typeof value === 'string' && value !== '') return value
  throw new Refusal('bad_claim', `${name} must be a non-empty string`)
}

export function optionalString(token: Jwt, name: string): string | undefined {
  const value = token.claims[name]
  if (value === undefined || typeof value === 'string') return value
  throw new Refusal('bad_claim', `${name} must be a string`)
}

export function optionalTime({ claims }: Jwt, name: 'exp' | 'iat' | 'nbf'): number | undefined {
  const value = claims[name]
  if (value === undefined) return undefined
  if (typeof value === 'number' && Number.isFinite(value)) return Math.min(value, END_OF_TIME)
  throw new Refusal('bad_claim', `${name} must be a number`)
}

/** RFC 7519 §4.1.4. Returns `exp`, if there is one. */
export function checkExpiry(token: Jwt, now = nowSeconds()): number | undefined {
  const exp = optionalTime(token, 'exp')
  if (exp !== undefined && now >= exp + LEEWAY.expiry) throw new Refusal('expired')
  return exp
}

/** RFC 7519 §4.1.4–6. `exp` is required. */
export function checkTimes(token: Jwt): { issuedAt: number | undefined; expiresAt: number } {
  const now = nowSeconds()
  const expiresAt = checkExpiry(token, now)
  if (expiresAt === undefined) throw new Refusal('bad_claim', 'exp is required')
  const issuedAt = optionalTime(token, 'iat')
  if (Math.max(issuedAt ?? 0, optionalTime(token, 'nbf') ?? 0) > now + LEEWAY.future) {
    throw new Refusal('not_yet_valid')
  }
  return { issuedAt, expiresAt }
}

/** RFC 7515 §4.1.9: `typ` is a media type, in any case, whose `application/` may be left out. */
export function typeOf({ header: { typ = 'JWT' } }: Jwt): string | undefined {
  if (typeof typ !== 'string') return undefined
  const type = typ.toLowerCase()
  return type.startsWith('application/') ? type.slice('application/'.length) : type
}

/** RFC 8725 §3.12: a token made for one use must not pass for another. */
export function checkHeader(token: Jwt, types: readonly unknown[]): void {
  if (!types.includes(typeOf(token))) throw new Refusal('bad_header', 'typ is for another use')
  // RFC 7515 §4.1.11: no extension is understood here.
  if (token.header.crit !== undefined) throw new Refusal('bad_header', 'crit is not supported')
}
