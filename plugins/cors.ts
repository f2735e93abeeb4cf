import cors from '@fastify/cors'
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
]

/** Open to every origin: no cookie is used, so a page gains nothing that it does not hold. */
export default fp(async (app) => {
  await app.register(cors, {
    origin: '*',
    exposedHeaders: EXPOSED.join(', '),
    maxAge: 86_400,
    strictPreflight: false,
  })
})
