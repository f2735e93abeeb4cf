// The Fastify plugin of coves-auth. It checks each request's token against the auth settings of the
// request's route, and then either sets the caller on the request or sends a refusal.
import type {
  FastifyContextConfig,
  FastifyInstance,
  FastifyPluginAsync,
  FastifyReply,
  FastifyRequest,
  onRequestHookHandler,
} from 'fastify'
import type { VerifyInContext } from '../src/auth/guard.js'
import {
  type Auth,
  type AuthRule,
  type AuthOptions as CoreOptions,
  createAuth,
  type AtprotoAuth as Guard,
  type RouteConfig,
  type VerifyConfig,
  type VerifyResult,
} from '../src/auth/index.js'
import { extractNsid } from '../src/auth/request.js'
import {
  AUTH_RULES,
  assertValidRouteAuthConfig,
  warnOfIgnoredRouteOptions,
} from '../src/auth/route.js'
import { assertSetting, OPTION_NAMES, rejectUnknownOptions } from '../src/auth/validation.js'

export * from '../src/auth/index.js'

/** The Fastify plugin's options: every option of `createAuth`, plus `wellKnown`. */
export interface AuthOptions extends CoreOptions<FastifyRequest, FastifyContextConfig> {
  /**
   * If true, the plugin serves the `/.well-known/` documents that describe this service, such as
   * its DID document. Their routes need no token. `app.atprotoAuth.wellKnown` lists the documents.
   */
  wellKnown?: boolean
}

/** The type of `app.atprotoAuth`, the object that verifies tokens and revokes them. */
export type AtprotoAuth = Guard

declare module 'fastify' {
  interface FastifyContextConfig extends RouteConfig<FastifyRequest> {}
  interface FastifyRequest {
    /** The DID of the authenticated caller, or undefined if the request is anonymous. */
    userDid: string | undefined
    /** The authenticated caller and their token, or undefined if the request is anonymous. */
    auth: Auth | undefined
  }
  interface FastifyInstance {
    /**
     * The object that verifies tokens. Use it to revoke a caller's tokens, or to check a token
     * outside a route.
     */
    atprotoAuth: AtprotoAuth
  }
}

/**
 * The symbol under which each request stores the auth settings that it was last checked against.
 * The stored value is null until the request has been checked.
 */
const CHECKED_RULE = Symbol('checked rule')
const NO_AUTH: VerifyConfig = { auth: 'none' }
/**
 * The pattern of a route URL that serves many XRPC methods, such as `/xrpc/:nsid` or `/xrpc/*`. On
 * such a route, the method's name must be read from each request's path.
 */
const ANY_METHOD_ROUTE = /\/xrpc\/[^/]*[:*][^/]*$/
/**
 * The options of `app.register` that are meant for Fastify itself. Fastify also passes them on to
 * the plugin, which must not reject them as unknown options.
 */
const REGISTER_OPTIONS = ['prefix', 'logLevel', 'logSerializers']

type CheckedRequest = FastifyRequest & { [CHECKED_RULE]?: VerifyConfig | null }
type Done = (error?: Error) => void

/**
 * The Fastify plugin that authenticates requests. Before a request's body is read, the plugin
 * either sets `request.userDid` and `request.auth` or sends a refusal. Each route must set
 * `config.auth` to `required`, `optional` or `none`. Await the registration before adding routes,
 * so that a route that forgets `config.auth` stops the app from starting.
 *
 * @example
 * ```ts
 * import auth, { callerOf } from 'coves-auth'
 * import Fastify from 'fastify'
 *
 * export async function createApp() {
 *   const app = Fastify()
 *   await app.register(auth, { did: 'did:web:feed.example', serviceId: '#bsky_fg' })
 *   app.post('/xrpc/com.example.ping', { config: { auth: 'required' } }, async (request) => ({
 *     did: callerOf(request).did,
 *   }))
 *   return app
 * }
 * ```
 */
