// The steps that every request takes before and after authentication: CORS, unknown routes,
// load shedding, rate limits and error answers.
import underPressure from '@fastify/under-pressure'
import type {
  FastifyError,
  FastifyInstance,
  FastifyReply,
  FastifyRequest,
  onRequestHookHandler,
} from 'fastify'
import fp from 'fastify-plugin'
import { buildRefusalHeaders, type RefusalPolicy } from '../src/auth/refusal.js'
import { createUnavailableError, XrpcError } from '../src/lib/errors.js'
import { getRateLimitKeyForIp, stripQueryString } from '../src/lib/http/addresses.js'
import type { Limits } from '../src/limits.js'
import { createInvalidRequestError, createMediaTypeError } from '../src/request-errors.js'
import { addCorsHeaders, answerPreflight } from './cors.js'

declare module 'fastify' {
  interface FastifyRequest {
    /**
     * The error that was sent in response, if any. It is kept for the request log and the metrics.
     */
    failure: XrpcError | undefined
  }
  interface FastifyContextConfig {
    /**
     * Which rate limit a call to this route counts against: the one for reads or the one for
     * writes.
     */
    rateLimit?: 'reads' | 'writes'
  }
}

interface Options extends RefusalPolicy {
  limits: Limits
  /**
   * The longest event loop delay at which XRPC calls are still served. When the delay is longer,
   * the calls get a 503. The value 0 turns this check off.
   */
  maxDelayMs: number
}

export default fp<Options>(async (app, { limits, maxDelayMs, ...policy }) => {
  // Register @fastify/under-pressure only to measure the event loop's delay. Without options, that
  // plugin refuses no requests itself.
  if (maxDelayMs > 0) await app.register(underPressure)
  const isOverloaded = () => maxDelayMs > 0 && app.memoryUsage().eventLoopDelay > maxDelayMs

  // Hold back the requests that arrive in one turn of the event loop, and let them all continue at
  // the end of that turn. They then reach the database at the same moment, so their lookups can be
  // combined into one query.
  const batch: (() => void)[] = []
  function resumeBatchedRequests(): void {
    for (const done of batch.splice(0)) done()
  }

  app.addHook('onRequest', (request, reply, done) => {
    addCorsHeaders(reply)
    if (request.method === 'OPTIONS') return answerPreflight(request, reply)
    // Refuse an unknown route here, because a not-found handler would run after the body is read.
    if (request.is404) return done(createNoMatchingRouteError(app, stripQueryString(request.url)))
    if (isOverloaded() && request.routeOptions.config.nsid)
      return done(createUnavailableError('overloaded'))
    batch.push(done)
    if (batch.length === 1) setImmediate(resumeBatchedRequests)
  })

  // Count a request against its rate limit only after authentication. Otherwise anyone could use up
  // another user's limit by sending a forged token that names that user's DID.
  app.addHook('onRoute', (route) => {
    const limiter = route.config?.rateLimit && limits[route.config.rateLimit]
    if (!limiter) return
    const charge: onRequestHookHandler = (request, _reply, done) => {
      limiter
        .countUseOrThrow(request.userDid ?? getRateLimitKeyForIp(request.ip))
        .then(() => done(), done)
    }
    route.onRequest = [route.onRequest ?? [], charge].flat() as onRequestHookHandler[]
  })

  app.decorateRequest('failure', undefined)
  app.setErrorHandler((error: FastifyError, request, reply) => {
    // A route's handler can also throw a 401. Add the same `WWW-Authenticate` header that the
    // response would have if the authentication hook had refused the request.
    reply.headers(buildRefusalHeaders(error, request.headers.authorization, policy))
    sendXrpcError(error, request, reply)
  })
})

/**
 * Creates the error for a request that matches no route. It is a 405 if the path has a route for
 * another HTTP verb, a 501 for an unknown XRPC method, and otherwise a 404.
 */
function createNoMatchingRouteError(app: FastifyInstance, url: string): XrpcError {
  const verb = ['GET', 'POST'].find((method) => app.findRoute({ method, url }))
  if (verb) {
    const headers = { allow: verb === 'GET' ? 'GET, HEAD' : verb }
    return new XrpcError(405, 'MethodNotAllowed', `Use ${verb} for this method`, { headers })
  }
  return url.startsWith('/xrpc/')
    ? new XrpcError(501, 'MethodNotImplemented', 'No such method; GET / lists them')
    : new XrpcError(404, 'NotFound', 'No such route; GET / lists the methods')
}

/** Sends an error response in XRPC's format, and stores the error on the request for the log. */
export function sendXrpcError(
  error: FastifyError,
  request: FastifyRequest,
  reply: FastifyReply,
): void {
  const failure = error instanceof XrpcError ? error : toXrpcError(error, request)
  request.failure = failure
  reply
    // Remove any `Connection: close` header. If the connection closed, a client that is still
    // uploading might never read the error.
    .removeHeader('connection')
    .headers({ ...failure.headers, 'x-request-id': request.id })
    .code(failure.status)
    .type('application/json; charset=utf-8')
    // Send a string, so that the route's response schema cannot change the error's shape.
    .send(JSON.stringify({ error: failure.error, message: failure.message }))
}

/**
 * Converts an error to an XRPC error. Fastify's errors about a bad request (400, 413 and 415) keep
 * their status. Any other error is the server's fault, and becomes a 500.
 */
function toXrpcError(error: FastifyError, request: FastifyRequest): XrpcError {
  if (error.statusCode === 413) {
    const limit = request.routeOptions.bodyLimit
    return new XrpcError(413, 'PayloadTooLarge', `The body must not be larger than ${limit} bytes`)
  }
  if (error.statusCode === 415) return createMediaTypeError()
  if (error.statusCode === 400) return createInvalidRequestError('The URL or the body is malformed')
  return new XrpcError(500, 'InternalServerError', 'Internal server error', { cause: error })
}
