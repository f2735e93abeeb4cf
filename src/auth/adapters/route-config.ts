// What the adapters share: they work out which XRPC method a route serves, and give the guard a
// config that names it.
import { isObject } from '../../lib/json.js'
import { extractNsid, type NodeRequest } from '../request.js'
import { checkRoute, type RouteConfig } from '../route.js'

/** Express's request. `route` is absent in middleware that is not part of a route. */
export interface ExpressRequest extends NodeRequest {
  baseUrl?: string | undefined
  route?: { path?: unknown } | undefined
}

/** Matches `/xrpc/:nsid` and `/xrpc/*`, and the catch-all patterns `*`, `/*` and `/{*name}`. */
const SERVES_ANY_METHOD = /\/xrpc\{?\/[^/]*[:*][^/]*$|^[/{]*\*[^/]*$/

/**
 * Checks the config that was given to `protect`, and returns a function that completes it for a
 * route's URL pattern. The method comes from the pattern where possible, and not from the request's
 * path. Otherwise `/files/*` would accept any method's token at `/files/xrpc/<that method>`.
 */
export function prepareRouteConfig<Request>(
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
  checkRoute(given)
  const config: RouteConfig<Request> = { ...given, auth: given.auth ?? 'required' }
  // A spread leaves out the methods of a class, so a rule that is one is copied by name.
  if (typeof given.allow === 'function') config.allow = given.allow.bind(given)
  // The guard remembers things by config object, so each pattern must always get the same one.
  // The map has one entry for each of the app's routes.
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
 * Returns the URL pattern of the Express route that a request has reached. It returns undefined if
 * only the request's path can name the method.
 */
export function getExpressPattern({ baseUrl = '', route }: ExpressRequest): string | undefined {
  const path = route?.path
  // The pattern `/` says nothing, because the whole path is then in the router's mount point.
  if (path === undefined || path === '/') return undefined
  // `baseUrl` is text that the caller sent, so only a final `/xrpc` is taken from it.
  const isUnderXrpc = /\/xrpc$/i.test(baseUrl)
  if (typeof path !== 'string') {
    // A list or a regular expression serves methods only if each of its patterns mentions xrpc.
    const servesMethods = isUnderXrpc || [path].flat().every((each) => /xrpc/i.test(String(each)))
    return servesMethods ? undefined : String(path)
  }
  if (isUnderXrpc) return `/xrpc${path}`
  // The stand-in prefix keeps `/*`, in a router at `/files`, from counting as the app's catch-all.
  return baseUrl === '' ? path : `/mounted${path}`
}
