// MOVED to http.ts
import type { FastifyReply } from 'fastify'
import type { XrpcError } from '../src/errors.js'

/** The one place where an error becomes an answer. */
export function sendFailure(
  { status, error, message, headers }: XrpcError,
  reply: FastifyReply,
): void {
  reply
    // Closing while a client still uploads would cost it the answer. The request timeout bounds it.
    .removeHeader('connection')
    .headers({ ...headers, 'x-request-id': reply.request.id })
    .code(status)
    .type('application/json; charset=utf-8')
    // As text, so that no response schema or serializer of the route reshapes it.
    .send(JSON.stringify({ error, message }))
}
