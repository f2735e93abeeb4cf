// MOVED to http.ts
import type { FastifyError, FastifyInstance, FastifyReply, FastifyRequest } from 'fastify'
import fp from 'fastify-plugin'
import { invalidRequest, unsupportedMediaType, XrpcError } from '../src/errors.js'
import { type RefusalPolicy, refusalHeaders } from './auth/refusal-headers.js'
import { sendFailure } from './failure.js'
import { pathOf } from './route-hooks.js'

declare module 'fastify' {
  interface FastifyRequest {
    /** The error that was answered, for the log and the metrics. */
    failure: XrpcError | undefined
  }
}

export default fp<RefusalPolicy>(async (app, policy) => {
  app.decorateRequest('failure', undefined)

  app.setErrorHandler((error: FastifyError, request, reply) => {
    // A handler may refuse a caller too.
    reply.headers(refusalHeaders(error, request.headers.authorization, policy))
    sendError(error, request, reply)
  })

  // A hook rather than a not-found handler, which would run only after the body is parsed.
  app.addHook('onRequest', (request, _reply, done) => {
    done(request.is404 ? noRoute(app, pathOf(request.url)) : undefined)
  })
})

export function sendError(error: FastifyError, request: FastifyRequest, reply: FastifyReply): void {
  const failure = error instanceof XrpcError ? error : translate(error, request)
  request.failure = failure
  sendFailure(failure, reply)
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
