// Reads the few things that the guard needs from any framework's request.
import type { IncomingHttpHeaders } from 'node:http'
import { getRateLimitKey, removeQuery } from '../lib/http/addresses.js'

/** Node's `IncomingMessage`, or the request of Express or Fastify. */
export interface NodeRequest {
  method?: string | undefined
  url?: string | undefined
  headers: IncomingHttpHeaders
  originalUrl?: string | undefined
  ip?: string | undefined
  socket?: { remoteAddress?: string | undefined } | null | undefined
}

/** A Fetch `Request`, or a request in Node's form. */
export type AnyRequest = Request | NodeRequest

const XRPC_PATH = /\/xrpc\/([a-z][a-z\d-]*(?:\.[a-z\d-]+){2,})\/?$/i
/** Matches a path that a router might decode, cut short or resolve into a different one. */
const AMBIGUOUS_PATH = /[#;%\\]|\/\.\.?\/|\/xrpc(?=\/).*\/xrpc\//i

function isFetchRequest(request: AnyRequest): request is Request {
  return typeof request.headers.get === 'function'
}

export function getHeader(request: AnyRequest, name: 'authorization' | 'dpop'): string | undefined {
  if (isFetchRequest(request)) return request.headers.get(name) ?? undefined
  return request.headers[name]?.toString()
}

/** Returns the path as it reached the server, before the app rewrote it or cut a prefix from it. */
export function getReceivedPath(request: AnyRequest): string {
  if (isFetchRequest(request)) return new URL(request.url).pathname
  return removeQuery(request.originalUrl ?? request.url ?? '')
}

/** Returns the path that Fastify routes a request by, if its `rewriteUrl` option has changed it. */
export function getRewrittenPath(request: AnyRequest): string | undefined {
  // Only Fastify's request has `raw`. In Express, `url` differs because a router cuts its prefix off.
  if (!('raw' in request) || isFetchRequest(request)) return undefined
  return request.url === request.originalUrl ? undefined : removeQuery(request.url ?? '')
}

/** Returns the NSID from a route's URL that ends in `/xrpc/<nsid>`. */
export function extractNsid(url: string): string | undefined {
  return XRPC_PATH.exec(url)?.[1]
}

/**
 * Returns the NSID from a path that a caller chose. An ambiguous path gives none, because the
 * router could run a different method from the one that the token was checked for.
 */
export function extractCalledNsid(path: string): string | undefined {
  return AMBIGUOUS_PATH.test(path) ? undefined : extractNsid(path)
}

/** Returns the client's address in the form that rate limits count by. A given `ip` comes first. */
export function getClientAddress(request: AnyRequest, ip: string | undefined): string | undefined {
  if (ip) return getRateLimitKey(ip)
  if (isFetchRequest(request)) return undefined
  // Express and Fastify set `request.ip` to the client's address, even behind a trusted proxy.
  const address = request.ip ?? request.socket?.remoteAddress
  return address ? getRateLimitKey(address) : undefined
}
