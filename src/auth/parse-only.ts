import { Refusal } from './refusal.js'
import { checkExpiry, kindOf } from './token/claims.js'
import type { Jwt } from './token/jwt.js'
import type { Auth } from './types.js'

/** AUTH_SKIP_VERIFY: takes the token's word. For development only. */
export function believe(token: Jwt): Auth {
  const { iss, iat } = token.claims
  const kind = kindOf(token) ?? 'oauth'
  if (kind !== 'session' && (typeof iss !== 'string' || iss === '')) {
    throw Refusal.mismatch('bad_claim', 'iss', iss, 'a non-empty string')
  }
  const did = token.subject
  if (!did)
    throw Refusal.mismatch('bad_claim', 'sub, or else iss,', token.claims.sub ?? iss, 'a DID')
  const issuedAt = typeof iat === 'number' ? iat : 0
  return { did, kind, token, issuer: token.issuerUrl, issuedAt, expiresAt: checkExpiry(token) }
}