const auth: FastifyPluginAsync<AuthOptions> = async (app, pluginOptions) => {
  if (app.hasDecorator('atprotoAuth')) {
    throw new Error('coves-auth is registered already, in this scope or in one around it')
  }
  const { wellKnown, ...options } = extractAndValidateAuthOptions(pluginOptions)
  const guard = createAuth(options as CoreOptions)
  app.addHook('onClose', guard.close)
  app.decorate('atprotoAuth', guard)
  app.decorateRequest('userDid', undefined)
  app.decorateRequest('auth', undefined)
  app.decorateRequest(CHECKED_RULE, null)
  addAuthHooks(app, guard, options.defaultAuth)

  if (wellKnown) {
    for (const [path, document] of Object.entries(guard.wellKnown)) {
      app.get(path, { config: { auth: 'none' } }, async () => document)
    }
  }
  // This plugin is also published as `coves-appview/auth`. Register an empty plugin with that name,
  // so that other plugins can list either name in their Fastify `dependencies`.
  app.register(markAsUnencapsulatedPlugin(async () => {}, 'coves-appview/auth'))
}

/**
 * Returns the options without those that are meant for Fastify's `register`, such as `prefix`.
 * Throws if an option's name is unknown, or if `wellKnown` is not a boolean.
 */
function extractAndValidateAuthOptions(given: AuthOptions): AuthOptions {
  const entries = Object.entries(given).filter(([name]) => !REGISTER_OPTIONS.includes(name))
  const options = Object.fromEntries(entries) as AuthOptions
  rejectUnknownOptions(options, [...OPTION_NAMES, 'wellKnown'])
  assertSetting(typeof (options.wellKnown ?? false) === 'boolean', 'wellKnown', 'true or false')
  return options
}

/** Adds the hooks that authenticate each request as its route's `config.auth` requires. */
function addAuthHooks(app: FastifyInstance, guard: Guard, defaultAuth: AuthRule | undefined): void {
  const rules = new WeakMap<object, VerifyConfig>()

  /**
   * Returns the auth settings of the request's route. The settings are read at the route's first
   * request, and then cached. Reading them when the route is added would be too early, because
   * another plugin's `onRoute` hook may still change them.
   */
  function getCachedRouteAuthConfig(request: FastifyRequest): VerifyConfig {
    const { method, url, config } = request.routeOptions
    let rule = rules.get(config)
    if (!rule) {
      rule = resolveRouteAuthConfig(method, url, config, defaultAuth)
      rules.set(config, rule)
    }
    return rule
  }

  function authenticateRequest(request: CheckedRequest, reply: FastifyReply, done: Done): void {
    const rule = getCachedRouteAuthConfig(request)
    request[CHECKED_RULE] = rule
    const isAnonymous = rule.auth !== 'required' && request.headers.authorization === undefined
    if (rule.auth === 'none' || isAnonymous) {
      done()
      return
    }
    const verify: VerifyInContext<FastifyRequest> = guard.verify
    verify(request, rule, undefined, request)
      .then((result) => attachCallerOrSendRefusal(result, request, reply, done))
      .catch(done)
  }

  function authenticateRequestOnce(request: CheckedRequest, reply: FastifyReply, done: Done): void {
    if (request[CHECKED_RULE]) done()
    else authenticateRequest(request, reply, done)
  }

  // Make authentication the first of each route's own `onRequest` hooks. Fastify runs those after
  // the app-wide `onRequest` hooks, so a refusal carries any CORS headers that the app has set.
  app.addHook('onRoute', (route) => {
    resolveRouteAuthConfig(route.method, route.url, route.config ?? {}, defaultAuth)
    route.onRequest = [
      authenticateRequestOnce,
      route.onRequest ?? [],
    ].flat() as onRequestHookHandler[]
  })
  // Authenticate any request whose route lacks the `onRequest` hook that is added above. That
  // happens for a not-found handler, for a route that was added before this plugin, and for a route
  // whose `onRequest` hooks were later replaced.
  app.addHook('preParsing', (request, reply, _body, done) =>
    authenticateRequestOnce(request, reply, done),
  )
  // `reply.callNotFound()` passes a request from its route to the not-found handler, which may have
  // stricter auth settings. Check the request against that handler's settings too.
  app.addHook('preHandler', (request: CheckedRequest, reply, done) => {
    if (!request.is404) return done()
    const rule = getCachedRouteAuthConfig(request)
    // The route that called `reply.callNotFound()` may already have authenticated the caller. In
    // that case, verify the token again only if the not-found handler has further conditions, such
    // as a certain audience.
    const isSatisfied = request.auth && !hasExtraAuthRequirements(rule)
    if (rule === request[CHECKED_RULE] || isSatisfied) done()
    else authenticateRequest(request, reply, done)
  })
}

