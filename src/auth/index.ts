// The entry point `coves-auth/core`, for use with any web framework or none.
import type { Auth } from './types.js'

export { storeUnavailable } from '../lib/errors.js'
export { type AtprotoAuth, createAuth, type VerifyConfig } from './guard.js'
export type { IdentityStore, StoredDocument } from './identity/identity-store.js'
export type { AuthOptions, Verdict } from './options.js'
export type { Reason } from './reasons.js'
export type { Accepted, Refused, ResultReason, VerifyResult } from './result.js'
export type { AuthRule, RouteConfig } from './route.js'
export { createServiceToken, type ServiceTokenOptions } from './sign-service-token.js'
export { type MemoryStoreOptions, memoryStore } from './stores/memory.js'
export type {
  AuthStore,
  Changes,
  ReplayMark,
  ReplayStore,
  Revocation,
  RevocationStore,
} from './stores/store.js'
export type { Auth, CredentialKind } from './types.js'
export type { WellKnown } from './well-known.js'

/**
 * Returns `request.auth`, the authenticated caller, and throws if it is undefined. Use it in the
 * handler of a route with `auth: 'required'`, to get a type that excludes undefined.
 */
export function callerOf({ auth }: { auth?: Auth | undefined }): Auth {
  if (auth) return auth
  throw new Error("callerOf: this request has no caller; its route needs auth: 'required'")
}
