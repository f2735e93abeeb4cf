// A route's config: its type, and the checks that keep a rule from being silently ignored.
import { isDid } from '@atproto/did'
import { KEY_ID } from './identity/did-document.js'
import { parseIssuer } from './identity/issuer-url.js'
import { warnOnce } from './log.js'
import type { AnyRequest } from './request.js'
import { type Auth, CREDENTIAL_KINDS, type CredentialKind } from './types.js'
import { check, isListOf, OPTION_NAMES } from './validation.js'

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
  /** Whether the route needs a caller. The default is the `defaultAuth` option. */
  auth?: AuthRule
  /**
   * The XRPC method that service tokens and `rpc:` scopes must name, or null if the route has none.
   * The default is taken from a path that ends in `/xrpc/<nsid>`.
   */
  nsid?: string | null
  /** Whether an OAuth caller needs more than the `atproto` scope. The default is true. */
  needsScope?: boolean
  /** Replaces the `audiences` option on this route. */
  audiences?: readonly string[]
  /** The keys of a DID document that may sign a service token. The default is `['#atproto']`. */
  keyIds?: readonly string[]
  /**
   * The kinds of token that this route accepts. The `credentials` option must accept them too.
   * A boolean is taken to be a CORS setting, and is ignored.
   */
  credentials?: readonly CredentialKind[] | boolean
  /**
   * Decides whether an authenticated caller may use this route, after the `allow` option has
   * passed them. A falsy answer is a 403, and a thrown error with a 4xx status is the answer.
   */
  allow?(auth: Auth, request: Request): unknown
}

const MISSPELLINGS = { keyId: 'keyIds', audience: 'audiences', lxm: 'nsid' }
const SETTABLE_OPTIONS: string[] = ['audiences', 'credentials', 'allow']

/** The warning for each key that looks like a rule, but has no effect in a route's config. */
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
export function checkRoute(config: RouteConfig<never>): void {
  const { auth, audiences, keyIds, credentials } = config
  if (auth !== undefined) checkAuthRule('auth', auth)
  if (audiences !== undefined) checkAudiences(audiences)
  if (Array.isArray(credentials)) checkCredentials(credentials)
  if (keyIds !== undefined) {
    const areKeyIds = isListOf(keyIds, (id) => KEY_ID.test(id))
    check(areKeyIds, 'keyIds', 'a list of fragments, such as #atproto_label')
  }
  warnOfIgnoredRules(config)
}

/** These mistakes only get a warning, because other plugins keep their keys in the same config. */
export function warnOfIgnoredRules(config: RouteConfig<never>): void {
  for (const name in config) {
    const warning = IGNORED_KEYS.get(name)
    if (warning && config[name as keyof RouteConfig] !== undefined) warnOnce(warning)
  }
  const { auth, allow, credentials } = config
  if (!Array.isArray(credentials) && toList(credentials).some(isCredentialKind)) {
    warnOnce(`a route's credentials is ignored unless it is a list, such as ['service'].`)
  }
  if (typeof allow === 'boolean' || toList(allow).some(isDid)) {
    warnOnce("a route's allow is ignored unless it is a function.")
  }
  if (auth === 'none' && (typeof allow === 'function' || Array.isArray(credentials))) {
    warnOnce("a route's allow and credentials are ignored when its auth is 'none'.")
  }
}

/** Returns the members of an array or a Set, or else a list of the one value. */
function toList(value: unknown): unknown[] {
  return Array.isArray(value) || value instanceof Set ? [...value] : [value]
}

export function checkAuthRule(name: string, rule: AuthRule): void {
  if (!AUTH_RULES.includes(rule)) check(false, name, `one of ${AUTH_RULES.join(', ')}`)
}

/** A single string is refused, because `includes` on a string would match any part of it. */
export function checkAudiences(audiences: unknown): void {
  const isAudience = (name: string) => isDid(name.split('#')[0]) || parseIssuer(name)
  check(isListOf(audiences, isAudience), 'audiences', 'a list of DIDs or URLs')
}

export function checkCredentials(kinds: readonly unknown[]): void {
  const isValid = isListOf(kinds, isCredentialKind) && kinds.length > 0
  check(isValid, 'credentials', `a list from ${CREDENTIAL_KINDS.join(', ')}`)
}

function isCredentialKind(value: unknown): boolean {
  return CREDENTIAL_KINDS.includes(value as CredentialKind)
}

/** Returns the kinds of token that both the guard's `credentials` option and the route accept. */
export function getAcceptedKinds(
  guardKinds: readonly CredentialKind[],
  { credentials, keyIds }: RouteConfig<never>,
): readonly CredentialKind[] {
  let kinds = guardKinds
  if (Array.isArray(credentials)) kinds = kinds.filter((kind) => credentials.includes(kind))
  // OAuth and session tokens act for the account, so a route that refuses its key refuses them too.
  if (keyIds && !keyIds.includes('#atproto')) kinds = kinds.filter((kind) => kind === 'service')
  return kinds
}
