// Express middleware that authenticates requests with coves-auth.
import type { ServerResponse } from 'node:http'
import type { AtprotoAuth, VerifyInContext } from '../guard.js'
import type { NodeRequest } from '../request.js'
import type { RouteConfig } from '../route.js'
import type { Auth } from '../types.js'
import {
  createRouteConfigGetter,
  type ExpressRequest,
  getExpressRoutePatternIfUsable,
} from './route-config.js'

declare global {
  namespace Express {
    interface Request {
      /** The caller's DID, set by the `protect` middleware. It is undefined if anonymous. */
      userDid?: string | undefined
      /**
       * The authenticated caller, set by the `protect` middleware. It is undefined if anonymous.
       */
      auth?: Auth | undefined
    }
  }
}

/** Middleware for Express 4 or 5. */
export type Middleware = (
  request: ExpressRequest & Express.Request,
  response: ServerResponse,
  next: (error?: unknown) => void,
) => void

/**
 * Returns Express middleware that authenticates the request and sets `req.userDid` and `req.auth`.
 * If the request is refused, the middleware sends the error response itself. Anonymous requests are
 * refused unless `config.auth` allows them.
 *
 * @example
 * ```ts
 * import { createAuth } from 'coves-auth/core'
 * import { protect } from 'coves-auth/express'
 * import express from 'express'
 *
 * const guard = createAuth({ did: 'did:web:feed.example' })
 * const app = express()
 * app.post('/xrpc/com.example.ping', protect(guard), (req, res) => {
 *   res.json({ did: req.userDid })
 * })
 * ```
 */
export function protect(
  guard: AtprotoAuth<NodeRequest>,
  config?: RouteConfig<NodeRequest>,
): Middleware {
  const getConfig = createRouteConfigGetter(guard, config)

  // Express 4 ignores a returned promise, so errors are passed to `next` here.
  return (request, response, next) => {
    const verify: VerifyInContext<NodeRequest> = guard.verify
    verify(request, getConfig(getExpressRoutePatternIfUsable(request)), undefined, request)
      .then((result) => {
        for (const [name, value] of Object.entries(result.headers)) response.setHeader(name, value)
        if (!result.ok) {
          response.statusCode = result.status
          response.end(JSON.stringify(result.body))
          return
        }
        request.auth = result.auth
        request.userDid = result.auth?.did
        next()
      })
      .catch(next)
  }
}
