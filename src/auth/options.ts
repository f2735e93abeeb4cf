// The options of `createAuth`: their types, validation and defaults.
import { didWebToUrl, isDid, isDidWeb } from '@atproto/did'
import type { XrpcError } from '../lib/errors.js'
import type { CustomFetch } from '../lib/http/custom-fetch.js'
import { isObject } from '../lib/json.js'
import { RateLimiter } from '../lib/rate-limiter.js'
import { normalizeIssuerUrl } from './identity/issuer-url.js'
import { createAuthFailureRateLimiter, type FailureLimit } from './policy/failure-limit.js'
import type { Reason } from './reasons.js'
import type { AnyRequest } from './request.js'
import {
  type AuthRule,
  assertKnownAuthRule,
  checkAudiencesOption,
  checkCredentialKindsOption,
  type RouteConfig,
} from './route.js'
import { memoryStore } from './stores/memory.js'
import type { AuthStore } from './stores/store.js'
import { type Auth, CREDENTIAL_KINDS, type CredentialKind, SERVICE_ID } from './types.js'
import {
  assertSetting,
  FLAG_OPTIONS,
  FUNCTION_OPTIONS,
  isListOfValidStrings,
  OPTION_NAMES,
  rejectUnknownOptions,
} from './validation.js'

type MaybeAsync<T> = T | Promise<T>

/** The options of `createAuth` and of the Fastify plugin. Only `did` is required. */
export interface AuthOptions<Request = AnyRequest, Config = RouteConfig> {
  /** This service's DID, which tokens name as their audience. */
  did: string
  /**
   * The fragment that names this service in its DID document, such as `#bsky_fg`. A token's `aud`
   * may be the service's DID alone, or the DID followed by this fragment. The default is
   * `#coves_appview`.
   */
  serviceId?: string
  /**
   * The `type` of this service's entry in the DID document that coves-auth generates, such as
   * `BskyFeedGenerator`.
   */
  serviceType?: string
  /** Further `aud` values to accept, such as a second feed's DID. They are matched exactly. */
  audiences?: readonly string[]
  /**
   * The URL at which clients reach this service, which DPoP proofs must name. The URL may have a
   * path. If the service's DID is a `did:web`, the default is the origin that the DID names.
   */
  publicUrl?: string
  /** The directory that resolves a `did:plc`. The default is `https://plc.directory`. */
  plcUrl?: string
  /** The kinds of token to accept. The default is all three: `oauth`, `service` and `session`. */
  credentials?: readonly CredentialKind[]
  /** The URLs of OAuth issuers whose tokens are accepted for any DID. */
  trustedIssuers?: readonly string[]
  /**
   * If true, an OAuth token must be DPoP-bound, must have a scope, and must name this service in
   * its `aud` claim.
   */
  strict?: boolean
  /**
   * Which requests make this service ask the caller's PDS whether the account is active. The
   * default value is `'procedures'`, which means every request except GET and HEAD. An account that
   * is taken down can then go on reading. With the value `'always'`, GET and HEAD requests also ask
   * the PDS, but in the background, so the answer applies from the account's next request.
   */
  accountCheck?: 'procedures' | 'always'
  /**
   * The limit, per IP address and minute, on tokens that cause a network lookup and are then
   * refused. The default is 300, and 0 turns the limit off.
   */
  failureLimit?: number
  /**
   * The storage for the records of used single-use tokens and of revoked tokens. The default is
   * `memoryStore()`, which cannot be shared between processes.
   */
  store?: AuthStore
  /**
   * Whether a route needs an authenticated caller, for the routes whose own config does not say.
   * Without this option, a Fastify app that has such a route fails to start.
   */
  defaultAuth?: AuthRule
  /** If true, the response to a refused caller gives the reason in an `Auth-Reason` header. */
  development?: boolean
  /** If true, tokens are accepted without verification. Setting it in production throws. */
  skipVerify?: boolean
  /**
   * If true, verifying a token may fetch from plain http URLs and from private IP addresses, as a
   * local PDS needs. For development only.
   */
  allowPrivateNetwork?: boolean
  /**
   * Your own advice on how to fix a refusal, by reason code. It replaces the default advice in logs
   * and in the `Auth-Reason` header.
   */
  cures?: Partial<Record<Reason, string>>
  /**
   * Decides whether an authenticated caller may use the service. Returning `false` or `null` gives
   * a 403, and a thrown error with a 4xx status becomes the response. Returning `undefined` lets
   * the caller in, with a warning. This callback runs before a single-use token is recorded as
   * used, so a refused caller's token is not used up.
   */
  // biome-ignore lint/suspicious/noConfusingVoidType: a check that only throws returns nothing
  allow?: (auth: Auth, request: Request) => MaybeAsync<boolean | void>
  /**
   * A callback that receives each route's config once, and may return a function that checks a
   * caller's DID, such as against a rate limit. That function runs just before a single-use token
   * or DPoP proof is recorded as used, and refuses the caller by throwing.
   */
  admit?: (config: Config) => MaybeAsync<((did: string) => unknown) | undefined>
  /** A callback that receives the outcome of each credential check, for logs and metrics. */
  onVerdict?: (request: Request, verdict: Verdict) => unknown
  /**
   * Your own rate limiter for IP addresses that send bad tokens. By default, each process counts
   * the bad tokens in its own memory.
   */
  failures?: FailureLimit
  /**
   * Your own client for all outbound HTTP: a standard `fetch`, or a function that returns a status
   * and a body. If you set this option, coves-auth no longer blocks requests to private IP
   * addresses, so your client should block them.
   */
  fetch?: CustomFetch
}

