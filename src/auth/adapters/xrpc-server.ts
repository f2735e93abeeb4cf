// The guard as an auth verifier for @atproto/xrpc-server.
import type { ServerResponse } from 'node:http'
import type { AtprotoAuth, VerifyInContext } from '../guard.js'
import type { NodeRequest } from '../request.js'
import type { Refused } from '../result.js'
import type { RouteConfig } from '../route.js'
import type { Auth } from '../types.js'
import { getExpressPattern, prepareRouteConfig } from './route-config.js'

/** The `auth` of a method or of a subscription. It rejects to refuse. A subscription has no `res`. */
export type AuthVerifier<Credentials> = (context: {
  req: NodeRequest
  res?: ServerResponse
}) => Promise<{ credentials: Credentials }>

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
  config?: RouteConfig<NodeRequest> & { auth?: 'required' },
): AuthVerifier<Auth>
/** Returns the `auth` for a method that may have no caller, so `auth.credentials` may be undefined. */
export function protect(
  guard: AtprotoAuth<NodeRequest>,
  config: RouteConfig<NodeRequest>,
): AuthVerifier<Auth | undefined>
export function protect(
  guard: AtprotoAuth<NodeRequest>,
  config?: RouteConfig<NodeRequest>,
): AuthVerifier<Auth | undefined> {
  const getConfig = prepareRouteConfig(guard, config)

  return async ({ req, res }) => {
    const verify: VerifyInContext<NodeRequest> = guard.verify
    const result = await verify(req, getConfig(getExpressPattern(req)), undefined, req)
    for (const [name, value] of Object.entries(result.headers)) res?.setHeader(name, value)
    if (!result.ok) throw toHttpError(result)
    return { credentials: result.auth }
  }
}

/**
 * Gives a refusal the shape of an error from the http-errors package. xrpc-server answers with such
 * an error's status, name and message, so its own XRPCError class need not be imported.
 */
function toHttpError({ status, body }: Refused): Error {
  const fields = { name: body.error, status, statusCode: status, expose: true }
  return Object.assign(new Error(body.message), fields)
}
