// The guard as a Fastify plugin: it finds each request's rule, and sends what `verify` decides.
import type {
  FastifyContextConfig,
  FastifyPluginAsync,
  FastifyReply,
  FastifyRequest,
  onRequestHookHandler,
} from 'fastify'
import {
  type Auth,
  type AuthOptions as CoreOptions,
  createAuth,
  type AtprotoAuth as Guard,
  type RouteConfig,
  type VerifyConfig,
} from '../src/auth/index.js'
import { AUTH_RULES, checkRoute } from '../src/auth/options.js'
import { nsidIn } from '../src/auth/request.js'

export * from '../src/auth/index.js'

export type AuthOptions = CoreOptions<FastifyRequest, FastifyContextConfig>
export type AtprotoAuth = Guard

/** The rule that a request has been judged by. */
const JUDGED = Symbol('judged')
const OPEN: VerifyConfig = { auth: 'none' }
/** A route such as `/xrpc/:nsid`, where each request's path names the method. */
const ANY_METHOD = /\/xrpc\/[^/]*[:*][^/]*$/

declare module 'fastify' {
  interface FastifyContextConfig extends RouteConfig {}
  interface FastifyRequest {
    userDid: string | undefined
    auth: Auth | undefined
  }
  interface FastifyInstance {
    atprotoAuth: AtprotoAuth
  }
}

type Judged = FastifyRequest & { [JUDGED]?: VerifyConfig | null }

/** Sets `request.userDid` and `request.auth`, or answers, before the body is read. */
const auth: FastifyPluginAsync<AuthOptions> = async (app, given) => {
  if (app.hasDecorator('atprotoAuth')) {
    throw new Error('coves-appview/auth is registered already, in this scope or one around it')
  }
  const {
    prefix: _,
    logLevel: __,
    logSerializers: ___,
    ...options
  } = given as AuthOptions & Record<string, unknown>
  const guard = createAuth(options as CoreOptions)
  app.addHook('onClose', guard.close)
  app.decorate('atprotoAuth', guard)
  app.decorateRequest('userDid', undefined)
  app.decorateRequest('auth', undefined)
  app.decorateRequest(JUDGED, null)

  const rules = new WeakMap<object, VerifyConfig>()

  /** Read from the request, so that it is the rule that the route has in the end, whoever set it. */
  function ruleOf(request: FastifyRequest): VerifyConfig {
    const { method, url, config } = request.routeOptions
    let rule = rules.get(config)
    if (!rule) {
      rule = readRule(method, url, config, options.defaultAuth)
      rules.set(config, rule)
    }
    return rule
  }

  function judge(request: Judged, reply: FastifyReply, done: (error?: Error) => void): void {
    const rule = ruleOf(request)
    request[JUDGED] = rule
    if (
      rule.auth === 'none' ||
      (rule.auth !== 'required' && request.headers.authorization === undefined)
    ) {
      done()
      return
    }
    guard
      .verify(request, rule)
      .then((result) => {
        for (const name in result.headers) reply.header(name, result.headers[name])
        if (result.ok) {
          request.auth = result.auth
          request.userDid = result.auth?.did
          return done()
        }
        // Sent from here, so that no error handler, schema or serializer of the app reshapes it.
        // Closing while a client still uploads would cost it the answer.
        reply.removeHeader('connection').header('x-request-id', request.id)
        reply.code(result.status).send(JSON.stringify(result.body))
      })
      .catch(done)
  }

  function judgeOnce(request: Judged, reply: FastifyReply, done: (error?: Error) => void): void {
    if (request[JUDGED]) done()
    else judge(request, reply, done)
  }

  // As a route's first hook, it follows the app's own, so a refusal has the app's CORS headers.
  app.addHook('onRoute', (route) => {
    readRule(route.method, route.url, route.config ?? {}, options.defaultAuth)
    route.onRequest = [judgeOnce, route.onRequest ?? []].flat() as onRequestHookHandler[]
  })
  // For what has no such hook: a not-found handler, a route that was added before this plugin, or
  // one whose hooks were replaced.
  app.addHook('preParsing', (request, reply, _payload, done) => judgeOnce(request, reply, done))
  // `reply.callNotFound()` hands a request to another handler, which has a rule of its own.
  app.addHook('preHandler', (request: Judged, reply, done) => {
    if (!request.is404) return done()
    const rule = ruleOf(request)
    // A single-use token cannot be judged twice.
    const isProven = request.auth && !rule.keyIds && !rule.audiences
    if (rule === request[JUDGED] || isProven) done()
    else judge(request, reply, done)
  })
}

/** A route's config, with its rule and its method settled. A not-found handler has no `url`. */
function readRule(
  verb: unknown,
  url: string | undefined,
  config: RouteConfig,
  defaultAuth: RouteConfig['auth'],
): VerifyConfig {
  // @fastify/cors adds such a route for preflights, which carry no credential.
  const isOpenByDefault = url === undefined || (verb === 'OPTIONS' && url.endsWith('*'))
  const rule = config.auth ?? (isOpenByDefault ? 'none' : defaultAuth)
  if (!rule || !AUTH_RULES.includes(rule)) {
    throw new Error(
      `${url ?? 'The not-found handler'} must declare config.auth: ${AUTH_RULES.join(', ')}${rule ? `, and not ${String(rule)}` : ''}. ` +
        'For the routes of another plugin, such as @fastify/static, set the defaultAuth option, ' +
        'or register that plugin outside the scope that holds this one and your own routes.',
    )
  }
  if (rule === 'none') return OPEN
  checkRoute(config)
  const namesAny = url === undefined || ANY_METHOD.test(url)
  const { nsid = namesAny ? undefined : (nsidIn(url) ?? null) } = config
  return { ...config, auth: rule, nsid, ip: undefined }
}

// As fastify-plugin marks a plugin. That package calls `require`, which an ESM bundle lacks.
Object.assign(auth, {
  [Symbol.for('skip-override')]: true,
  [Symbol.for('plugin-meta')]: { name: 'coves-appview/auth', fastify: '5.x' },
  default: auth,
})

export default auth