/**
 * The outcome of checking one credential. It is passed to the app's `onVerdict` callback, for logs
 * and metrics.
 */
export interface Verdict {
  /** The kind of token (`oauth`, `service` or `session`), judging by its unverified contents. */
  kind: string | undefined
  /** Why the credential was refused. It is undefined if the credential passed. */
  failure: XrpcError | undefined
  /** How long the check took. */
  seconds: number
}

export type Settings = ReturnType<typeof parseAuthOptions<never, never>>

/** Checks the options and fills in their defaults. A bad option throws an error that names it. */
export function parseAuthOptions<Request, Config>(options: AuthOptions<Request, Config>) {
  assertSetting(isObject(options), 'did', 'given, in an object of options')
  rejectUnknownOptions(options, OPTION_NAMES)
  const service = parseServiceIdentityOptions(options)
  validateFlagAndCallbackOptions(options)

  const {
    audiences = [],
    credentials = CREDENTIAL_KINDS,
    plcUrl = 'https://plc.directory',
    trustedIssuers = [],
    accountCheck = 'procedures',
    failureLimit: limit = 300,
    store = memoryStore(),
    defaultAuth,
    cures = {},
  } = options
  checkAudiencesOption(audiences)
  checkCredentialKindsOption(credentials)
  assertSetting(Array.isArray(trustedIssuers), 'trustedIssuers', 'a list of URLs')
  assertSetting(
    ['procedures', 'always'].includes(accountCheck),
    'accountCheck',
    'procedures or always',
  )
  assertSetting(Number.isInteger(limit) && limit >= 0, 'failureLimit', 'a whole number')
  checkStoreOption(store)
  if (defaultAuth !== undefined) assertKnownAuthRule('defaultAuth', defaultAuth)
  const areTexts = isObject(cures) && isListOfValidStrings(Object.values(cures), Boolean)
  assertSetting(areTexts, 'cures', 'an object that maps reason codes to texts')

  const failures =
    options.failures ??
    createAuthFailureRateLimiter(new RateLimiter({ name: 'auth_failures', limit, seconds: 60 }))
  checkOptionIsFunction('failures.admitFetch', failures.admitFetch)
  checkOptionIsFunction('failures.record', failures.record)

  return {
    ...options,
    ...service,
    audiences,
    credentials,
    plcUrl: parseUrlOption('plcUrl', plcUrl),
    trustedIssuers: trustedIssuers.map((issuer) =>
      parseUrlOption('each of trustedIssuers', issuer),
    ),
    accountCheck,
    failureLimit: limit,
    failures,
    store,
    explains: options.development === true || options.skipVerify === true,
  }
}

