// An auth verifier for @atproto/xrpc-server that authenticates requests with coves-auth.
import type { ServerResponse } from 'node:http'
import type { AtprotoAuth, VerifyInContext } from '../guard.js'
import type { NodeRequest } from '../request.js'
import type { Refused } from '../result.js'
import type { RouteConfig } from '../route.js'
import type { Auth } from '../types.js'
import { createRouteConfigGetter, getExpressRoutePatternIfUsable } from './route-config.js'

/**
 * The function that @atproto/xrpc-server takes as the `auth` option of a method or subscription.
 * Its promise rejects if the request is refused. For a subscription, `res` is absent.
 */
export type AuthVerifier<Credentials> = (context: {
  req: NodeRequest
  res?: ServerResponse
}) => Promise<{ credentials: Credentials }>

/**
 * Returns a function to pass as the `auth` option of a method or subscription in
 * `@atproto/xrpc-server`. The handler finds the authenticated caller in `auth.credentials`.
 * Anonymous requests are refused unless `config.auth` allows them.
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
/**
 * Returns an xrpc-server `auth` function for a method that may allow anonymous requests, for which
 * `auth.credentials` is undefined.
 */
export function protect(
  guard: AtprotoAuth<NodeRequest>,
  config: RouteConfig<NodeRequest>,
): AuthVerifier<Auth | undefined>
export function protect(
  guard: AtprotoAuth<NodeRequest>,
  config?: RouteConfig<NodeRequest>,
): AuthVerifier<Auth | undefined> {
  const getConfig = createRouteConfigGetter(guard, config)

  return async ({ req, res }) => {
    const verify: VerifyInContext<NodeRequest> = guard.verify
    const result = await verify(req, getConfig(getExpressRoutePatternIfUsable(req)), undefined, req)
    for (const [name, value] of Object.entries(result.headers)) res?.setHeader(name, value)
    if (!result.ok) throw toHttpError(result)
    return { credentials: result.auth }
  }
}

/**
 * Converts a refusal into an error shaped like those of the http-errors package. xrpc-server builds
 * its response from such an error's status, name and message, so there is no need to import
 * xrpc-server's own XRPCError class.
 */
function toHttpError({ status, body }: Refused): Error {
  const fields = { name: body.error, status, statusCode: status, expose: true }
  return Object.assign(new Error(body.message), fields)
}
