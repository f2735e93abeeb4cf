// The guard with no framework: a request goes in, and a caller or an answer comes out.

import type { Cache } from '../lib/cache/bounded-map.js'
import { LookupDeadline } from '../lib/cache/lookup-cache.js'
import { rootCause, storeUnavailable, XrpcError } from '../lib/errors.js'
import { GuardedFetcher } from '../lib/http/guarded-fetch.js'
import { createAuthenticator } from './authenticate.js'
import { callHost, logRefusal, observe, warnOnce, withFetchErrors } from './host-app.js'
import { nativeSecp256k1 } from './identity/keys.js'
import { type AuthOptions, checkCall, type RouteConfig, readOptions } from './options.js'
import { AuthError, Refusal, refusalHeaders, usesDpopScheme } from './refusal.js'
import { type AnyRequest, addressOf, headerOf, nsidCalledAt, pathIn } from './request.js'
import type { Attempt, Auth } from './types.js'

export { storeUnavailable } from '../lib/errors.js'
export type { IdentityStore, StoredDocument } from './identity/caller-resolver.js'
export type { AuthOptions, AuthRule, RouteConfig, Verdict } from './options.js'
export type { Reason } from './reasons.js'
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

const HOUR = 3_600_000
const KEY_IDS = ['#atproto']
const REQUIRED: VerifyConfig = { auth: 'required' }
const SLOW_SIGNATURES =
  'the secp256k1 package did not load, so ES256K signatures are checked by node:crypto, which is slower. Install it beside your app or bundle.'
const NO_ADDRESS =
  "a request has no usable client address, so bad tokens cannot be limited by address. Pass the client's ip to verify(), or set failureLimit to 0."

export interface VerifyConfig extends RouteConfig {
  /** The client's address, for the limit on bad tokens. A Fetch `Request` does not have one. */
  ip?: string | undefined
}

/** Send `headers` with the answer in both cases: they may hold a DPoP nonce. */
export type VerifyResult =
  | { ok: true; auth: Auth | undefined; headers: Record<string, string> }
  | {
      ok: false
      status: number
      body: { error: string; message: string }
      headers: Record<string, string>
      /** A stable code, for your log. */
      reason: string
      /** The error behind a 503. */
      cause?: unknown
    }

export interface AtprotoAuth<Request = AnyRequest> {
  /** Judges a request's credential. It rejects only for a malformed argument. */
  verify(request: Request, config?: VerifyConfig): Promise<VerifyResult>
  readonly revocations: {
    /** Refuses this token from now on. */
    revokeToken(auth: Auth): Promise<void>
    /** Refuses every token that was issued to this caller so far. */
    revokeAll(auth: Auth | { did: string }): Promise<{ undatedRefusedUntil: string }>
  }
  /** Each cache's size, hits and misses, for metrics. */
  readonly caches: readonly Cache[]
  /** Stops the hourly timer, and closes idle connections. */
  close(): Promise<void>
}

