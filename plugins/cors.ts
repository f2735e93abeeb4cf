// CORS for every origin. That is safe because the server uses no cookies: a page can act for a user
// only with a token that it already has. @fastify/cors is not used, so that a program that embeds
// the server can still register it: Fastify refuses a second registration.
import type { FastifyReply, FastifyRequest } from 'fastify'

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

/** Lets a page of any origin read this answer and the headers that clients need. */
export function addCorsHeaders(reply: FastifyReply): void {
  reply.header('access-control-allow-origin', '*')
  reply.header('access-control-expose-headers', EXPOSED_HEADERS)
}

/** Answers a browser's OPTIONS request, allowing whichever headers it asks to send. */
export function answerPreflight({ headers }: FastifyRequest, reply: FastifyReply): void {
  reply
    .header('access-control-allow-methods', 'GET, HEAD, POST')
    .header('access-control-allow-headers', headers['access-control-request-headers'] ?? '*')
    .header('access-control-max-age', 86_400)
    .header('vary', 'Access-Control-Request-Headers')
    .code(204)
    .send()
}
