const USE_PROXY =
  "Call through the user's PDS with the atproto-proxy header, or send a getServiceAuth token."

/**
 * Each reason code for refusing a credential, with advice on how to fix the problem. The codes are
 * public API and never change.
 */
export const FIXES = {
  missing_header: 'Send Authorization: Bearer <token>.',
  bad_scheme: 'Use the Bearer or DPoP scheme, a space, then the token.',
  token_too_large: 'Keep the token within 8 KiB.',
  malformed_token: 'Send a JWT: three base64url parts, the first two of them JSON objects.',
  unknown_kind: `Send a service token, an accessJwt, or an OAuth token with an iss. ${USE_PROXY}`,
  kind_disabled: 'Send a kind of credential that the credentials option lists.',
  bad_claim: 'Have the issuer add the claim, or give it the right type.',
  bad_header: 'Send an access or service token, with no crit and a typ and kid that fit its kind.',
  not_access_token: 'Send the access token. This is an ID token, or was signed for another use.',
  bad_algorithm: 'Sign with an asymmetric algorithm that this kind of token allows.',
  symmetric_token: `Only the PDS that issued this token can verify it. ${USE_PROXY}`,
  expired: 'Get a new token. If it is new, check both clocks.',
  not_yet_valid: "Check both clocks: the token's iat or nbf is too far ahead.",
  lifetime_too_long: 'Ask for a service token that expires within an hour.',
  wrong_audience: "Ask for a token whose aud is this service's DID, with its fragment.",
  wrong_method: 'Ask for a service token whose lxm is the method that you call.',
  subject_mismatch: 'Leave sub out of a service token, or make it equal iss.',
  strict_mode: 'The strict option is on: send a DPoP-bound token with a scope and an aud.',
  missing_atproto_scope: 'Ask for the atproto scope.',
  insufficient_scope: 'Ask for the scope that the message names.',
  not_allowed: "The service's own allow check has refused this caller.",
  address_forbidden:
    'Serve the URL that the token leads to by https, at a public address. In development, set allowPrivateNetwork.',
  did_unreachable: 'Check that this server can reach plcUrl, or the did:web host.',
  did_not_found: 'Use a did:plc or host-only did:web whose document exists and has that id.',
  did_incomplete: 'Publish an #atproto key and an #atproto_pds origin in the DID document.',
  issuer_unreachable: "Check that this server can reach the issuer's metadata and jwks_uri.",
  issuer_invalid: 'Publish metadata whose issuer equals iss, and a jwks_uri with up to 32 keys.',
  empty_jwks: `The issuer publishes no key that this server can use. ${USE_PROXY}`,
  unknown_key: "Publish the token's key in the issuer's JWKS. A new key is found within 30 s.",
  bad_signature: 'Get a new token: this one was altered, or its key is not the published one.',
  issuer_not_bound:
    "Sign in at the issuer that the user's PDS names, or list this one in trustedIssuers.",
  pds_unreachable: "Check that this server can reach the PDS in the user's DID document.",
  upstream_rate_limit:
    'Wait for Retry-After: the directory, a PDS or an issuer is limiting this server.',
  session_rejected: 'Sign in again: the PDS does not know this as a session of this DID.',
  account_inactive: 'The account is deactivated, taken down or deleted. Reactivate it at its PDS.',
  dpop_required: 'This token is bound to a key: send it with the DPoP scheme and a proof.',
  dpop_unbound: 'Send a token with no cnf as Bearer. Only an OAuth cnf.jkt binding is supported.',
  dpop_malformed: 'Send one DPoP header: a dpop+jwt of up to 4 KiB with a public jwk, jti and iat.',
  dpop_wrong_request: "Set htm to the request's verb and htu to publicUrl plus the path.",
  dpop_wrong_token: "Set ath to the token's base64url SHA-256.",
  dpop_wrong_key: "Sign the proof with the key that the token's cnf.jkt names.",
  dpop_bad_signature: 'Sign the proof with the key in its own jwk header.',
  dpop_stale: "Make a new proof for each request, and check the client's clock.",
  dpop_nonce: "Send again with the answer's DPoP-Nonce in the proof. Every client starts this way.",
  dpop_replayed: 'Make a new proof, with a new jti, for each request.',
  replayed: 'Get a new service token for each POST.',
  revoked: 'Get a new token: this one was revoked here.',
  blocked: 'The operator has blocked this DID or its server.',
} as const

/** A stable code that says why a credential was refused. */
export type Reason = keyof typeof FIXES
