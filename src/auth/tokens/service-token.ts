import type { CallerResolver } from '../identity/caller-resolver.js'
import type { Identity } from '../identity/did-document.js'
import type { PublicKey } from '../identity/keys.js'
import type { Settings } from '../options.js'
import { Refusal } from '../refusal.js'
import type { SingleUse, Verifier } from '../types.js'
import {
  checkHeader,
  checkTimes,
  LEEWAY,
  nowSeconds,
  requiredString,
  timeMismatch,
} from './claims.js'
import { type Jwt, LABELER, withoutLabeler } from './jwt.js'

const MAX_LIFETIME = 3600
/** How long before its `exp` a token with no `iat` can have been issued. */
export const MAX_UNDATED_LIFETIME = MAX_LIFETIME + LEEWAY.future
const TYPES = ['jwt']
const LABEL_KEY = '#atproto_label'

/** An atproto inter-service token, signed with a key in the caller's DID document. */
export function serviceTokenVerifier(settings: Settings, dids: CallerResolver): Verifier {
  const ownNames = [settings.did + settings.serviceId, settings.did]

  return async (token, attempt) => {
    const { isQuery, method, audiences, budget, onStep } = attempt
    const { alg } = token.header
    if (alg !== 'ES256K' && alg !== 'ES256') {
      throw Refusal.mismatch('bad_algorithm', 'alg', alg, 'ES256K or ES256')
    }
    const iss = requiredString(token, 'iss')
    const keyId = keyIdOf(token, iss, attempt.keyIds)
    checkHeader(token, TYPES)
    onStep?.('header')

    const did = withoutLabeler(iss)
    const jti = isQuery && token.claims.jti === undefined ? undefined : requiredString(token, 'jti')
    if (token.subject !== did) {
      throw Refusal.mismatch('subject_mismatch', 'sub', token.claims.sub, 'the same as iss')
    }
    onStep?.('claims')

    const times = checkTimes(token, LEEWAY.fastClock)
    const { expiresAt, issuedAt = expiresAt - MAX_UNDATED_LIFETIME } = times
    const latest = Math.max(nowSeconds() + LEEWAY.future, times.issuedAt ?? 0) + MAX_LIFETIME
    if (expiresAt > latest) {
      throw timeMismatch('lifetime_too_long', 'exp', expiresAt, 'before', latest)
    }
    onStep?.('time')

    const aud = requiredString(token, 'aud')
    if (!ownNames.includes(aud) && !audiences.includes(aud)) {
      throw Refusal.mismatch('wrong_audience', 'aud', aud, [...ownNames, ...audiences].join(' or '))
    }
    onStep?.('audience')

    const lxm = requiredString(token, 'lxm')
    if (lxm !== method) {
      const wanted = method ?? "the route's NSID, and it has none"
      throw Refusal.mismatch('wrong_method', 'lxm', lxm, wanted)
    }
    onStep?.('method')

    let identity = dids.recent(did) ?? (await dids.resolveFor(did, attempt))
    const known = keyOf(identity, keyId)
    if (!known || !token.isSignedBy(known)) {
      // The key may have been rotated.
      identity = await dids.refresh(did, budget)
      const current = keyOf(identity, keyId)
      if (!current) throw new Refusal('did_incomplete', `no usable ${keyId} key`)
      if (!token.isSignedBy(current)) throw new Refusal('bad_signature')
    }
    onStep?.('signature')

    // A PDS may retry a proxied query with the same token.
    const singleUse: SingleUse | undefined = isQuery
      ? undefined
      : { what: 'token', id: `${did} ${jti}`, validUntil: expiresAt + LEEWAY.expiry }

    const { pds, otherPds } = identity
    return { did, kind: 'service', token, pds, otherPds, issuedAt, expiresAt, singleUse }
  }
}

/** The one key that the token names, if the route takes it. Older labelers name theirs in `iss`. */
function keyIdOf(token: Jwt, iss: string, keyIds: readonly string[]): string {
  const isLabeler = iss.endsWith(LABELER)
  if (isLabeler && !keyIds.includes(LABEL_KEY)) {
    throw Refusal.mismatch('unknown_kind', 'iss', iss, `a bare DID, unless keyIds has ${LABEL_KEY}`)
  }
  const allowed = isLabeler ? [LABEL_KEY] : keyIds
  const { kid = isLabeler ? LABEL_KEY : '#atproto' } = token.header
  if (typeof kid === 'string' && allowed.includes(kid)) return kid
  throw Refusal.mismatch('bad_header', 'kid', kid, allowed.join(' or '))
}

function keyOf({ signingKey, otherKeys }: Identity, keyId: string): PublicKey | undefined {
  return keyId === '#atproto' ? signingKey : otherKeys?.get(keyId)
}