/** Reads the options that say which service this is and where clients reach it. */
function parseServiceIdentityOptions(
  options: Pick<AuthOptions, 'did' | 'serviceId' | 'serviceType' | 'publicUrl'>,
) {
  const { did, serviceId = SERVICE_ID, serviceType } = options
  assertSetting(isDid(did), 'did', 'a DID, such as did:web:feed.example')
  const isFragment = typeof serviceId === 'string' && /^#[\w.~-]+$/.test(serviceId)
  assertSetting(isFragment, 'serviceId', 'a fragment, such as #bsky_fg')
  const isType = serviceType === undefined || isListOfValidStrings([serviceType], Boolean)
  assertSetting(isType, 'serviceType', 'a name, such as BskyFeedGenerator')

  const { publicUrl = isDidWeb(did) ? didWebToUrl(did).origin : undefined } = options
  const hasOwnServiceId = options.serviceId !== undefined
  return {
    serviceId,
    /**
     * Whether the app chose the `#fragment` that names this service in its DID document. If the app
     * did not, a default fragment is accepted in tokens, but is left out of error messages and of
     * the DID document.
     */
    hasOwnServiceId,
    /** The `aud` values that an error message lists as the ones this service expects. */
    namedAudiences: hasOwnServiceId ? [did + serviceId, did] : [did],
    publicUrl: publicUrl === undefined ? undefined : parsePublicUrlOption(publicUrl),
  }
}

function parsePublicUrlOption(value: unknown): string {
  return parseUrlOption('publicUrl', value).replace(/\/+$/, '')
}

function parseUrlOption(name: string, value: unknown): string {
  const url = normalizeIssuerUrl(value)
  assertSetting(url, name, 'an http or https URL with no query or password')
  return url
}

function validateFlagAndCallbackOptions<Request, Config>(
  options: AuthOptions<Request, Config>,
): void {
  for (const name of FLAG_OPTIONS) {
    assertSetting(
      options[name] === undefined || typeof options[name] === 'boolean',
      name,
      'true or false',
    )
  }
  for (const name of FUNCTION_OPTIONS) {
    if (options[name] !== undefined) checkOptionIsFunction(name, options[name])
  }
  if (options.skipVerify) {
    assertSetting(!isProduction(), 'skipVerify', 'false when NODE_ENV or ENV is production')
  }
}

function isProduction(): boolean {
  const { NODE_ENV = '', ENV = '' } = process.env
  return [NODE_ENV, ENV].some((name) => /^prod(uction)?$/i.test(name.trim()))
}

function checkStoreOption(store: AuthStore): void {
  const hasSecret = typeof store?.nonceSecret === 'string' && store.nonceSecret.length >= 16
  assertSetting(hasSecret, 'store.nonceSecret', 'a secret of 16 characters or more')
  checkOptionIsFunction('store.changes', store.changes)
  checkOptionIsFunction('store.replays.claim', store.replays?.claim)
  checkOptionIsFunction('store.revocations.of', store.revocations?.of)
  checkOptionIsFunction('store.revocations.blockedServers', store.revocations?.blockedServers)
  const { maxPerDid = 1 } = store.replays
  assertSetting(maxPerDid >= 1, 'store.replays.maxPerDid', 'at least 1')
}

function checkOptionIsFunction(name: string, value: unknown): void {
  assertSetting(typeof value === 'function', name, 'a function')
}
