// The guard's options: their types, checks and defaults.
import { didWebToUrl, isDid, isDidWeb } from '@atproto/did'
import type { XrpcError } from '../lib/errors.js'
import type { CustomFetch } from '../lib/http/custom-fetch.js'
import { isObject } from '../lib/json.js'
import { RateLimiter } from '../lib/rate-limiter.js'
import { parseIssuer } from './identity/issuer-url.js'
import { createFailureLimit, type FailureLimit } from './policy/failure-limit.js'
import type { Reason } from './reasons.js'
import type { AnyRequest } from './request.js'
import {
  type AuthRule,
  checkAudiences,
  checkAuthRule,
  checkCredentials,
  type RouteConfig,
} from './route.js'
import { memoryStore } from './stores/memory.js'
import type { AuthStore } from './stores/store.js'
import { type Auth, CREDENTIAL_KINDS, type CredentialKind, SERVICE_ID } from './types.js'
import {
  check,
  checkOptionNames,
  FLAG_OPTIONS,
  FUNCTION_OPTIONS,
  isListOf,
  OPTION_NAMES,
} from './validation.js'

type MaybeAsync<T> = T | Promise<T>

/** The options of `createAuth` and of the Fastify plugin. Only `did` is required. */
export interface AuthOptions<Request = AnyRequest, Config = RouteConfig> {
  /** This service's DID, which tokens name as their audience. */
  did: string
  /**
   * The fragment that names this service in its DID document, such as `#bsky_fg`. Without it, a
   * token must name the bare DID, or the DID with `#coves_appview`.
   */
  serviceId?: string
  /** The service's `type` in the DID document of `wellKnown`, such as `BskyFeedGenerator`. */
  serviceType?: string
  /** Further `aud` values to accept, such as a second feed's DID. They are matched exactly. */
  audiences?: readonly string[]
  /**
   * The URL at which clients reach this service, which DPoP proofs must name. It may have a path.
   * The default is the origin of a `did:web`.
   */
  publicUrl?: string
  /** The directory that resolves a `did:plc`. The default is `https://plc.directory`. */
  plcUrl?: string
  /** The kinds of token to accept. The default is all three. */
  credentials?: readonly CredentialKind[]
  /** The URLs of OAuth issuers whose tokens are accepted for any DID. */
  trustedIssuers?: readonly string[]
  /** Requires an OAuth token to be DPoP-bound, to have a scope, and to name this service as `aud`. */
  strict?: boolean
  /**
   * Which requests ask the caller's PDS whether the account is active. With the default,
   * `procedures`, an account that is taken down can go on making GET requests. With `always`, a GET
   * asks in the background, and the answer applies from the next request.
   */
  accountCheck?: 'procedures' | 'always'
  /**
   * How many refused tokens from one address may cause a network lookup in a minute. The default
   * is 300, and 0 turns the limit off.
   */
  failureLimit?: number
  /** Holds used tokens and revocations. The default is `memoryStore()`, which serves one process. */
  store?: AuthStore
  /** The rule for a route that sets no `auth`. Without it, such a route stops a Fastify app's start. */
  defaultAuth?: AuthRule
  /** Tells a refused caller the reason, in the `Auth-Reason` header. */
  development?: boolean
  /** Accepts any token that parses, without verifying it. It is refused in production. */
  skipVerify?: boolean
  /** Lets the guard fetch http URLs and private addresses that tokens name. For development only. */
  allowPrivateNetwork?: boolean
  /** Replaces the advice that logs and the `Auth-Reason` header give for these reason codes. */
  cures?: Partial<Record<Reason, string>>
  /**
   * Decides whether an authenticated caller may use the service, before their token is used up.
   * `false` or `null` is a 403, and a thrown error with a 4xx status is the answer. `undefined`
   * passes, with a warning.
   */
  // biome-ignore lint/suspicious/noConfusingVoidType: a check that only throws returns nothing
  allow?: (auth: Auth, request: Request) => MaybeAsync<boolean | void>
  /**
   * Is called once for each route, and may return a check of the caller's DID that throws to
   * refuse. That check runs just before a single-use token or proof is recorded as used.
   */
  admit?: (config: Config) => MaybeAsync<((did: string) => unknown) | undefined>
  /** Is called after each credential has been checked, for logs and metrics. */
  onVerdict?: (request: Request, verdict: Verdict) => unknown
  /** Replaces the count of refused tokens by address, which each process otherwise keeps itself. */
  failures?: FailureLimit
  /**
   * Replaces all outbound HTTP, with a standard `fetch` or a function that returns
   * `{ status, body }`. The guard then no longer stops lookups from reaching private addresses.
   */
  fetch?: CustomFetch
}

