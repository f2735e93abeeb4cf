import { ALGORITHMS } from '../identity/keys.js'
import { usesDpopScheme } from './oauth/dpop-verifier.js'
import { InsufficientScope, type Refusal } from './refusal.js'

const ALGS = `algs="${[...ALGORITHMS.keys()].join(' ')}"`

/** The `WWW-Authenticate` value: RFC 6750 §3, RFC 9449 §7.1 and §9, RFC 9728 §5.1. */
export function challengeFor(
  failure: Refusal | InsufficientScope,
  authorization: string | undefined,
  publicUrl: string | undefined,
): string {
  const metadata =
    publicUrl && `resource_metadata="${publicUrl}/.well-known/oauth-protected-resource"`
  const { reason } = failure
  if (reason === 'missing_header' || reason === 'bad_scheme') {
    return metadata ? `Bearer ${metadata}, DPoP ${ALGS}` : 'Bearer'
  }
  const params = errorParams(failure) + (metadata ? `, ${metadata}` : '')
  // The official client reads a challenge only if it starts with the scheme that it used.
  const isDpop = usesDpopScheme(authorization) || reason === 'dpop_required'
  return isDpop ? `DPoP ${params}, ${ALGS}` : `Bearer ${params}`
}

function errorParams(failure: Refusal | InsufficientScope): string {
  if (failure instanceof InsufficientScope) {
    return `error="insufficient_scope", scope="${failure.scope}"`
  }
  switch (failure.reason) {
    case 'dpop_nonce':
      return 'error="use_dpop_nonce"'
    case 'dpop_malformed':
    case 'dpop_wrong_request':
    case 'dpop_wrong_token':
    case 'dpop_bad_signature':
    case 'dpop_stale':
    case 'dpop_replayed':
      return 'error="invalid_dpop_proof"'
    default:
      return 'error="invalid_token"'
  }
}
