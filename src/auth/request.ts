// Reads the few things that the guard needs from any framework's request.
import type { IncomingHttpHeaders } from 'node:http'
import { addressGroup, pathOf } from '../lib/http/addresses.js'

/** Node's `IncomingMessage`, or Express's or Fastify's request. */
export interface NodeRequest {
  method?: string | undefined
  url?: string | undefined
  headers: IncomingHttpHeaders
  originalUrl?: string | undefined
  ip?: string | undefined
  socket?: { remoteAddress?: string | undefined } | null | undefined
}

export type AnyRequest = Request | NodeRequest

const XRPC_PATH = /\/xrpc\/([a-z][a-z\d-]*(?:\.[a-z\d-]+){2,})\/?$/i
/** A router may read such a path otherwise, by decoding, cutting or resolving it. */
const AMBIGUOUS_PATH = /[#;%\\]|\/\.\.?\/|\/xrpc(?=\/).*\/xrpc\//i

function isFetchRequest(request: AnyRequest): request is Request {
  return typeof request.headers.get === 'function'
}

export function headerOf(request: AnyRequest, name: 'authorization' | 'dpop'): string | undefined {
  return isFetchRequest(request)
    ? (request.headers.get(name) ?? undefined)
    : request.headers[name]?.toString()
}

export function pathIn(request: AnyRequest): string {
  if (isFetchRequest(request)) return new URL(request.url).pathname
  // Express cuts a router's prefix off `url`. Fastify, which has `raw`, routes by `url`.
  return pathOf(('raw' in request ? undefined : request.originalUrl) ?? request.url ?? '')
}

/** The method that a route's URL ends in, under any prefix. */
export function nsidIn(url: string): string | undefined {
  return XRPC_PATH.exec(url)?.[1]
}

/** As `nsidIn`, for a path that a caller chose. */
export function nsidCalledAt(path: string): string | undefined {
  return AMBIGUOUS_PATH.test(path) ? undefined : nsidIn(path)
}

/** The client's address as limits count it. Express and Fastify know it behind a trusted proxy. */
export function addressOf(request: AnyRequest, given: string | undefined): string | undefined {
  const ip =
    given || (isFetchRequest(request) ? undefined : (request.ip ?? request.socket?.remoteAddress))
  return ip ? addressGroup(ip) : undefined
}
