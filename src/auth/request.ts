// Reads the headers, the path and the client's address from any web framework's request.
import type { IncomingHttpHeaders } from 'node:http'
import { getRateLimitKeyForIp, stripQueryString } from '../lib/http/addresses.js'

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
/**
 * The pattern of URL paths that a router might treat as a different path: those with a
 * percent-escape, `#`, `;`, a backslash, a `.` or `..` segment, or `/xrpc/` twice.
 */
const AMBIGUOUS_PATH = /[#;%\\]|\/\.\.?\/|\/xrpc(?=\/).*\/xrpc\//i

function isFetchRequest(request: AnyRequest): request is Request {
  return typeof request.headers.get === 'function'
}

export function getHeader(request: AnyRequest, name: 'authorization' | 'dpop'): string | undefined {
  if (isFetchRequest(request)) return request.headers.get(name) ?? undefined
  return request.headers[name]?.toString()
}

/**
 * Returns the path as it reached the server, before the app rewrote the path or removed a prefix.
 */
export function getOriginalRequestPath(request: AnyRequest): string {
  if (isFetchRequest(request)) return new URL(request.url).pathname
  return stripQueryString(request.originalUrl ?? request.url ?? '')
}

/** Returns the new path if Fastify's `rewriteUrl` option has changed it, or else undefined. */
export function getPathIfUrlWasRewritten(request: AnyRequest): string | undefined {
  // Only Fastify's request has `raw`. Express is excluded because its `url` also differs from
  // `originalUrl` without any rewrite, whenever a mounted router strips its prefix.
  if (!('raw' in request) || isFetchRequest(request)) return undefined
  return request.url === request.originalUrl ? undefined : stripQueryString(request.url ?? '')
}

/** Returns the NSID from a route's URL that ends in `/xrpc/<nsid>`. */
export function extractNsid(url: string): string | undefined {
  return XRPC_PATH.exec(url)?.[1]
}

/**
 * Returns the NSID from a request's path, which is untrusted. Returns undefined if a router might
 * read the path differently, as with `..` or a percent-escape. Otherwise a token could be checked
 * for one method while the router runs another.
 */
export function extractUnambiguousNsid(path: string): string | undefined {
  return AMBIGUOUS_PATH.test(path) ? undefined : extractNsid(path)
}

/**
 * Returns the client's IP address as a rate-limit key. Uses `ip` if it is given, and otherwise
 * reads the address from the request.
 */
export function getRateLimitKeyForClientIp(
  request: AnyRequest,
  ip: string | undefined,
): string | undefined {
  if (ip) return getRateLimitKeyForIp(ip)
  if (isFetchRequest(request)) return undefined
  // Express and Fastify set `request.ip` to the client's address, even behind a trusted proxy.
  const address = request.ip ?? request.socket?.remoteAddress
  return address ? getRateLimitKeyForIp(address) : undefined
}
