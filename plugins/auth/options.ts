import type { FastifyContextConfig, FastifyRequest } from 'fastify'
import { memoryStore } from '../../src/auth/memory-store.js'
import { checkOption, type GuardOptions, guardSettings } from '../../src/auth/settings.js'
import type { AuthStore } from '../../src/auth/store.js'
import type { Attempt } from '../../src/auth/types.js'
import type { XrpcError } from '../../src/errors.js'
import { AuthFailures } from '../../src/limits/auth-failures.js'
import type { Fetch } from '../../src/net/fetch.js'

export const AUTH_RULES = ['required', 'optional', 'none'] as const
export type AuthRule = (typeof AUTH_RULES)[number]

export interface AuthOptions extends GuardOptions {
  /** Holds replay marks and revocations. The default is in memory, for one process. */
  store?: AuthStore
  /** The rule for a route with no `config.auth`. Without it, such a route stops the start. */
  defaultAuth?: AuthRule
  /** Tells a refused caller why, in the `Auth-Reason` header. */
  development?: boolean
  /** Replaces the guarded fetch, and so the check of the addresses that tokens lead to. */
  fetch?: Fetch
  /** Replaces the count of each address's bad tokens, which each process keeps for itself. */
  failures?: FailureLimit
  /** Gives a route's last check, made before a replay mark is stored. It throws to refuse. */
  admit?: (config: FastifyContextConfig) => ((did: string) => void) | undefined
  /** Told of each credential that is judged, for logs and metrics. */
  onVerdict?: (request: FastifyRequest, verdict: Verdict) => void
}

export interface FailureLimit {
  /** Runs before a request's first fetch, and throws to forbid it. */
  admitFetch(address: string): Promise<void>
  record(address: string, reason: string, claimed: Attempt['claimed']): Promise<void>
}

export interface Verdict {
  /** The kind that the token claims to be. */
  kind: string | undefined
  /** What the caller was answered, unless they passed. */
  failure: XrpcError | undefined
  seconds: number
}

const NAMES = new Set<string>([
  ...['did', 'serviceId', 'publicUrl', 'plcUrl', 'credentials', 'trustedIssuers', 'strict'],
  ...['skipVerify', 'allowPrivateNetwork', 'store', 'defaultAuth', 'development', 'fetch'],
  ...['failureLimit', 'failures', 'admit', 'onVerdict'],
  // Fastify's own.
  ...['prefix', 'logLevel', 'logSerializers'],
])

export type Options = ReturnType<typeof readOptions>

export function readOptions(options: AuthOptions) {
  for (const name of Object.keys(options))
    checkOption(NAMES.has(name), name, 'left out: it is no option')
  const settings = guardSettings(options)
  const { store = memoryStore(), defaultAuth, development = false } = options
  const { fetch, admit, onVerdict } = options
  const failures: FailureLimit = options.failures ?? new AuthFailures(settings.failureLimit)

  const { NODE_ENV = '', ENV = '' } = process.env
  const isProduction = [NODE_ENV, ENV].some((name) => name.trim().toLowerCase() === 'production')
  const isSafe = !(settings.skipVerify && isProduction)
  checkOption(isSafe, 'skipVerify', 'false when NODE_ENV or ENV is production')
  const isRule = defaultAuth === undefined || AUTH_RULES.includes(defaultAuth)
  checkOption(isRule, 'defaultAuth', `one of ${AUTH_RULES.join(', ')}`)
  checkOption(typeof development === 'boolean', 'development', 'true or false')
  const isSecret = typeof store?.nonceSecret === 'string' && store.nonceSecret.length >= 16
  checkOption(isSecret, 'store.nonceSecret', 'a secret of 16 characters or more')
  const required = {
    'store.changes': store.changes,
    'store.replays.claim': store.replays?.claim,
    'store.revocations.of': store.revocations?.of,
    'store.revocations.blockedServers': store.revocations?.blockedServers,
    'failures.admitFetch': failures.admitFetch,
    'failures.record': failures.record,
  }
  for (const [name, value] of Object.entries({ ...required, fetch, admit, onVerdict })) {
    const isLeftOut = value === undefined && !(name in required)
    checkOption(isLeftOut || typeof value === 'function', name, 'a function')
  }
  const explains = development || settings.skipVerify
  return {
    settings,
    publicUrl: settings.publicUrl,
    store,
    defaultAuth,
    explains,
    fetch,
    failures,
    admit,
    onVerdict,
  }
}