/** The outcome of checking one credential, as `onVerdict` receives it. */
export interface Verdict {
  /** The kind that the token claims to be. */
  kind: string | undefined
  /** Why the credential was refused. It is undefined if the credential passed. */
  failure: XrpcError | undefined
  /** How long the check took. */
  seconds: number
}

export type Settings = ReturnType<typeof readOptions<never, never>>

/** Checks the options and fills in their defaults. A bad option throws an error that names it. */
export function readOptions<Request, Config>(options: AuthOptions<Request, Config>) {
  check(isObject(options), 'did', 'given, in an object of options')
  checkOptionNames(options, OPTION_NAMES)
  const service = readServiceOptions(options)
  checkFlagsAndFunctions(options)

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
  checkAudiences(audiences)
  checkCredentials(credentials)
  check(Array.isArray(trustedIssuers), 'trustedIssuers', 'a list of URLs')
  check(['procedures', 'always'].includes(accountCheck), 'accountCheck', 'procedures or always')
  check(Number.isInteger(limit) && limit >= 0, 'failureLimit', 'a whole number')
  checkStore(store)
  if (defaultAuth !== undefined) checkAuthRule('defaultAuth', defaultAuth)
  const areTexts = isObject(cures) && isListOf(Object.values(cures), Boolean)
  check(areTexts, 'cures', 'an object that maps reason codes to texts')

  const failures =
    options.failures ??
    createFailureLimit(new RateLimiter({ name: 'auth_failures', limit, seconds: 60 }))
  checkFunction('failures.admitFetch', failures.admitFetch)
  checkFunction('failures.record', failures.record)

  return {
    ...options,
    ...service,
    audiences,
    credentials,
    plcUrl: readUrl('plcUrl', plcUrl),
    trustedIssuers: trustedIssuers.map((issuer) => readUrl('each of trustedIssuers', issuer)),
    accountCheck,
    failureLimit: limit,
    failures,
    store,
    explains: options.development === true || options.skipVerify === true,
  }
}

/** Reads the options that say which service this is and where clients reach it. */
function readServiceOptions(
  options: Pick<AuthOptions, 'did' | 'serviceId' | 'serviceType' | 'publicUrl'>,
) {
  const { did, serviceId = SERVICE_ID, serviceType } = options
  check(isDid(did), 'did', 'a DID, such as did:web:feed.example')
  const isFragment = typeof serviceId === 'string' && /^#[\w.~-]+$/.test(serviceId)
  check(isFragment, 'serviceId', 'a fragment, such as #bsky_fg')
  const isType = serviceType === undefined || isListOf([serviceType], Boolean)
  check(isType, 'serviceType', 'a name, such as BskyFeedGenerator')

  const { publicUrl = isDidWeb(did) ? didWebToUrl(did).origin : undefined } = options
  const hasOwnServiceId = options.serviceId !== undefined
  return {
    serviceId,
    /** False if `serviceId` is the default, which is accepted but never shown to anyone. */
    hasOwnServiceId,
    /** This service's own `aud` values, as a message may name them. */
    namedAudiences: hasOwnServiceId ? [did + serviceId, did] : [did],
    publicUrl: publicUrl === undefined ? undefined : readPublicUrl(publicUrl),
  }
}

function readPublicUrl(value: unknown): string {
  return readUrl('publicUrl', value).replace(/\/+$/, '')
}

function readUrl(name: string, value: unknown): string {
  const url = parseIssuer(value)
  check(url, name, 'an http or https URL with no query or password')
  return url
}

function checkFlagsAndFunctions<Request, Config>(options: AuthOptions<Request, Config>): void {
  for (const name of FLAG_OPTIONS) {
    check(options[name] === undefined || typeof options[name] === 'boolean', name, 'true or false')
  }
  for (const name of FUNCTION_OPTIONS) {
    if (options[name] !== undefined) checkFunction(name, options[name])
  }
  if (options.skipVerify) {
    check(!isProduction(), 'skipVerify', 'false when NODE_ENV or ENV is production')
  }
}

function isProduction(): boolean {
  const { NODE_ENV = '', ENV = '' } = process.env
  return [NODE_ENV, ENV].some((name) => /^prod(uction)?$/i.test(name.trim()))
}

function checkStore(store: AuthStore): void {
  const hasSecret = typeof store?.nonceSecret === 'string' && store.nonceSecret.length >= 16
  check(hasSecret, 'store.nonceSecret', 'a secret of 16 characters or more')
  checkFunction('store.changes', store.changes)
  checkFunction('store.replays.claim', store.replays?.claim)
  checkFunction('store.revocations.of', store.revocations?.of)
  checkFunction('store.revocations.blockedServers', store.revocations?.blockedServers)
  const { maxPerDid = 1 } = store.replays
  check(maxPerDid >= 1, 'store.replays.maxPerDid', 'at least 1')
}

function checkFunction(name: string, value: unknown): void {
  check(typeof value === 'function', name, 'a function')
}
