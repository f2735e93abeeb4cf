// The guard's options and a route's config: their types, checks and defaults.
import { didWebToUrl, isDid, isDidWeb } from '@atproto/did'
import type { XrpcError } from '../lib/errors.js'
import type { Fetch } from '../lib/http/fetch.js'
import { isObject } from '../lib/json.js'
import { RateLimiter } from '../lib/rate-limiter.js'
import { warnOnce } from './host-app.js'
import { KEY_ID } from './identity/did-document.js'
import { parseIssuer } from './identity/issuer-url.js'
import { type FailureLimit, failureLimit } from './policy/failure-limit.js'
import type { Reason } from './reasons.js'
import type { AnyRequest } from './request.js'
import { memoryStore } from './stores/memory.js'
import type { AuthStore } from './stores/store.js'
import { type Auth, CREDENTIAL_KINDS, type CredentialKind, SERVICE_ID } from './types.js'

export const AUTH_RULES = ['required', 'optional', 'try', 'none'] as const
export type AuthRule = (typeof AUTH_RULES)[number]

export interface RouteConfig {
  /**
   * `optional` lets a caller go without a credential, but not with a bad one. `try` counts a bad
   * one as none. `none` reads no credential.
   */
  auth?: AuthRule
  /** The XRPC method that tokens and scopes must name, or null for none. The default is the path's. */
  nsid?: string | null
  /** Whether an OAuth caller needs more than the `atproto` scope. The default is true. */
  needsScope?: boolean
  /** Replaces the `audiences` option. */
  audiences?: readonly string[]
  /** The keys of a DID document that may sign a service token. The default is `['#atproto']`. */
  keyIds?: readonly string[]
}

type MaybeAsync<T> = T | Promise<T>

export interface AuthOptions<Request = AnyRequest, Config = RouteConfig> {
  /** This service's DID, which tokens name as their audience. */
  did: string
  /** The fragment that names this service in its DID document. The default is `#coves_appview`. */
  serviceId?: string
  /** Further `aud` values that pass, such as a second feed's DID. */
  audiences?: readonly string[]
  /** The origin that clients call, which DPoP proofs name. The default is a `did:web`'s own. */
  publicUrl?: string
  /** The default is `https://plc.directory`. */
  plcUrl?: string
  /** The kinds of token to accept. The default is all three. */
  credentials?: readonly CredentialKind[]
  /** OAuth issuers that may speak for any DID. */
  trustedIssuers?: readonly string[]
  /** Requires an OAuth token to be DPoP-bound, and to have a scope and this service as `aud`. */
  strict?: boolean
  /** The fetches that an address's bad tokens may cause in a minute: 300, or 0 for any number. */
  failureLimit?: number
  /** Holds used tokens and revocations. The default is in memory, for one process. */
  store?: AuthStore
  /** The rule for a route with no `auth`. Without it, such a route stops a Fastify app's start. */
  defaultAuth?: AuthRule
  /** Tells a refused caller why, in the `Auth-Reason` header. */
  development?: boolean
  /** Believes any token that parses. For development only. */
  skipVerify?: boolean
  /** Lets tokens and DID documents lead to http and private addresses. For development only. */
  allowPrivateNetwork?: boolean
  /** Replaces the advice that is given for these reason codes. */
  cures?: Partial<Record<Reason, string>>
  /**
   * Asked about every proven caller, before their token is used up. `false` is a 403, and a thrown
   * error with a 4xx `statusCode` is the answer.
   */
  // biome-ignore lint/suspicious/noConfusingVoidType: a check that only throws returns nothing
  allow?: (auth: Auth, request: Request) => MaybeAsync<boolean | void>
  /** Gives a route's last check before a single-use token is marked as used. It throws to refuse. */
  admit?: (config: Config) => MaybeAsync<((did: string) => unknown) | undefined>
  /** Told of each credential that is judged, for logs and metrics. */
  onVerdict?: (request: Request, verdict: Verdict) => unknown
  /** Replaces the count of each address's bad tokens, which each process keeps for itself. */
  failures?: FailureLimit
  /** Replaces the guarded fetch, and so the check of the addresses that tokens lead to. */
  fetch?: Fetch
}

export interface Verdict {
  /** The kind that the token claims to be. */
  kind: string | undefined
  /** Why the credential was refused, unless it passed. */
  failure: XrpcError | undefined
  seconds: number
}

export type Settings = ReturnType<typeof readOptions<never, never>>

const FLAGS = ['strict', 'development', 'skipVerify', 'allowPrivateNetwork'] as const
const CALLBACKS = ['allow', 'admit', 'onVerdict', 'fetch'] as const
const NAMES = new Set<string>([
  ...['did', 'serviceId', 'audiences', 'publicUrl', 'plcUrl', 'credentials', 'trustedIssuers'],
  ...['failureLimit', 'store', 'defaultAuth', 'cures', 'failures', ...FLAGS, ...CALLBACKS],
])

