// The checks of a header and claims that every kind of token shares.
import { isDid } from '@atproto/did'
import type { Reason } from '../reasons.js'
import { Refusal } from '../refusal.js'
import type { CredentialKind } from '../types.js'
import { type Jwt, withoutLabeler } from './jwt.js'

/** Seconds by which another clock may run ahead of ours, and behind it. */
export const LEEWAY = {
  future: 30,
  /** For the `iat` of what a PDS or a phone signs. The reference OAuth server allows as much. */
  fastClock: 180,
  expiry: 5,
}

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
  if (typeof iss === 'string' && iss.startsWith('did:')) {
    // Most tokens have no other `sub`, and the token remembers that its subject is a DID.
    if (iss !== token.subject && !isDid(iss))
      return isDid(withoutLabeler(iss)) ? 'service' : undefined
    return SESSION_SCOPES.has(scope) && typeOf(token) === 'at+jwt' ? 'session' : 'service'
  }
  return token.issuerUrl ? 'oauth' : undefined
}

export function requiredString({ claims }: Jwt, name: string): string {
  const value = claims[name]
  if (typeof value === 'string' && value !== '') return value
  throw Refusal.mismatch('bad_claim', name, value, 'a non-empty string')
}

export function optionalTime({ claims }: Jwt, name: 'exp' | 'iat' | 'nbf'): number | undefined {
  const value = claims[name]
  if (value === undefined) return undefined
  if (typeof value === 'number' && Number.isFinite(value)) return Math.min(value, END_OF_TIME)
  throw Refusal.mismatch('bad_claim', name, value, 'a number')
}

/** RFC 7519 §4.1.4. Returns `exp`, if there is one. */
export function checkExpiry(token: Jwt, now = nowSeconds()): number | undefined {
  const exp = optionalTime(token, 'exp')
  if (exp !== undefined && now >= exp + LEEWAY.expiry) {
    throw timeMismatch('expired', 'exp', exp, 'after', now)
  }
  return exp
}

/** RFC 7519 §4.1.4–6. `exp` is required. */
export function checkTimes(
  token: Jwt,
  iatLeeway = LEEWAY.future,
): { issuedAt: number | undefined; expiresAt: number } {
  const now = nowSeconds()
  const expiresAt = checkExpiry(token, now)
  if (expiresAt === undefined) throw Refusal.mismatch('bad_claim', 'exp', undefined, 'a number')
  const issuedAt = optionalTime(token, 'iat')
  const notBefore = optionalTime(token, 'nbf')
  if (issuedAt !== undefined && issuedAt > now + iatLeeway) {
    throw timeMismatch('not_yet_valid', 'iat', issuedAt, 'before', now + iatLeeway)
  }
  if (notBefore !== undefined && notBefore > now + LEEWAY.future) {
    throw timeMismatch('not_yet_valid', 'nbf', notBefore, 'before', now + LEEWAY.future)
  }
  return { issuedAt, expiresAt }
}

export function timeMismatch(
  reason: Reason,
  name: string,
  value: number,
  side: 'before' | 'after',
  limit: number,
): Refusal {
  const date = (seconds: number) => new Date(Math.max(0, Math.floor(seconds)) * 1000).toISOString()
  return Refusal.mismatch(reason, name, date(value), `${side} ${date(limit)}`)
}

/** RFC 7515 §4.1.9: `typ` is a media type, in any case, whose `application/` may be left out. */
export function typeOf({ header: { typ = 'JWT' } }: Jwt): string | undefined {
  if (typ === 'JWT') return 'jwt'
  if (typeof typ !== 'string') return undefined
  const type = typ.toLowerCase()
  return type.startsWith('application/') ? type.slice('application/'.length) : type
}

/** RFC 8725 §3.12: a token made for one use must not pass for another. */
export function checkHeader(token: Jwt, types: readonly unknown[]): void {
  if (!types.includes(typeOf(token))) {
    throw Refusal.mismatch('bad_header', 'typ', token.header.typ, types.join(' or '))
  }
  // RFC 7515 §4.1.11: no extension is understood here.
  const { crit } = token.header
  if (crit !== undefined) throw Refusal.mismatch('bad_header', 'crit', crit, 'left out')
}
