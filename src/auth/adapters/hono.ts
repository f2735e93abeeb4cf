// The guard as Hono middleware. Only Hono's types are imported.
import type { Context, MiddlewareHandler } from 'hono'
import type { ContentfulStatusCode } from 'hono/utils/http-status'
import type { AtprotoAuth, VerifyInContext } from '../guard.js'
import type { RouteConfig } from '../route.js'
import type { Auth } from '../types.js'
import { prepareRouteConfig } from './route-config.js'

/** What `protect` puts in `c.var` on a route that requires a caller. */
export interface CallerVariables {
  /** The caller's DID. */
  userDid: string
  /** The caller. */
  auth: Auth
}

/** A route's config, with a setting that only Hono needs. */
export interface HonoRouteConfig extends RouteConfig<Request> {
  /**
   * Returns the client's address, for the limit on bad tokens. The default is the address of the
   * connection on Node, Bun and Deno. Behind a proxy, return the address that the proxy reports.
   */
  getClientAddress?: (c: Context) => string | undefined
}

/** What the servers of Node, Deno and Bun, in that order, give Hono as `c.env`. */
interface ServerBindings {
  incoming?: { socket?: { remoteAddress?: string } }
  remoteAddr?: { hostname?: string }
  requestIP?: (request: Request) => { address: string } | null
  /** An app that has bindings of its own puts the server's here. */
  server?: ServerBindings
}

/**
 * Returns Hono middleware that sets `c.var.userDid` and `c.var.auth`, or else sends the refusal
 * itself. The route requires a caller unless `config.auth` says otherwise.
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
/** Returns Hono middleware for a route that may have no caller, so both variables may be unset. */
export function protect(
  guard: AtprotoAuth<Request>,
  config: HonoRouteConfig,
): MiddlewareHandler<{ Variables: Partial<CallerVariables> }>
export function protect(guard: AtprotoAuth<Request>, config?: HonoRouteConfig): MiddlewareHandler {
  const getConfig = prepareRouteConfig(guard, config)
  const getClientAddress = config?.getClientAddress ?? getConnectionAddress
  if (typeof getClientAddress !== 'function') {
    throw new TypeError('coves-auth: getClientAddress must be a function')
  }

  return async (c, next) => {
    const verify: VerifyInContext<Request> = guard.verify
    const result = await verify(c.req.raw, getConfig(getPattern(c)), getClientAddress(c), c)
    if (!result.ok) {
      const status = result.status as ContentfulStatusCode
      return c.body(JSON.stringify(result.body), status, result.headers)
    }
    c.set('auth', result.auth)
    c.set('userDid', result.auth?.did)
    await next()
    // The headers are set afterwards, so that they also reach a Response that the handler built.
    for (const [name, value] of Object.entries(result.headers)) c.header(name, value)
  }
}

/**
 * Returns the URL pattern of the route that will answer. Hono lists both `app.use` and `app.all`
 * under the verb ALL, so a handler is told from middleware by having no `next` parameter.
 */
function getPattern({ req }: Context): string | undefined {
  const remaining = req.matchedRoutes.slice(req.routeIndex)
  return remaining.find(({ method, handler }) => method !== 'ALL' || handler.length < 2)?.path
}

function getConnectionAddress(c: Context): string | undefined {
  const env: ServerBindings | undefined = c.env
  const bindings = env?.server ?? env
  return (
    bindings?.incoming?.socket?.remoteAddress ??
    bindings?.remoteAddr?.hostname ??
    bindings?.requestIP?.(c.req.raw)?.address
  )
}
