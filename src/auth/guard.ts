// Defines `createAuth`, the main entry of coves-auth. The object that it returns, called the guard,
// checks a request and gives either the authenticated caller or an error response to send.
import type { Cache } from '../lib/cache/bounded-map.js'
import { LookupDeadline } from '../lib/cache/lookup-deadline.js'
import { XrpcError } from '../lib/errors.js'
import { wrapCustomFetchWithLimits } from '../lib/http/custom-fetch.js'
import { GuardedFetcher } from '../lib/http/guarded-fetch.js'
import { createAuthenticator } from './authenticate.js'
import { runCallbackAndMapErrors, runOnVerdictHookAndLogErrors } from './host-app.js'
import { checkSecp256k1Support, loadSecp256k1Addon } from './identity/keys.js'
import { logRefusalIfRequestHasLogger, logUnexpectedError, warnOnce } from './log.js'
import { type AuthOptions, parseAuthOptions, type Settings } from './options.js'
import { createAuthorizationChecker } from './policy/approval.js'
import { Refusal, usesDpopScheme } from './refusal.js'
import {
  type AnyRequest,
  extractUnambiguousNsid,
  getHeader,
  getOriginalRequestPath,
  getPathIfUrlWasRewritten,
  getRateLimitKeyForClientIp,
} from './request.js'
import { type Accepted, type Refused, toAnonymousResult, toRefusedResult } from './result.js'
import {
  assertValidRouteAuthConfig,
  getAcceptedCredentialKinds,
  type RouteConfig,
} from './route.js'
import { startHourlyCleanup } from './tokens/hourly-cleanup.js'
import type { Attempt, Auth } from './types.js'
import { assertSetting } from './validation.js'
import { createWellKnownDocuments, type WellKnown } from './well-known.js'

const DEFAULT_KEY_IDS = ['#atproto']
const DEFAULT_CONFIG: VerifyConfig = { auth: 'required' }
const SLOW_SIGNATURES_WARNING =
  'the secp256k1 package did not load, so ES256K signatures are checked by node:crypto, which is slower. Install it beside your app or bundle.'
const NO_ADDRESS_WARNING =
  "a request has no usable client address, so bad tokens cannot be limited by address. Pass the client's ip to verify(), or set failureLimit to 0."

/**
 * The settings for authenticating one request: its route's auth rules, and optionally the client's
 * IP address.
 */
export interface VerifyConfig<Request = AnyRequest> extends RouteConfig<Request> {
  /**
   * The client's IP address, which is used to rate-limit clients that send bad tokens. Set it when
   * you verify a Fetch `Request`, because such a request does not carry an address.
   */
  ip?: string | undefined
}

/**
 * The object that authenticates requests, called the guard. `createAuth` returns it, and the
 * Fastify plugin exposes it as `app.atprotoAuth`.
 */
export interface AtprotoAuth<Request = AnyRequest> {
  /**
   * Checks a request's credential against a route's config, by default `{ auth: 'required' }`. A
   * bad token or an outage resolves to a result with `ok: false`. The promise rejects only if an
   * argument is malformed. Passing the client's address as `ip`, rather than as `config.ip`, lets
   * you reuse one config object for every request.
   *
   * @example
   * ```ts
   * import { createAuth } from 'coves-auth/core'
   *
   * const guard = createAuth({ did: 'did:web:feed.example', serviceId: '#bsky_fg' })
   *
   * export async function handle(request: Request, ip: string): Promise<Response> {
   *   const result = await guard.verify(request, { auth: 'required', ip })
   *   if (!result.ok) return Response.json(result.body, result)
   *   return Response.json({ did: result.auth.did }, { headers: result.headers })
   * }
   * ```
   */
  verify(
    request: Request,
    config?: VerifyConfig<Request> & { auth: 'required' },
    ip?: string,
  ): Promise<Accepted<Auth> | Refused>
  /**
   * Checks a request's credential. If the route allows anonymous requests, an accepted result may
   * have no caller.
   */
  verify(request: Request, config?: VerifyConfig<Request>, ip?: string): Promise<Accepted | Refused>

