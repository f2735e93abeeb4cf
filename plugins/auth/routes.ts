import type { FastifyContextConfig, FastifyInstance, onRequestHookHandler } from 'fastify'
import { addRequestHook } from '../route-hooks.js'
import { AUTH_RULES, type AuthRule } from './options.js'

const XRPC_URL = /\/xrpc\/([a-z][a-z\d-]*(?:\.[a-z\d-]+){2,})\/?$/i
const OPEN_XRPC_URL = /\/xrpc\/[^/]*[:*][^/]*$/

/** Marks the config of a route that the plugin has seen. */
const SEEN = Symbol('seen by auth')

type Config = FastifyContextConfig & { [SEEN]?: true }

export interface GuardedRoute {
  config: FastifyContextConfig
  isOptional: boolean
  /** The XRPC method that a request for this path calls. */
  methodAt(path: string): string | undefined
}

/** Gives each route of this scope the hook that its `config.auth` asks for. */
export function guardRoutes(
  app: FastifyInstance,
  defaultAuth: AuthRule | undefined,
  makeHook: (route: GuardedRoute) => onRequestHookHandler,
): void {
  function hookFor(verb: unknown, url: string, config: Config): onRequestHookHandler | undefined {
    // @fastify/cors adds such a route for preflights, which carry no credential.
    const isPreflight = verb === 'OPTIONS' && url.endsWith('*')
    const rule = config.auth ?? (isPreflight ? 'none' : defaultAuth)
    if (!rule || !AUTH_RULES.includes(rule)) {
      throw new Error(`${url} must declare config.auth: required, optional or none`)
    }
    if (rule === 'none') return undefined
    const nsid = config.nsid ?? nsidIn(url)
    const methodAt = !nsid && OPEN_XRPC_URL.test(url) ? nsidCalledAt : () => nsid
    return makeHook({ config, isOptional: rule === 'optional', methodAt })
  }

  // A route's own hook runs after the app's, so a refusal has the CORS headers in any order.
  app.addHook('onRoute', (route) => {
    const hook = hookFor(route.method, route.url, route.config ?? {})
    if (hook) addRequestHook(route, hook)
    route.config = { ...route.config, [SEEN]: true } as Config
  })

  // Fastify tells no plugin of the routes that were added before it had loaded.
  app.addHook('preParsing', (request, reply, _payload, done) => {
    if (request.auth) return done()
    const { method, url, config } = request.routeOptions
    if (url === undefined || SEEN in config) return done()
    const hook = hookFor(method, url, config)
    if (hook) hook.call(app, request, reply, done as () => void)
    else done()
  })
}

function nsidIn(url: string): string | undefined {
  return XRPC_URL.exec(url)?.[1]
}

/** A path that the router may read otherwise, by decoding or cutting it, names no method. */
function nsidCalledAt(path: string): string | undefined {
  return /[#;%]|\/xrpc(?=\/).*\/xrpc\//i.test(path) ? undefined : nsidIn(path)
}
