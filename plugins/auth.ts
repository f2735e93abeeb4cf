// The guard as a Fastify plugin: it finds each request's rule, and sends what `verify` decides.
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
import { AUTH_RULES, checkRoute, warnOfIgnoredRules } from '../src/auth/route.js'
import { check, checkOptionNames, OPTION_NAMES } from '../src/auth/validation.js'

export * from '../src/auth/index.js'

/** The plugin's options: those of `createAuth`, and `wellKnown`. */
export interface AuthOptions extends CoreOptions<FastifyRequest, FastifyContextConfig> {
  /** Serves the documents of `app.atprotoAuth.wellKnown` at their paths, with no auth. */
  wellKnown?: boolean
}

/** The guard that the plugin puts on the app as `app.atprotoAuth`. */
export type AtprotoAuth = Guard

declare module 'fastify' {
  interface FastifyContextConfig extends RouteConfig<FastifyRequest> {}
  interface FastifyRequest {
    /** The caller's DID, or undefined if the request has no caller. */
    userDid: string | undefined
    /** The caller, or undefined if the request has none. */
    auth: Auth | undefined
  }
  interface FastifyInstance {
    /** The guard, for signing callers out and for checking tokens outside a route. */
    atprotoAuth: AtprotoAuth
  }
}

/** The key under which a request holds the rule that it has been checked against. */
const CHECKED_RULE = Symbol('checked rule')
const NO_AUTH: VerifyConfig = { auth: 'none' }
/** Matches a route such as `/xrpc/:nsid`, where each request's path names the method. */
const ANY_METHOD_ROUTE = /\/xrpc\/[^/]*[:*][^/]*$/
/** Fastify passes its own `register` options on to the plugin. */
const REGISTER_OPTIONS = ['prefix', 'logLevel', 'logSerializers']

type CheckedRequest = FastifyRequest & { [CHECKED_RULE]?: VerifyConfig | null }
type Done = (error?: Error) => void

/**
 * The Fastify plugin. Before a request's body is read, it either sets `request.userDid` and
 * `request.auth` or sends a refusal. Each route says what it needs in `config.auth`. Await the
 * registration before adding routes, so that a route with no rule stops the app from starting.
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
  const { wellKnown, ...options } = readPluginOptions(pluginOptions)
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
  // Other plugins may list this one in their `dependencies` under its name in coves-appview.
  app.register(markAsPlugin(async () => {}, 'coves-appview/auth'))
}

/** Checks the plugin's own options, and leaves out those that are meant for Fastify. */
function readPluginOptions(given: AuthOptions): AuthOptions {
  const entries = Object.entries(given).filter(([name]) => !REGISTER_OPTIONS.includes(name))
  const options = Object.fromEntries(entries) as AuthOptions
  checkOptionNames(options, [...OPTION_NAMES, 'wellKnown'])
  check(typeof (options.wellKnown ?? false) === 'boolean', 'wellKnown', 'true or false')
  return options
}