  /**
   * Checks a token that did not arrive in an HTTP header, such as one from a WebSocket message or a
   * job queue. It is checked as if sent with a POST, so a service token works only once and its
   * `lxm` must equal `config.nsid`. A DPoP-bound token is refused. The `allow` and `onVerdict`
   * callbacks receive a placeholder request that holds only the token.
   *
   * @example
   * ```ts
   * import { createAuth } from 'coves-auth/core'
   *
   * const guard = createAuth({ did: 'did:web:chat.example', serviceId: '#chat' })
   *
   * export async function identify(token: string): Promise<string> {
   *   const result = await guard.verifyToken(token, { auth: 'required', nsid: 'com.example.join' })
   *   if (!result.ok) throw new Error(`${result.reason}: ${result.detail}`)
   *   return result.auth.did
   * }
   * ```
   */
  verifyToken(
    token: string | null | undefined,
    config?: VerifyConfig & { auth: 'required' },
  ): Promise<Accepted<Auth> | Refused>
  /**
   * Checks a token that did not arrive in an HTTP header. If the `config.auth` rule allows
   * anonymous callers, an accepted result may have no caller.
   */
  verifyToken(token: string | null | undefined, config?: VerifyConfig): Promise<Accepted | Refused>

  /**
   * Drops what this process has cached about a DID, so that its DID document is fetched again. Call
   * it when a firehose identity or account event names the DID. Revocations stay in force. The
   * account's status is fetched again on the account's next request other than a GET or HEAD. If
   * the `accountCheck` option is `'always'`, a GET or HEAD fetches the status too.
   */
  forget(did: string): void
  /** The service's DID document and OAuth metadata, by the path at which to serve each. */
  readonly wellKnown: WellKnown
  /**
   * Methods that revoke tokens. A revocation takes effect within half a second in every process
   * that shares the store.
   */
  readonly revocations: {
    /** Revokes the one token with which this caller authenticated. */
    revokeToken(auth: Auth): Promise<void>
    /**
     * Revokes every token that has been issued to this DID so far. A service token with no `iat`
     * does not say when it was issued, so even a new one may be refused for a while. The returned
     * `undatedRefusedUntil` is the time at which those refusals end.
     */
    revokeAll(auth: Auth | { did: string }): Promise<{ undatedRefusedUntil: string }>
  }
  /** Each cache's size, hits and misses, for metrics. */
  readonly caches: readonly Cache[]
  /**
   * Stops the hourly deletion of expired entries from the caches and the store, and closes outbound
   * HTTP connections.
   */
  close(): Promise<void>
}

/**
 * The type of `AtprotoAuth.verify` with the extra `context` argument that the framework adapters
 * pass. `context` is the framework's object for one request. If a request is verified twice with
 * the same `context`, its single-use token or DPoP proof is not refused as a replay the second
 * time.
 */
export type VerifyInContext<Request> = (
  request: Request,
  config: VerifyConfig<Request>,
  ip: string | undefined,
  context: object,
) => Promise<Accepted | Refused>

/**
 * Creates a guard: an object that checks a request's token and tells your service which atproto
 * user is calling. It verifies service tokens, OAuth access tokens with or without DPoP, and PDS
 * session tokens. Create one guard and share it between routes, because it holds the caches. An
 * invalid option throws an error that names the option.
 *
 * @example
 * ```ts
 * import { createServer } from 'node:http'
 * import { createAuth } from 'coves-auth/core'
 *
 * const guard = createAuth({ did: 'did:web:feed.example', serviceId: '#bsky_fg' })
 *
 * export const server = createServer(async (request, response) => {
 *   const result = await guard.verify(request)
 *   response.writeHead(result.ok ? 200 : result.status, result.headers)
 *   response.end(JSON.stringify(result.ok ? { did: result.auth.did } : result.body))
 * })
 * ```
 */
