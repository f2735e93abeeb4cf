// Defines the auth config of one route. Also validates such a config, and warns of settings in it
// that have no effect.
import { isDid } from '@atproto/did'
import { KEY_ID } from './identity/did-document.js'
import { normalizeIssuerUrl } from './identity/issuer-url.js'
import { warnOnce } from './log.js'
import type { AnyRequest } from './request.js'
import { type Auth, CREDENTIAL_KINDS, type CredentialKind } from './types.js'
import { assertSetting, isListOfValidStrings, OPTION_NAMES } from './validation.js'

export const AUTH_RULES = ['required', 'optional', 'try', 'none'] as const

/**
 * Says whether a route needs a caller.
 *
 * - `required` refuses a request with no credential or a bad one.
 * - `optional` accepts a request with no credential, and refuses a bad one.
 * - `try` treats a bad credential as no credential.
 * - `none` does not read the credential.
 */
export type AuthRule = (typeof AUTH_RULES)[number]

/** The rules for one route. */
export interface RouteConfig<Request = AnyRequest> {
  /**
   * Whether the route needs an authenticated caller. The default comes from the service-wide
   * `defaultAuth` option.
   */
  auth?: AuthRule
  /**
   * The NSID of the route's XRPC method, which service tokens and OAuth `rpc:` scopes must name.
   * Use null for a route that is not an XRPC method. By default, the NSID is read from a path that
   * ends in `/xrpc/<nsid>`.
   */
  nsid?: string | null
  /**
   * Whether an OAuth token needs a scope that covers this route's method, in addition to the basic
   * `atproto` scope. The default is true.
   */
  needsScope?: boolean
  /**
   * The `aud` values that this route accepts besides the service's own DID. This list replaces the
   * service-wide `audiences` option.
   */
  audiences?: readonly string[]
  /** The keys of a DID document that may sign a service token. The default is `['#atproto']`. */
  keyIds?: readonly string[]
  /**
   * The kinds of token that this route accepts. A kind must also be allowed by the service-wide
   * `credentials` option. A boolean is ignored, because a CORS plugin may keep its own boolean
   * `credentials` setting in the same route config.
   */
  credentials?: readonly CredentialKind[] | boolean
  /**
   * Decides whether an authenticated caller may use this route. It runs after the service-wide
   * `allow` option has accepted the caller. A falsy result gives a 403, and a thrown error with a
   * 4xx status becomes the response.
   */
  allow?(auth: Auth, request: Request): unknown
}

const MISSPELLINGS = { keyId: 'keyIds', audience: 'audiences', lxm: 'nsid' }
const SETTABLE_OPTIONS: string[] = ['audiences', 'credentials', 'allow']

/**
 * The warning to emit for each key that has no effect in a route's config: a misspelled rule, or an
 * option that can only be set for the whole service.
 */
const IGNORED_KEYS = new Map<string, string>()
for (const [name, meant] of Object.entries(MISSPELLINGS)) {
  IGNORED_KEYS.set(name, `a route's ${name} is ignored. Did you mean ${meant}?`)
}
for (const name of OPTION_NAMES.filter((option) => !SETTABLE_OPTIONS.includes(option))) {
  IGNORED_KEYS.set(
    name,
    `a route's ${name} is ignored, because it is an option of the whole guard.`,
  )
}

/** Throws if a rule in a route's config is malformed, and warns of any that has no effect. */
export function assertValidRouteAuthConfig(config: RouteConfig<never>): void {
  const { auth, audiences, keyIds, credentials } = config
  if (auth !== undefined) assertKnownAuthRule('auth', auth)
  if (audiences !== undefined) checkAudiencesOption(audiences)
  if (Array.isArray(credentials)) checkCredentialKindsOption(credentials)
  if (keyIds !== undefined) {
    const areKeyIds = isListOfValidStrings(keyIds, (id) => KEY_ID.test(id))
    assertSetting(areKeyIds, 'keyIds', 'a list of fragments, such as #atproto_label')
  }
  warnOfIgnoredRouteOptions(config)
}

/**
 * Warns of auth rules in a route's config that have no effect. It does not throw, because other
 * plugins share the config object, and a key that looks like a mistake may be one of theirs.
 */
export function warnOfIgnoredRouteOptions(config: RouteConfig<never>): void {
  for (const name in config) {
    const warning = IGNORED_KEYS.get(name)
    if (warning && config[name as keyof RouteConfig] !== undefined) warnOnce(warning)
  }
  const { auth, allow, credentials } = config
  if (!Array.isArray(credentials) && convertToArray(credentials).some(isCredentialKind)) {
    warnOnce(`a route's credentials is ignored unless it is a list, such as ['service'].`)
  }
  if (typeof allow === 'boolean' || convertToArray(allow).some(isDid)) {
    warnOnce("a route's allow is ignored unless it is a function.")
  }
  if (auth === 'none' && (typeof allow === 'function' || Array.isArray(credentials))) {
    warnOnce("a route's allow and credentials are ignored when its auth is 'none'.")
  }
}

/** Returns the members of an array or a Set, or else a list of the one value. */
function convertToArray(value: unknown): unknown[] {
  return Array.isArray(value) || value instanceof Set ? [...value] : [value]
}

export function assertKnownAuthRule(name: string, rule: AuthRule): void {
  if (!AUTH_RULES.includes(rule)) assertSetting(false, name, `one of ${AUTH_RULES.join(', ')}`)
}

/**
 * Throws unless `audiences` is a list of DIDs or URLs. A lone string is not accepted in place of a
 * list, because `audiences.includes(aud)` would then match any substring.
 */
export function checkAudiencesOption(audiences: unknown): void {
  const isAudience = (name: string) => isDid(name.split('#')[0]) || normalizeIssuerUrl(name)
  assertSetting(isListOfValidStrings(audiences, isAudience), 'audiences', 'a list of DIDs or URLs')
}

export function checkCredentialKindsOption(kinds: readonly unknown[]): void {
  const isValid = isListOfValidStrings(kinds, isCredentialKind) && kinds.length > 0
  assertSetting(isValid, 'credentials', `a list from ${CREDENTIAL_KINDS.join(', ')}`)
}

function isCredentialKind(value: unknown): boolean {
  return CREDENTIAL_KINDS.includes(value as CredentialKind)
}

/** Returns the kinds of token that are accepted both by the whole service and by the route. */
export function getAcceptedCredentialKinds(
  guardKinds: readonly CredentialKind[],
  { credentials, keyIds }: RouteConfig<never>,
): readonly CredentialKind[] {
  let kinds = guardKinds
  if (Array.isArray(credentials)) kinds = kinds.filter((kind) => credentials.includes(kind))
  // `#atproto` is an account's main signing key. A route that does not accept that key requires a
  // signature by another key in the DID document, such as a labeler's key. Only a service token can
  // carry such a signature, so the other kinds of token are refused.
  if (keyIds && !keyIds.includes('#atproto')) kinds = kinds.filter((kind) => kind === 'service')
  return kinds
}
