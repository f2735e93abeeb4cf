// MOVED to http.ts
import fp from 'fastify-plugin'

const EXPOSED = [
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

/**
 * Open to every origin: no cookie is used, so a page gains nothing that it does not hold.
 * @fastify/cors would merge its options on every request, and load Ajv at start.
 */
export default fp(async (app) => {
  app.addHook('onRequest', (request, reply, done) => {
    reply.header('access-control-allow-origin', '*')
    reply.header('access-control-expose-headers', EXPOSED)
    if (request.method !== 'OPTIONS') return done()
    reply
      .header('access-control-allow-methods', 'GET, HEAD, POST')
      .header(
        'access-control-allow-headers',
        request.headers['access-control-request-headers'] ?? '*',
      )
      .header('access-control-max-age', 86_400)
      .header('vary', 'Access-Control-Request-Headers')
      .code(204)
      .send()
  })
})