export function createAuth<Request extends AnyRequest = AnyRequest>(
  options: AuthOptions<Request>,
): AtprotoAuth<Request> {
  const settings = parseAuthOptions(options)
  const { store, failures, onVerdict } = settings
  checkSecp256k1Support()
  const fetcher = createFetcher(settings)
  const authenticator = createAuthenticator(settings, store, fetcher.fetch)
  const getApproval = createAuthorizationChecker(settings)
  const cleanup = startHourlyCleanup(authenticator.caches, store)
  const checkedConfigs = new WeakSet<object>()
  const standInRequests = new WeakSet<object>()
  const spentIdsByContext = new WeakMap<object, string>()
  if (!loadSecp256k1Addon()) warnOnce(SLOW_SIGNATURES_WARNING)

  async function verify(
    request: Request,
    config: VerifyConfig<Request> = DEFAULT_CONFIG,
    ip = config.ip,
    context?: object,
  ): Promise<Accepted | Refused> {
    assertValidRequestConfigAndIp(request, config, ip)
    const rule = config.auth ?? settings.defaultAuth ?? 'required'
    const authorization = getHeader(request, 'authorization')
    if (rule === 'none' || (authorization === undefined && rule !== 'required')) {
      return { ok: true, auth: undefined, headers: {} }
    }

    const attempt = buildAuthAttemptFromRequest(request, config, authorization, ip)
    attempt.spentId = context && spentIdsByContext.get(context)
    const startedAt = onVerdict ? performance.now() : 0
    let result: Accepted | Refused
    let failure: XrpcError | undefined
    try {
      result = { ok: true, auth: await authenticator.authenticate(attempt), headers: {} }
      if (context && attempt.spentId) spentIdsByContext.set(context, attempt.spentId)
    } catch (error) {
      failure = await recordAuthFailureAndGetXrpcError(error, attempt, request)
      const policy = { ...settings, credentials: attempt.credentials }
      const isTolerated = rule === 'try' && (failure.status === 401 || failure.status === 403)
      result = isTolerated
        ? toAnonymousResult(failure, policy)
        : toRefusedResult(failure, authorization, policy)
    }

    if (onVerdict) {
      const seconds = (performance.now() - startedAt) / 1000
      const verdict = { kind: attempt.claimed?.kind, failure, seconds }
      runOnVerdictHookAndLogErrors(request, () => onVerdict(request, verdict))
    } else if (failure) {
      logRefusalIfRequestHasLogger(request, failure, settings.cures)
    }
    if (shouldSendDpopNonce(attempt))
      result.headers['dpop-nonce'] = await authenticator.loadCurrentDpopNonce()
    return result
  }

  async function verifyToken(token: unknown, config = DEFAULT_CONFIG): Promise<Accepted | Refused> {
    // The token may come from a client's JSON, so a value of another type is refused as malformed.
    const text = typeof token === 'string' ? token : ''
    const headers = token ? { authorization: `Bearer ${text}` } : {}
    const request: AnyRequest = { method: 'POST', url: '/', headers }
    standInRequests.add(request)
    return verify(request as Request, config)
  }

  function assertValidRequestConfigAndIp(
    request: Request,
    config: VerifyConfig<Request>,
    ip: unknown,
  ): void {
    assertSetting(request?.headers, 'request', "a Fetch Request, or Node's IncomingMessage")
    assertSetting(typeof (ip ?? '') === 'string', 'ip', 'a string')
    if (checkedConfigs.has(config)) return
    assertValidRouteAuthConfig(config)
    // Remember that this config is valid, so that it is not checked on every request. A config that
    // holds a client's IP address was built for a single request, so it is not worth remembering.
    if (config.ip === undefined) checkedConfigs.add(config)
  }

  function buildAuthAttemptFromRequest(
    request: Request,
    config: VerifyConfig<Request>,
    authorization: string | undefined,
    ip: string | undefined,
  ): Attempt {
    const verb = request.method ?? ''
    const path = getOriginalRequestPath(request)
    const routedPath = getPathIfUrlWasRewritten(request) ?? path

    function getIpRateLimitKeyOrWarn(): string | undefined {
      const address = getRateLimitKeyForClientIp(request, ip)
      const isMissing = address === undefined || address === 'unknown'
      // Warn of a missing IP address only if the per-address rate limit on bad tokens is on. A
      // token that is verified without an HTTP request gets a stand-in request, which never has an
      // address, so that case causes no warning.
      const isNeeded = settings.failureLimit > 0 && !standInRequests.has(request)
      if (isMissing && isNeeded) warnOnce(NO_ADDRESS_WARNING)
      return address
    }

    async function enforceFailureLimitForIp(): Promise<void> {
      const address = getIpRateLimitKeyOrWarn()
      if (address)
        await runCallbackAndMapErrors('failures.admitFetch', () => failures.admitFetch(address))
    }

    return {
      authorization,
      proof: getHeader(request, 'dpop'),
      verb,
      isQuery: verb === 'GET' || verb === 'HEAD',
      path,
      routedPath,
      method:
        config.nsid === undefined ? extractUnambiguousNsid(routedPath) : (config.nsid ?? undefined),
      needsScope: config.needsScope !== false,
      audiences: config.audiences ?? settings.audiences,
      keyIds: config.keyIds ?? DEFAULT_KEY_IDS,
      credentials: getAcceptedCredentialKinds(settings.credentials, config),
      getAddress: getIpRateLimitKeyOrWarn,
      deadline: new LookupDeadline(enforceFailureLimitForIp),
      approve: getApproval(request, config),
      claimed: undefined,
      spentId: undefined,
    }
  }

  /**
   * Converts an error from authentication into the error response to send. A refused token is also
   * reported, with the client's IP address, to the rate limit on refused tokens.
   */
  async function recordAuthFailureAndGetXrpcError(
    error: unknown,
    attempt: Attempt,
    request: Request,
  ) {
    if (!(error instanceof Refusal)) return logAndWrapUnexpectedError(error, request)
    const address = attempt.getAddress?.()
    if (address === undefined) return error
    const { claimed, deadline } = attempt
    try {
      const record = () => failures.record(address, error.reason, claimed, deadline.hasFetched)
      await runCallbackAndMapErrors('failures.record', record)
      return error
    } catch (recordError) {
      return logAndWrapUnexpectedError(recordError, request)
    }
  }

  function forget(did: string): void {
    assertSetting(typeof did === 'string', "forget's argument", 'a DID')
    authenticator.forget(did)
  }

  async function close(): Promise<void> {
    fetcher.close()
    await cleanup.stop()
  }

  return {
    verify: verify as AtprotoAuth<Request>['verify'],
    verifyToken: verifyToken as AtprotoAuth['verifyToken'],
    forget,
    wellKnown: createWellKnownDocuments(settings),
    revocations: authenticator.revocations,
    caches: authenticator.caches,
    close,
  }
}

