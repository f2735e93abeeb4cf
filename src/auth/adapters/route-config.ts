// Shared by the framework adapters: works out which XRPC method a route serves, and adds that
// method's NSID to the route's config.
import { isObject } from '../../lib/json.js'
import { extractNsid, type NodeRequest } from '../request.js'
import { assertValidRouteAuthConfig, type RouteConfig } from '../route.js'

/** Express's request. `route` is absent in middleware that is not part of a route. */
export interface ExpressRequest extends NodeRequest {
  baseUrl?: string | undefined
  route?: { path?: unknown } | undefined
}

/**
 * The route patterns that can serve any XRPC method: those like `/xrpc/:nsid` and `/xrpc/*`, and
 * the catch-alls `*`, `/*` and `/{*name}`.
 */
const SERVES_ANY_METHOD = /\/xrpc\{?\/[^/]*[:*][^/]*$|^[/{]*\*[^/]*$/

/**
 * Validates a route's auth config. Returns a function that takes the route's URL pattern, and gives
 * the config with the `nsid` of the route's XRPC method filled in. The NSID is taken from the
 * pattern where possible, because the caller controls the request's path. Otherwise the route
 * `/files/*` would accept a token for any method, if requested as `/files/xrpc/<that method>`.
 */
export function createRouteConfigGetter<Request>(
  guard: { verify: unknown },
  given: RouteConfig<Request> = {},
): (pattern: string | undefined) => RouteConfig<Request> {
  if (typeof guard?.verify !== 'function') {
    throw new TypeError('coves-auth: call protect(guard, config), with a guard from createAuth()')
  }
  if (!isObject(given as unknown)) {
    throw new TypeError(
      "coves-auth: a route's config must be an object, such as { auth: 'optional' }",
    )
  }
  assertValidRouteAuthConfig(given)
  const config: RouteConfig<Request> = { ...given, auth: given.auth ?? 'required' }
  // If the app's config is a class instance, spreading it does not copy its `allow` method, so the
  // method is copied here.
  if (typeof given.allow === 'function') config.allow = given.allow.bind(given)
  // `guard.verify` caches its work on a config by object identity, so each pattern must always get
  // the same object. This map stays small: it has one entry for each of the app's routes.
  const configs = new Map<string, RouteConfig<Request>>()

  return (pattern) => {
    if (pattern === undefined || config.nsid !== undefined) return config
    let completed = configs.get(pattern)
    if (!completed) {
      const nsid = SERVES_ANY_METHOD.test(pattern) ? undefined : (extractNsid(pattern) ?? null)
      completed = { ...config, nsid }
      configs.set(pattern, completed)
    }
    return completed
  }
}

/**
 * Returns the URL pattern of the Express route that a request has reached. Returns undefined if the
 * pattern cannot tell which XRPC method is called, so that the request's path must be used instead.
 */
export function getExpressRoutePatternIfUsable({
  baseUrl = '',
  route,
}: ExpressRequest): string | undefined {
  const path = route?.path
  // A route with the pattern `/` is identified only by the path at which its router is mounted, so
  // the pattern cannot name an XRPC method.
  if (path === undefined || path === '/') return undefined
  // `baseUrl` is the part of the request's path that matched the router's mount point. The caller
  // controls that text, so it is only tested for whether it ends in `/xrpc`.
  const isUnderXrpc = /\/xrpc$/i.test(baseUrl)
  if (typeof path !== 'string') {
    // The path is a list or a regular expression. It is taken to serve XRPC methods only if it is
    // mounted under `/xrpc`, or if each of its patterns contains "xrpc".
    const servesMethods = isUnderXrpc || [path].flat().every((each) => /xrpc/i.test(String(each)))
    return servesMethods ? undefined : String(path)
  }
  if (isUnderXrpc) return `/xrpc${path}`
  // A mounted router's pattern gets the made-up prefix `/mounted`. Otherwise `/*` in a router at
  // `/files` would look like a catch-all for the whole app, which may serve any XRPC method.
  return baseUrl === '' ? path : `/mounted${path}`
}
