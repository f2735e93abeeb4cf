// The header and claim checks that all kinds of token have in common.
//
// jose's checks of exp, nbf and iat cannot replace these. jose checks the times only after the
// signature, and has one tolerance for all three. The checks here run before any key is fetched,
// and again each time a token is used.
import { isDid } from '@atproto/did'
import type { Reason } from '../reasons.js'
import { Refusal } from '../refusal.js'
import type { CredentialKind } from '../types.js'
import { type Jwt, removeLabelerFragment } from './jwt.js'

/** The seconds by which a token issuer's clock may differ from ours. */
export const LEEWAY = {
  /**
   * How many seconds in the future a token's `nbf` claim may be. The same limit applies to the
   * `iat` claim of an OAuth access token.
   */
  future: 30,
  /**
   * How many seconds in the future `iat` may be in a service token, a session token or a DPoP
   * proof. Bluesky's reference PDS has the same tolerance.
   */
  fastClock: 180,
  /** How many seconds after its `exp` a token is still accepted. */
  expiry: 5,
}

/**
 * The last second of the year 9999, in epoch seconds. A later time in a token's claims is lowered
 * to this value, so that the time can be stored.
 */
const MAX_TIME = 253_402_300_799

const SESSION_SCOPES = new Set<unknown>([
  'com.atproto.access',
  'com.atproto.appPass',
  'com.atproto.appPassPrivileged',
])

/** Returns the current time in epoch seconds, with a fraction. */
export function getNowSeconds(): number {
  return Date.now() / 1000
}

/**
 * Returns whether a token looks like a session, OAuth or service token, judging by its unverified
 * `iss`, `scope` and `typ`. Returns undefined if it looks like none of them.
 */
export function detectTokenKind(token: Jwt): CredentialKind | undefined {
  const { iss, scope } = token.claims
  if (iss === undefined) return SESSION_SCOPES.has(scope) ? 'session' : undefined
  if (typeof iss !== 'string' || !iss.startsWith('did:')) {
    return token.issuerUrl ? 'oauth' : undefined
  }
  // The token's subject has already been validated as a DID. If the `iss` claim is the same string,
  // it need not be validated again.
  const isBareDid = iss === token.subject || isDid(iss)
  if (!isBareDid) return isDid(removeLabelerFragment(iss)) ? 'service' : undefined
  const isSession = SESSION_SCOPES.has(scope) && getNormalizedTypHeader(token) === 'at+jwt'
  return isSession ? 'session' : 'service'
}

/** Returns a claim's value, and throws a `Refusal` unless it is a string that is not empty. */
export function requireStringClaim({ claims }: Jwt, name: string): string {
  const value = claims[name]
  if (typeof value === 'string' && value !== '') return value
  throw Refusal.createForUnexpectedValue('bad_claim', name, value, 'a non-empty string')
}

/**
 * Returns a time claim in epoch seconds, or undefined if the token lacks the claim. Throws a
 * `Refusal` if the claim is not a number.
 */
export function readTimeClaim({ claims }: Jwt, name: 'exp' | 'iat' | 'nbf'): number | undefined {
  const value = claims[name]
  if (value === undefined) return undefined
  if (typeof value === 'number' && Number.isFinite(value)) return Math.min(value, MAX_TIME)
  throw Refusal.createForUnexpectedValue('bad_claim', name, value, 'a number')
}

/** Throws a `Refusal` if the token has expired (RFC 7519 §4.1.4). Returns `exp`, if it has one. */
export function readExpClaimOrThrowIfExpired(
  token: Jwt,
  now = getNowSeconds(),
): number | undefined {
  const exp = readTimeClaim(token, 'exp')
  if (exp !== undefined && now >= exp + LEEWAY.expiry) {
    throw createTimeOutOfRangeRefusal('expired', 'exp', exp, 'after', now)
  }
  return exp
}

/**
 * Throws a `Refusal` if the token has no `exp`, has expired, or is not valid yet according to its
 * `iat` or `nbf`.
 */
export function readAndValidateTimeClaims(
  token: Jwt,
  iatLeeway = LEEWAY.future,
): { issuedAt: number | undefined; expiresAt: number } {
  const now = getNowSeconds()
  const expiresAt = readExpClaimOrThrowIfExpired(token, now)
  if (expiresAt === undefined)
    throw Refusal.createForUnexpectedValue('bad_claim', 'exp', undefined, 'a number')
  const issuedAt = readTimeClaim(token, 'iat')
  const notBefore = readTimeClaim(token, 'nbf')
  if (issuedAt !== undefined && issuedAt > now + iatLeeway) {
    throw createTimeOutOfRangeRefusal('not_yet_valid', 'iat', issuedAt, 'before', now + iatLeeway)
  }
  if (notBefore !== undefined && notBefore > now + LEEWAY.future) {
    throw createTimeOutOfRangeRefusal(
      'not_yet_valid',
      'nbf',
      notBefore,
      'before',
      now + LEEWAY.future,
    )
  }
  return { issuedAt, expiresAt }
}

/**
 * Creates the error for a token's time claim, such as `exp`, that is too early or too late. The
 * message shows the claim's value and the limit as ISO dates.
 */
export function createTimeOutOfRangeRefusal(
  reason: Reason,
  name: string,
  value: number,
  side: 'before' | 'after',
  limit: number,
): Refusal {
  return Refusal.createForUnexpectedValue(
    reason,
    name,
    toIsoDate(value),
    `${side} ${toIsoDate(limit)}`,
  )
}

function toIsoDate(epochSeconds: number): string {
  return new Date(Math.max(0, Math.floor(epochSeconds)) * 1000).toISOString()
}

/**
 * Returns the header's `typ` in lower case. A leading `application/` is removed, because RFC 7515
 * §4.1.9 makes that prefix optional. A header with no `typ` counts as `jwt`.
 */
export function getNormalizedTypHeader({ header: { typ = 'JWT' } }: Jwt): string | undefined {
  if (typeof typ !== 'string') return undefined
  const type = typ.toLowerCase()
  return type.startsWith('application/') ? type.slice('application/'.length) : type
}

/**
 * Throws a `Refusal` unless the header's `typ` is one of the given types, so that a token made for
 * one use cannot pass for another (RFC 8725 §3.12). Also throws if the header has a `crit` member.
 */
export function checkTypAndCritHeaders(token: Jwt, types: readonly unknown[]): void {
  const { typ, crit } = token.header
  if (!types.includes(getNormalizedTypHeader(token))) {
    throw Refusal.createForUnexpectedValue('bad_header', 'typ', typ, types.join(' or '))
  }
  // RFC 7515 §4.1.11: `crit` lists extensions that a verifier must understand, and we support none.
  if (crit !== undefined)
    throw Refusal.createForUnexpectedValue('bad_header', 'crit', crit, 'left out')
}
