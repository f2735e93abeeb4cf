import type { CallerResolver } from '../identity/caller-resolver.js'
import type { Identity } from '../identity/did-document.js'
import type { PublicKey } from '../identity/keys.js'
import type { Settings } from '../options.js'
import { Refusal } from '../refusal.js'
import type { SingleUse, Verifier } from '../types.js'
import {
  checkTypAndCritHeaders,
  createTimeOutOfRangeRefusal,
  getNowSeconds,
  LEEWAY,
  readAndValidateTimeClaims,
  requireStringClaim,
} from './claims.js'
import { type Jwt, LABELER_FRAGMENT, removeLabelerFragment } from './jwt.js'

const MAX_LIFETIME_SECONDS = 3600
/**
 * The longest that a service token with no `iat` claim can have been valid, in seconds. Subtracting
 * this from the token's `exp` gives the earliest time at which it can have been issued.
 */
export const MAX_UNDATED_LIFETIME = MAX_LIFETIME_SECONDS + LEEWAY.future
const TYPES = ['jwt']
const LABEL_KEY = '#atproto_label'

/**
 * Creates the verifier of service tokens, which are signed with a key in the caller's DID document.
 */
export function createServiceTokenVerifier(settings: Settings, dids: CallerResolver): Verifier {
  const ownAudiences = [settings.did + settings.serviceId, settings.did]

  return async (token, attempt) => {
    const { isQuery, method, audiences, deadline, onStep } = attempt
    const { alg } = token.header
    if (alg !== 'ES256K' && alg !== 'ES256') {
      throw Refusal.createForUnexpectedValue('bad_algorithm', 'alg', alg, 'ES256K or ES256')
    }
    const iss = requireStringClaim(token, 'iss')
    const keyId = requireAllowedKeyId(token, iss, attempt.keyIds)
    checkTypAndCritHeaders(token, TYPES)
    onStep?.('header')

    const did = removeLabelerFragment(iss)
    const jti = token.claims.jti === undefined ? undefined : requireStringClaim(token, 'jti')
    if (token.subject !== did) {
      throw Refusal.createForUnexpectedValue(
        'subject_mismatch',
        'sub',
        token.claims.sub,
        'the same as iss',
      )
    }
    onStep?.('claims')

    const { issuedAt, expiresAt } = requireValidTokenTimes(token)
    onStep?.('time')

    const aud = requireStringClaim(token, 'aud')
    if (!ownAudiences.includes(aud) && !audiences.includes(aud)) {
      const wanted = [...settings.namedAudiences, ...audiences].join(' or ')
      throw Refusal.createForUnexpectedValue('wrong_audience', 'aud', aud, wanted)
    }
    onStep?.('audience')

    const lxm = requireStringClaim(token, 'lxm')
    if (lxm !== method) {
      const wanted = method ?? "the route's NSID, and it has none"
      throw Refusal.createForUnexpectedValue('wrong_method', 'lxm', lxm, wanted)
    }
    onStep?.('method')

    let identity =
      dids.getCachedIdentityIfFresh(did) ?? (await dids.resolveIdentityForRequest(did, attempt))
    const cachedKey = findIdentityKeyById(identity, keyId)
    if (!cachedKey || !token.isSignedBy(cachedKey)) {
      // The caller may have rotated their key since their DID document was cached, so the document
      // is fetched again.
      identity = await dids.refreshIdentityUnlessCoolingDown(did, deadline)
      checkSignature(token, findIdentityKeyById(identity, keyId), keyId)
    }
    onStep?.('signature')

    // A token for an XRPC procedure may be used only once. A token for an XRPC query may be reused,
    // because a PDS may retry a proxied query with the same token.
    const singleUse = isQuery ? undefined : toReplayRecord(token, did, jti, expiresAt)

    const { pds, otherPds } = identity
    return { did, kind: 'service', token, pds, otherPds, issuedAt, expiresAt, singleUse }
  }
}

/**
 * Returns the id of the DID document key that the token claims to be signed with, such as
 * `#atproto`. Throws unless that id is in `allowedKeyIds`. The id normally comes from `kid`, but
 * older labeler services select their label key by adding `#atproto_labeler` to `iss`.
 */
function requireAllowedKeyId(token: Jwt, iss: string, allowedKeyIds: readonly string[]): string {
  const isLabeler = iss.endsWith(LABELER_FRAGMENT)
  if (isLabeler && !allowedKeyIds.includes(LABEL_KEY)) {
    throw Refusal.createForUnexpectedValue(
      'unknown_kind',
      'iss',
      iss,
      `a bare DID, unless keyIds has ${LABEL_KEY}`,
    )
  }
  const allowed = isLabeler ? [LABEL_KEY] : allowedKeyIds
  const { kid = isLabeler ? LABEL_KEY : '#atproto' } = token.header
  if (typeof kid === 'string' && allowed.includes(kid)) return kid
  throw Refusal.createForUnexpectedValue('bad_header', 'kid', kid, allowed.join(' or '))
}

/**
 * Throws unless the token is valid now and expires within an hour. For a token with no `iat`, the
 * returned `issuedAt` is the earliest time at which it can have been issued.
 */
function requireValidTokenTimes(token: Jwt): { issuedAt: number; expiresAt: number } {
  const { issuedAt, expiresAt } = readAndValidateTimeClaims(token, LEEWAY.fastClock)
  const latestStart = Math.max(getNowSeconds() + LEEWAY.future, issuedAt ?? 0)
  const latestExpiry = latestStart + MAX_LIFETIME_SECONDS
  if (expiresAt > latestExpiry) {
    throw createTimeOutOfRangeRefusal('lifetime_too_long', 'exp', expiresAt, 'before', latestExpiry)
  }
  return { issuedAt: issuedAt ?? expiresAt - MAX_UNDATED_LIFETIME, expiresAt }
}

function findIdentityKeyById(
  { signingKey, otherKeys }: Identity,
  keyId: string,
): PublicKey | undefined {
  return keyId === '#atproto' ? signingKey : otherKeys?.get(keyId)
}

function checkSignature(token: Jwt, key: PublicKey | undefined, keyId: string): void {
  if (!key) throw new Refusal('did_incomplete', `the DID document has no usable ${keyId} key`)
  if (token.isSignedBy(key)) return
  const expected = `the DID document's ${keyId} key, on ${key.type}, must verify the signature`
  throw new Refusal('bad_signature', `${expected}, and does not for ${token.header.alg}`)
}

/**
 * Returns the id and the expiry under which a token is recorded as used, so that a replay can be
 * refused. Some PDSes send no `jti`. The id is then made from `token.id`, a hash of the header and
 * payload, which the sender cannot change without breaking the signature.
 */
function toReplayRecord(token: Jwt, did: string, jti: string | undefined, exp: number): SingleUse {
  const id = jti === undefined ? `${did}#${token.id}` : `${did} ${jti}`
  return { what: 'token', id, validUntil: exp + LEEWAY.expiry }
}