/** Adds the hooks that check every request in the app's scope against its route's rule. */
function addAuthHooks(app: FastifyInstance, guard: Guard, defaultAuth: AuthRule | undefined): void {
  const rules = new WeakMap<object, VerifyConfig>()

  /** Reads the rule at request time, because a later `onRoute` hook may have changed the config. */
  function getRouteRule(request: FastifyRequest): VerifyConfig {
    const { method, url, config } = request.routeOptions
    let rule = rules.get(config)
    if (!rule) {
      rule = readRule(method, url, config, defaultAuth)
      rules.set(config, rule)
    }
    return rule
  }

  function checkRequest(request: CheckedRequest, reply: FastifyReply, done: Done): void {
    const rule = getRouteRule(request)
    request[CHECKED_RULE] = rule
    const isAnonymous = rule.auth !== 'required' && request.headers.authorization === undefined
    if (rule.auth === 'none' || isAnonymous) {
      done()
      return
    }
    const verify: VerifyInContext<FastifyRequest> = guard.verify
    verify(request, rule, undefined, request)
      .then((result) => applyResult(result, request, reply, done))
      .catch(done)
  }

  function checkRequestOnce(request: CheckedRequest, reply: FastifyReply, done: Done): void {
    if (request[CHECKED_RULE]) done()
    else checkRequest(request, reply, done)
  }

  // The check is each route's first hook. It runs after the app's own `onRequest` hooks, so that a
  // refusal carries the CORS headers that they set.
  app.addHook('onRoute', (route) => {
    readRule(route.method, route.url, route.config ?? {}, defaultAuth)
    route.onRequest = [checkRequestOnce, route.onRequest ?? []].flat() as onRequestHookHandler[]
  })
  // This hook checks the requests that no route hook has checked: those for a not-found handler,
  // for a route that was added before this plugin, or for one whose hooks were replaced.
  app.addHook('preParsing', (request, reply, _body, done) => checkRequestOnce(request, reply, done))
  // `reply.callNotFound()` passes a request to the not-found handler, whose own rule must hold too.
  app.addHook('preHandler', (request: CheckedRequest, reply, done) => {
    if (!request.is404) return done()
    const rule = getRouteRule(request)
    // A known caller is checked again only if this rule asks for more than a caller.
    const isSatisfied = request.auth && !hasExtraConditions(rule)
    if (rule === request[CHECKED_RULE] || isSatisfied) done()
    else checkRequest(request, reply, done)
  })
}

/** Returns whether a rule could refuse a caller whom another route has accepted. */
function hasExtraConditions({ keyIds, audiences, credentials, allow }: VerifyConfig): boolean {
  return Boolean(keyIds || audiences) || Array.isArray(credentials) || typeof allow === 'function'
}

/** Lets an accepted request go on with its caller, or sends the refusal. */
function applyResult(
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
  // The connection stays open, or a client that is still uploading might never read the refusal.
  reply.removeHeader('connection').header('x-request-id', request.id)
  // The body is sent as text, so that no error handler, schema or serializer can reshape it.
  reply.code(result.status).send(JSON.stringify(result.body))
}

/** Checks a route's config, and fills in its `auth` and `nsid`. A not-found handler has no `url`. */
function readRule(
  verb: unknown,
  url: string | undefined,
  config: RouteConfig,
  defaultAuth: AuthRule | undefined,
): VerifyConfig {
  // @fastify/cors adds a wildcard OPTIONS route for preflights, which carry no credential.
  const isOpenByDefault = url === undefined || (verb === 'OPTIONS' && url.endsWith('*'))
  const rule = config.auth ?? (isOpenByDefault ? 'none' : defaultAuth)
  if (!rule || !AUTH_RULES.includes(rule)) throw createMissingRuleError(url, rule)
  if (rule === 'none') {
    warnOfIgnoredRules({ ...config, auth: rule })
    return NO_AUTH
  }
  checkRoute(config)

  // An `nsid` of undefined has `verify` take the method from each request's path.
  const servesAnyMethod = url === undefined || ANY_METHOD_ROUTE.test(url)
  const { nsid = servesAnyMethod ? undefined : (extractNsid(url) ?? null) } = config
  return { ...config, auth: rule, nsid, ip: undefined }
}

function createMissingRuleError(url: string | undefined, found: unknown): Error {
  const route = url ?? 'The not-found handler'
  const mistake = found ? `, and not ${String(found)}` : ''
  return new Error(
    `${route} must declare config.auth: ${AUTH_RULES.join(', ')}${mistake}. ` +
      'For the routes of another plugin, such as @fastify/static, set the defaultAuth option, ' +
      'or register that plugin outside the scope that holds this one and your own routes.',
  )
}

/**
 * Names a plugin and makes it apply to the scope that registers it. The fastify-plugin package does
 * the same, but it calls `require`, which an ESM bundle does not have.
 */
function markAsPlugin<Plugin extends object>(plugin: Plugin, name: string): Plugin {
  return Object.assign(plugin, {
    [Symbol.for('skip-override')]: true,
    [Symbol.for('plugin-meta')]: { name, fastify: '5.x' },
    default: plugin,
  })
}

markAsPlugin(auth, 'coves-auth')

export default auth