/** Returns whether a route's auth settings demand more than just any authenticated caller. */
function hasExtraAuthRequirements({
  keyIds,
  audiences,
  credentials,
  allow,
}: VerifyConfig): boolean {
  return Boolean(keyIds || audiences) || Array.isArray(credentials) || typeof allow === 'function'
}

/**
 * If authentication succeeded, stores the caller's identity on the request and lets the request
 * continue. Otherwise sends the error response.
 */
function attachCallerOrSendRefusal(
  result: VerifyResult,
  request: FastifyRequest,
  reply: FastifyReply,
  done: Done,
): void {
  for (const name in result.headers) reply.header(name, result.headers[name])
  if (result.ok) {
    request.auth = result.auth
    request.userDid = result.auth?.did
    done()
    return
  }
  // Remove any `Connection: close` header. If the connection closed, a client that is still
  // uploading might never read the refusal.
  reply.removeHeader('connection').header('x-request-id', request.id)
  // Send the body as a string, so that the app's response schema or serializer cannot change it.
  reply.code(result.status).send(JSON.stringify(result.body))
}

/**
 * Validates a route's auth settings, and returns them with defaults filled in for two fields:
 * `auth`, which says whether a token is needed, and `nsid`, the XRPC method's name. The `url`
 * parameter is undefined for a not-found handler.
 */
function resolveRouteAuthConfig(
  verb: unknown,
  url: string | undefined,
  config: RouteConfig,
  defaultAuth: AuthRule | undefined,
): VerifyConfig {
  // Two kinds of route need no token by default: a not-found handler, and the wildcard OPTIONS
  // route that @fastify/cors adds for preflight requests, which never carry a token.
  const isOpenByDefault = url === undefined || (verb === 'OPTIONS' && url.endsWith('*'))
  const rule = config.auth ?? (isOpenByDefault ? 'none' : defaultAuth)
  if (!rule || !AUTH_RULES.includes(rule)) throw createMissingAuthConfigError(url, rule)
  if (rule === 'none') {
    warnOfIgnoredRouteOptions({ ...config, auth: rule })
    return NO_AUTH
  }
  assertValidRouteAuthConfig(config)

  // If the route serves many XRPC methods, leave `nsid` undefined. The token verifier then reads
  // the method's name from each request's path.
  const servesAnyMethod = url === undefined || ANY_METHOD_ROUTE.test(url)
  const { nsid = servesAnyMethod ? undefined : (extractNsid(url) ?? null) } = config
  return { ...config, auth: rule, nsid, ip: undefined }
}

function createMissingAuthConfigError(url: string | undefined, found: unknown): Error {
  const route = url ?? 'The not-found handler'
  const mistake = found ? `, and not ${String(found)}` : ''
  return new Error(
    `${route} must declare config.auth: ${AUTH_RULES.join(', ')}${mistake}. ` +
      'For the routes of another plugin, such as @fastify/static, set the defaultAuth option, ' +
      'or register that plugin outside the scope that holds this one and your own routes.',
  )
}

/**
 * Gives a Fastify plugin a name, and turns off its encapsulation, so that its hooks apply to the
 * scope that registers it. The fastify-plugin package does the same, but that package calls
 * `require`, which is not available in an ESM bundle.
 */
function markAsUnencapsulatedPlugin<Plugin extends object>(plugin: Plugin, name: string): Plugin {
  return Object.assign(plugin, {
    [Symbol.for('skip-override')]: true,
    [Symbol.for('plugin-meta')]: { name, fastify: '5.x' },
    default: plugin,
  })
}

markAsUnencapsulatedPlugin(auth, 'coves-auth')

export default auth