export function createAuth<Request extends AnyRequest = AnyRequest>(
  options: AuthOptions<Request>,
): AtprotoAuth<Request> {
  const settings = readOptions(options)
  const { store, failures, allow, admit, onVerdict } = settings
  const fetcher = new GuardedFetcher({
    operatorUrls: [settings.plcUrl, ...settings.trustedIssuers],
    allowPrivateNetwork: settings.allowPrivateNetwork ?? false,
  })
  const fetch = settings.fetch ? withFetchErrors(settings.fetch) : fetcher.fetch
  const { authenticate, nonce, revocations, caches } = createAuthenticator(settings, store, fetch)
  const admitChecks = new WeakMap<RouteConfig, ReturnType<NonNullable<typeof admit>>>()
  if (!nativeSecp256k1()) warnOnce(SLOW_SIGNATURES)

  async function verify(request: Request, config = REQUIRED): Promise<VerifyResult> {
    checkCall(request, config)
    const rule = config.auth ?? settings.defaultAuth ?? 'required'
    const authorization = headerOf(request, 'authorization')
    const headers: Record<string, string> = {}
    if (rule === 'none' || (authorization === undefined && rule !== 'required')) {
      return { ok: true, auth: undefined, headers }
    }

    const attempt = attemptOf(request, config, authorization)
    const startedAt = onVerdict ? performance.now() : 0
    let auth: Auth | undefined
    let failure: XrpcError | undefined
    try {
      auth = await authenticate(attempt)
    } catch (error) {
      failure = await countFailure(error, attempt)
    }
    if (onVerdict) {
      const seconds = (performance.now() - startedAt) / 1000
      observe(request, () => onVerdict(request, { kind: attempt.claimed?.kind, failure, seconds }))
    } else if (failure) logRefusal(request, failure, settings.cures)

    // RFC 9449 §9: on every answer. Not for a Bearer call with a stray proof, which comes from a
    // PDS's proxy that would take the nonce as its own.
    if (authorization === undefined ? attempt.proof !== undefined : usesDpopScheme(authorization)) {
      headers['dpop-nonce'] = await nonce()
    }
    if (!failure || (rule === 'try' && (failure.status === 401 || failure.status === 403))) {
      return { ok: true, auth, headers }
    }
    return answerFor(failure, { ...headers, ...refusalHeaders(failure, authorization, settings) })
  }

  function attemptOf(
    request: Request,
    config: VerifyConfig,
    authorization: string | undefined,
  ): Attempt {
    const verb = request.method ?? ''
    const path = pathIn(request)
    function address(): string | undefined {
      const group = addressOf(request, config.ip)
      if ((group ?? 'unknown') === 'unknown' && settings.failureLimit > 0) warnOnce(NO_ADDRESS)
      return group
    }
    async function admitFetch(): Promise<void> {
      const group = address()
      if (group) await callHost('failures.admitFetch', () => failures.admitFetch(group))
    }
    return {
      authorization,
      proof: headerOf(request, 'dpop'),
      verb,
      isQuery: verb === 'GET' || verb === 'HEAD',
      path,
      method: config.nsid === undefined ? nsidCalledAt(path) : (config.nsid ?? undefined),
      needsScope: config.needsScope !== false,
      audiences: config.audiences ?? settings.audiences,
      keyIds: config.keyIds ?? KEY_IDS,
      address,
      budget: new LookupDeadline(admitFetch),
      approve: (allow || admit) && ((auth) => approve(auth, request, config)),
      claimed: undefined,
    }
  }

  async function approve(auth: Auth, request: Request, config: RouteConfig): Promise<void> {
    // A check that only throws returns nothing. Any other empty answer, such as null, is a no.
    const answer = allow && (await callHost('allow', () => allow(auth, request)))
    if (!answer && answer !== undefined) {
      throw new AuthError(403, 'Forbidden', 'You are not allowed here', { reason: 'not_allowed' })
    }
    if (admit && auth.singleUse) {
      await callHost('admit', async () => {
        if (!admitChecks.has(config)) admitChecks.set(config, await admit(config))
        await (await admitChecks.get(config))?.(auth.did)
      })
    }
  }

  /** Gives the answer for an error, and counts a bad token against its sender. */
  async function countFailure(
    error: unknown,
    { address, claimed, budget }: Attempt,
  ): Promise<XrpcError> {
    // Every other function of the host's is called through `callHost`.
    if (!(error instanceof XrpcError)) return storeUnavailable(error)
    const group = error instanceof Refusal ? address?.() : undefined
    if (group === undefined) return error
    const record = () => failures.record(group, error.reason as string, claimed, budget.hasFetched)
    return callHost('failures.record', record).then(
      () => error,
      (failure) => failure,
    )
  }

  const cleanup = setInterval(async () => {
    for (const cache of caches) cache.dropExpired?.()
    try {
      await store.dropExpired?.()
    } catch (error) {
      process.emitWarning(`coves-auth: store.dropExpired failed: ${rootCause(error)}`)
    }
  }, HOUR).unref()

  async function close(): Promise<void> {
    clearInterval(cleanup)
    fetcher.close()
  }

  return { verify, revocations, caches, close }
}

/** The caller that the plugin, or your own middleware, has put in `request.auth`. */
export function callerOf({ auth }: { auth?: Auth | undefined }): Auth {
  if (auth) return auth
  throw new Error("callerOf: this request has no caller; its route needs auth: 'required'")
}

function answerFor(failure: XrpcError, guardHeaders: Record<string, string>): VerifyResult {
  const { status, error, message, reason = error, cause } = failure
  const headers: Record<string, string> = { 'content-type': 'application/json; charset=utf-8' }
  for (const [name, value] of Object.entries({ ...failure.headers, ...guardHeaders }))
    headers[name] ??= String(value)
  const answer = { ok: false, status, body: { error, message }, headers, reason } as const
  return cause === undefined ? answer : { ...answer, cause }
}