/**
 * Returns an HTTP client that uses the `fetch` option if it is set, or else the built-in client.
 */
function createFetcher(settings: Settings): Pick<GuardedFetcher, 'fetch' | 'close'> {
  if (settings.fetch) return { fetch: wrapCustomFetchWithLimits(settings.fetch), close() {} }
  return new GuardedFetcher({
    operatorUrls: [settings.plcUrl, ...settings.trustedIssuers],
    allowPrivateNetwork: settings.allowPrivateNetwork ?? false,
  })
}

/**
 * Returns an `XrpcError` unchanged, because it already describes an HTTP response. Any other error
 * is logged and becomes a 500. Such an error is a bug in coves-auth, because errors from the app's
 * callbacks and from the store have been converted to `XrpcError` before they get here.
 */
function logAndWrapUnexpectedError(error: unknown, request: object): XrpcError {
  if (error instanceof XrpcError) return error
  logUnexpectedError(
    'a credential could not be checked, because of an unexpected error',
    error,
    request,
  )
  const options = { reason: 'internal_error', cause: error }
  return new XrpcError(500, 'InternalServerError', 'Internal server error', options)
}

/**
 * Returns whether the response should have a `DPoP-Nonce` header. Every response to a DPoP client
 * should have one (RFC 9449 §9). A request that has both a Bearer token and a DPoP proof gets no
 * nonce. Such a request was proxied by a PDS, and the client would mistake our nonce for the PDS's
 * own.
 */
function shouldSendDpopNonce({ authorization, proof, credentials }: Attempt): boolean {
  const isDpop = authorization === undefined ? proof !== undefined : usesDpopScheme(authorization)
  return isDpop && credentials?.includes('oauth') === true
}
