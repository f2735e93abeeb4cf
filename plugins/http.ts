// What every request meets around auth: batching, CORS, load shedding, rate limits and errors.
import underPressure from '@fastify/under-pressure'
import type {
  FastifyError,
  FastifyInstance,
  FastifyReply,
  FastifyRequest,
  onRequestHookHandler,
} from 'fastify'
import fp from 'fastify-plugin'
import { type RefusalPolicy, refusalHeaders } from '../src/auth/refusal.js'
import { invalidRequest, unavailable, unsupportedMediaType, XrpcError } from '../src/lib/errors.js'
import { addressGroup, pathOf } from '../src/lib/http/addresses.js'
import type { Limits } from '../src/limits.js'

declare module 'fastify' {
  interface FastifyRequest {
    /** The error that was answered, for the log and the metrics. */
    failure: XrpcError | undefined
  }
  interface FastifyContextConfig {
    rateLimit?: 'reads' | 'writes'
  }
}

interface Options extends RefusalPolicy {
  limits: Limits
  /** The event loop's delay past which XRPC methods get a 503. 0 turns that off. */
  maxDelayMs: number
}

const EXPOSED_HEADERS = [
  'WWW-Authenticate',
  'DPoP-Nonce',
  'Retry-After',
  'RateLimit-Limit',
  'RateLimit-Remaining',
  'RateLimit-Reset',
  'RateLimit-Policy',
  'X-Request-Id',
  'Auth-Reason',
  'ETag',
].join(', ')

export default fp<Options>(async (app, { limits, maxDelayMs, ...policy }) => {
  // With no limits of its own, the library only measures.
  if (maxDelayMs > 0) await app.register(underPressure)
  const isOverloaded = () => maxDelayMs > 0 && app.memoryUsage().eventLoopDelay > maxDelayMs

  // The requests that one event-loop turn reads are released together at its end. They then pass
  // each step side by side, while its code is in the processor's caches, and share their queries.
  const waiting: (() => void)[] = []
  const release = () => {
    for (const done of waiting.splice(0)) done()
  }

  app.addHook('onRequest', (request, reply, done) => {
    // Open to every origin: no cookie is used, so a page gains nothing that it does not hold.
    // @fastify/cors would merge its options on every request, and load Ajv at start.
    reply.header('access-control-allow-origin', '*')
    reply.header('access-control-expose-headers', EXPOSED_HEADERS)
    if (request.method === 'OPTIONS') answerPreflight(request, reply)
    // Not in a not-found handler, which would run only after the body is parsed.
    else if (request.is404) done(noRoute(app, pathOf(request.url)))
    else if (isOverloaded() && request.routeOptions.config.nsid) done(unavailable('overloaded'))
    else if (waiting.push(done) === 1) setImmediate(release)
  })

  // After the route's auth hook, so that only a proven caller spends a DID's allowance.
  app.addHook('onRoute', (route) => {
    const limiter = route.config?.rateLimit && limits[route.config.rateLimit]
    if (!limiter) return
    const charge: onRequestHookHandler = (request, _reply, done) => {
      const charging = limiter.chargeAtOnce(request.userDid ?? addressGroup(request.ip))
      if (charging) charging.then(() => done(), done)
      else done()
    }
    route.onRequest = [route.onRequest ?? [], charge].flat() as onRequestHookHandler[]
  })

  app.decorateRequest('failure', undefined)
  app.setErrorHandler((error: FastifyError, request, reply) => {
    // A handler may refuse a caller too.
    reply.headers(refusalHeaders(error, request.headers.authorization, policy))
    sendError(error, request, reply)
  })
})

function answerPreflight({ headers }: FastifyRequest, reply: FastifyReply): void {
  reply
    .header('access-control-allow-methods', 'GET, HEAD, POST')
    .header('access-control-allow-headers', headers['access-control-request-headers'] ?? '*')
    .header('access-control-max-age', 86_400)
    .header('vary', 'Access-Control-Request-Headers')
    .code(204)
    .send()
}

function noRoute(app: FastifyInstance, url: string): XrpcError {
  const verb = ['GET', 'POST'].find((method) => app.findRoute({ method, url }))
  if (verb) {
    const headers = { allow: verb === 'GET' ? 'GET, HEAD' : verb }
    return new XrpcError(405, 'MethodNotAllowed', `Use ${verb} for this method`, { headers })
  }
  return url.startsWith('/xrpc/')
    ? new XrpcError(501, 'MethodNotImplemented', 'No such method; GET / lists them')
    : new XrpcError(404, 'NotFound', 'No such route; GET / lists the methods')
}

/** Answers with any error, in XRPC's form. */
export function sendError(error: FastifyError, request: FastifyRequest, reply: FastifyReply): void {
  const failure = error instanceof XrpcError ? error : translate(error, request)
  request.failure = failure
  reply
    // Closing while a client still uploads would cost it the answer. The request timeout bounds it.
    .removeHeader('connection')
    .headers({ ...failure.headers, 'x-request-id': request.id })
    .code(failure.status)
    .type('application/json; charset=utf-8')
    // As text, so that no response schema or serializer of the route reshapes it.
    .send(JSON.stringify({ error: failure.error, message: failure.message }))
}

function translate(error: FastifyError, request: FastifyRequest): XrpcError {
  if (error.statusCode === 413) {
    const limit = request.routeOptions.bodyLimit
    return new XrpcError(413, 'PayloadTooLarge', `The body must not be larger than ${limit} bytes`)
  }
  if (error.statusCode === 415) return unsupportedMediaType()
  if (error.statusCode === 400) return invalidRequest('The URL or the body is malformed')
  return new XrpcError(500, 'InternalServerError', 'Internal server error', { cause: error })
}
