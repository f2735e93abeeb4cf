// MOVED to http.ts
import type { onRequestAsyncHookHandler, onRequestHookHandler, RouteOptions } from 'fastify'

const added = new WeakSet<object>()

/**
 * Adds an `onRequest` hook to one route, after those added so far and before its own. Choosing
 * hooks when the route is declared spares each request a look at the route's options.
 */
export function addRequestHook(
  route: RouteOptions,
  hook: onRequestHookHandler | onRequestAsyncHookHandler,
): void {
  const hooks = [route.onRequest ?? []].flat() as onRequestHookHandler[]
  const place = hooks.filter((earlier) => added.has(earlier)).length
  added.add(hook)
  route.onRequest = hooks.toSpliced(place, 0, hook as onRequestHookHandler)
}

export function pathOf(url: string): string {
  const end = url.indexOf('?')
  return end < 0 ? url : url.slice(0, end)
}
