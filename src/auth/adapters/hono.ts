// Hono middleware that authenticates requests with coves-auth. Only Hono's types are imported.
import type { Context, MiddlewareHandler } from 'hono'
import type { ContentfulStatusCode } from 'hono/utils/http-status'
import type { AtprotoAuth, VerifyInContext } from '../guard.js'
import type { RouteConfig } from '../route.js'
import type { Auth } from '../types.js'
import { createRouteConfigGetter } from './route-config.js'

/** The variables that the `protect` middleware sets in `c.var` for an authenticated request. */
export interface CallerVariables {
  /** The caller's DID. */
  userDid: string
  /** The caller. */
  auth: Auth
}

/** A route's config, with a setting that only Hono needs. */
export interface HonoRouteConfig extends RouteConfig<Request> {
  /**
   * Returns the client's IP address, by which refused tokens are rate-limited. The default is the
   * connection's address on Node, Bun and Deno. Behind a proxy, return the address that the proxy
   * reports.
   */
  getClientAddress?: (c: Context) => string | undefined
}

/**
 * The fields of Hono's `c.env` from which the client's IP address can be read. Node sets
 * `incoming`, Deno sets `remoteAddr`, and Bun sets `requestIP`.
 */
interface ServerBindings {
  incoming?: { socket?: { remoteAddress?: string } }
  remoteAddr?: { hostname?: string }
  requestIP?: (request: Request) => { address: string } | null
  /**
   * The object that the runtime's HTTP server passes to Hono, if the app has nested that object
   * under `c.env.server` instead of using it as `c.env`.
   */
  server?: ServerBindings
}

/**
 * Returns Hono middleware that authenticates the request and sets `c.var.userDid` and `c.var.auth`.
 * If the request is refused, the middleware sends the error response itself. Anonymous requests are
 * refused unless `config.auth` allows them.
 *
 * @example
 * ```ts
 * import { createAuth } from 'coves-auth/core'
 * import { protect } from 'coves-auth/hono'
 * import { Hono } from 'hono'
 *
 * const guard = createAuth({ did: 'did:web:feed.example' })
 * const app = new Hono()
 * app.post('/xrpc/com.example.ping', protect(guard), (c) => c.json({ did: c.var.userDid }))
 * ```
 */
export function protect(
  guard: AtprotoAuth<Request>,
  config?: HonoRouteConfig & { auth?: 'required' },
): MiddlewareHandler<{ Variables: CallerVariables }>
/**
 * Returns Hono middleware for a route that may allow anonymous requests, for which `c.var.userDid`
 * and `c.var.auth` are undefined.
 */
export function protect(
  guard: AtprotoAuth<Request>,
  config: HonoRouteConfig,
): MiddlewareHandler<{ Variables: Partial<CallerVariables> }>
export function protect(guard: AtprotoAuth<Request>, config?: HonoRouteConfig): MiddlewareHandler {
  const getConfig = createRouteConfigGetter(guard, config)
  const getClientAddress = config?.getClientAddress ?? getRemoteAddress
  if (typeof getClientAddress !== 'function') {
    throw new TypeError('coves-auth: getClientAddress must be a function')
  }

  return async (c, next) => {
    const verify: VerifyInContext<Request> = guard.verify
    const result = await verify(c.req.raw, getConfig(getRoutePattern(c)), getClientAddress(c), c)
    if (!result.ok) {
      const status = result.status as ContentfulStatusCode
      return c.body(JSON.stringify(result.body), status, result.headers)
    }
    c.set('auth', result.auth)
    c.set('userDid', result.auth?.did)
    await next()
    // The headers are set after the handler has run, so that they are also added to a Response that
    // the handler built itself.
    for (const [name, value] of Object.entries(result.headers)) c.header(name, value)
  }
}

/**
 * Returns the URL pattern of the route whose handler will answer the request, skipping middleware.
 * Hono lists both `app.use` middleware and `app.all` handlers under the method ALL, so such an
 * entry counts as a handler only if its function has no `next` parameter.
 */
function getRoutePattern({ req }: Context): string | undefined {
  const remaining = req.matchedRoutes.slice(req.routeIndex)
  return remaining.find(({ method, handler }) => method !== 'ALL' || handler.length < 2)?.path
}

function getRemoteAddress(c: Context): string | undefined {
  const env: ServerBindings | undefined = c.env
  const bindings = env?.server ?? env
  return (
    bindings?.incoming?.socket?.remoteAddress ??
    bindings?.remoteAddr?.hostname ??
    bindings?.requestIP?.(c.req.raw)?.address
  )
}
