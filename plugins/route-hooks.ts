import type { onRequestAsyncHookHandler, onRequestHookHandler, RouteOptions } from 'fastify'

/**
 * Appends an `onRequest` hook to one route. Choosing hooks when the route is declared
 * spares each request a look at the route's options, which Fastify builds anew on every read.
 */
export function addRequestHook(
  route: RouteOptions,
  hook: onRequestHookHandler | onRequestAsyncHookHandler,
): void {
  route.onRequest = [route.onRequest ?? [], hook].flat() as onRequestHookHandler[]
}

export function pathOf(url: string): string {
  const end = url.indexOf('?')
  return end < 0 ? url : url.slice(0, end)
}