/** Checks the options, by name, and fills in the defaults. */
export function readOptions<Request, Config>(options: AuthOptions<Request, Config>) {
  check(isObject(options), 'did', 'given, in an object of options')
  for (const name of Object.keys(options)) check(NAMES.has(name), name, 'left out: it is no option')

  const { did, serviceId = SERVICE_ID, audiences = [], credentials = CREDENTIAL_KINDS } = options
  check(isDid(did), 'did', 'a DID, such as did:web:feed.example')
  check(
    typeof serviceId === 'string' && /^#[\w.~-]+$/.test(serviceId),
    'serviceId',
    'a fragment, such as #bsky_fg',
  )
  checkRoute({ auth: options.defaultAuth }, 'defaultAuth')
  checkRoute({ audiences })
  const isKinds = isListOf(credentials, (kind) => CREDENTIAL_KINDS.includes(kind as CredentialKind))
  check(
    isKinds && credentials.length > 0,
    'credentials',
    `a list from ${CREDENTIAL_KINDS.join(', ')}`,
  )

  const { publicUrl = isDidWeb(did) ? didWebToUrl(did).origin : undefined } = options
  const origin = publicUrl === undefined ? undefined : readUrl('publicUrl', publicUrl)
  check(!origin || origin === new URL(origin).origin, 'publicUrl', 'a URL with no path')
  const { plcUrl = 'https://plc.directory', trustedIssuers = [], cures = {} } = options
  check(Array.isArray(trustedIssuers), 'trustedIssuers', 'a list of URLs')
  check(
    isObject(cures) && isListOf(Object.values(cures), Boolean),
    'cures',
    'texts, by reason code',
  )

  for (const name of FLAGS)
    check(options[name] === undefined || typeof options[name] === 'boolean', name, 'true or false')
  const { NODE_ENV = '', ENV = '' } = process.env
  const isProduction = [NODE_ENV, ENV].some((name) => /^prod(uction)?$/i.test(name.trim()))
  check(
    !(options.skipVerify && isProduction),
    'skipVerify',
    'false when NODE_ENV or ENV is production',
  )

  const { failureLimit: limit = 300, store = memoryStore() } = options
  check(Number.isInteger(limit) && limit >= 0, 'failureLimit', 'a whole number')
  const failures =
    options.failures ?? failureLimit(new RateLimiter({ name: 'auth_failures', limit, seconds: 60 }))
  const isSecret = typeof store?.nonceSecret === 'string' && store.nonceSecret.length >= 16
  check(isSecret, 'store.nonceSecret', 'a secret of 16 characters or more')
  const functions = {
    'store.changes': store.changes,
    'store.replays.claim': store.replays?.claim,
    'store.revocations.of': store.revocations?.of,
    'store.revocations.blockedServers': store.revocations?.blockedServers,
    'failures.admitFetch': failures.admitFetch,
    'failures.record': failures.record,
    ...Object.fromEntries(
      CALLBACKS.filter((name) => options[name] !== undefined).map((name) => [name, options[name]]),
    ),
  }
  for (const [name, value] of Object.entries(functions))
    check(typeof value === 'function', name, 'a function')

  return {
    ...options,
    ...{ serviceId, audiences, credentials, store, failures, failureLimit: limit },
    publicUrl: origin,
    plcUrl: readUrl('plcUrl', plcUrl),
    trustedIssuers: trustedIssuers.map((issuer) => readUrl('each of trustedIssuers', issuer)),
    explains: options.development === true || options.skipVerify === true,
  }
}

const NEAR_MISSES = Object.entries({ keyId: 'keyIds', audience: 'audiences', lxm: 'nsid' })

/** A string in place of a list would match its own substrings, so each value's type is checked. */
export function checkRoute(config: RouteConfig, ruleName = 'auth'): void {
  const { auth, audiences, keyIds } = config
  // Not an error, since a Fastify route's config is shared with other plugins.
  for (const [name, meant] of NEAR_MISSES) {
    if (name in config) warnOnce(`a route's ${name} is ignored. Did you mean ${meant}?`)
  }
  if (auth !== undefined && !AUTH_RULES.includes(auth))
    check(false, ruleName, `one of ${AUTH_RULES.join(', ')}`)
  if (audiences !== undefined) {
    const isAudience = (name: string) => isDid(name.split('#')[0]) || parseIssuer(name)
    check(isListOf(audiences, isAudience), 'audiences', 'a list of DIDs or URLs')
  }
  if (keyIds !== undefined) {
    check(
      isListOf(keyIds, (id) => KEY_ID.test(id)),
      'keyIds',
      'a list of fragments, such as #atproto_label',
    )
  }
}

/** The arguments of `verify`. A config may hold other members, as a Fastify route's does. */
export function checkCall(request: AnyRequest, config: RouteConfig & { ip?: unknown }): void {
  check(request?.headers, 'request', "a Fetch Request, or Node's")
  check(typeof (config.ip ?? '') === 'string', 'ip', 'text')
  checkRoute(config)
}

function check(isValid: unknown, name: string, wanted: string): asserts isValid {
  if (!isValid) throw new TypeError(`coves-appview/auth: ${name} must be ${wanted}`)
}

function isListOf(list: unknown, isValid: (text: string) => unknown): boolean {
  return Array.isArray(list) && list.every((item) => typeof item === 'string' && isValid(item))
}

function readUrl(name: string, value: unknown): string {
  const parsed = parseIssuer(value)
  check(parsed, name, 'an http or https URL with no query or password')
  return parsed
}
