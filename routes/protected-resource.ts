import type { FastifyInstance } from 'fastify'
import { ALGORITHMS } from '../src/auth/identity/keys.js'

/** RFC 9728 §2. Any user's own issuer will do, so only the operator's can be listed. */
export default function protectedResource(app: FastifyInstance): void {
  const { publicUrl, auth } = app.config
  const metadata = {
    resource: publicUrl,
    resource_name: 'Coves AppView',
    authorization_servers: auth.trustedIssuers.length > 0 ? auth.trustedIssuers : undefined,
    scopes_supported: ['atproto', 'transition:generic'],
    bearer_methods_supported: ['header'],
    dpop_signing_alg_values_supported: [...ALGORITHMS.keys()],
    dpop_bound_access_tokens_required: auth.strict,
  }
  app.get(
    '/.well-known/oauth-protected-resource',
    { config: { auth: 'none' } },
    (_request, reply) => {
      reply.maxAge('1 hour')
      return metadata
    },
  )
}
