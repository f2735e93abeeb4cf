// Allows cross-origin requests from every origin. That is safe because the server uses no cookies:
// a page can act for a user only with a token that the page already has. @fastify/cors is not used
// here, because Fastify lets that plugin be registered only once, and a program that embeds this
// server may want to register it.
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

/** Lets a web page from any origin read this response, including the headers that clients need. */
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
