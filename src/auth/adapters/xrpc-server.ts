// The guard as an auth verifier for @atproto/xrpc-server.
import type { ServerResponse } from 'node:http'
import type { AtprotoAuth } from '../index.js'
import type { NodeRequest } from '../request.js'
import type { RouteConfig } from '../route.js'
import type { Auth } from '../types.js'
import { getExpressPattern, prepareRouteConfig } from './route-config.js'

/** The `auth` of a method or of a subscription. A subscription has no `res`. */
export type AuthVerifier<Credentials> = (context: {
  req: NodeRequest
  res?: ServerResponse
}) => Promise<{ credentials: Credentials } | { status: number; error: string; message: string }>

/**
 * Returns the `auth` for a method or a subscription of `@atproto/xrpc-server`. The handler finds
 * the caller in `auth.credentials`. A caller is required unless `config.auth` says otherwise.
 *
 * @example
 * ```ts
 * import { createServer } from '@atproto/xrpc-server'
 * import { createAuth } from 'coves-auth/core'
 * import { protect } from 'coves-auth/xrpc-server'
 *
 * const guard = createAuth({ did: 'did:web:feed.example' })
 * const id = 'com.example.whoami'
 * const output = { encoding: 'application/json' }
 * const server = createServer([{ lexicon: 1, id, defs: { main: { type: 'query', output } } }])
 * server.method(id, {
 *   auth: protect(guard),
 *   handler: ({ auth }) => ({ encoding: 'application/json', body: { did: auth.credentials.did } }),
 * })
 * ```
 */
export function protect(
  guard: AtprotoAuth<NodeRequest>,
  config?: RouteConfig & { auth?: 'required' },
): AuthVerifier<Auth>
/** Returns the `auth` for a method that may have no caller, so `auth.credentials` may be undefined. */
export function protect(
  guard: AtprotoAuth<NodeRequest>,
  config: RouteConfig,
): AuthVerifier<Auth | undefined>
export function protect(
  guard: AtprotoAuth<NodeRequest>,
  config?: RouteConfig,
): AuthVerifier<Auth | undefined> {
  const getConfig = prepareRouteConfig(guard, config)

  return async ({ req, res }) => {
    const result = await guard.verify(req, getConfig(getExpressPattern(req)))
    for (const [name, value] of Object.entries(result.headers)) res?.setHeader(name, value)
    // xrpc-server turns a returned status into its own XRPCError, so that class need not be imported.
    return result.ok ? { credentials: result.auth } : { status: result.status, ...result.body }
  }
}
