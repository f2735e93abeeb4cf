import type { FastifyInstance } from 'fastify'
import { createResourceMetadata } from '../src/auth/well-known.js'

/** Serves the metadata that tells OAuth clients how to call this server (RFC 9728). */
export default function addProtectedResourceRoute(app: FastifyInstance): void {
  const { publicUrl, auth } = app.config
  const metadata = { ...createResourceMetadata(publicUrl, auth), resource_name: 'Coves AppView' }
  const path = '/.well-known/oauth-protected-resource'

  app.get(path, { config: { auth: 'none' } }, (_request, reply) => {
    reply.maxAge('1 hour')
    return metadata
  })
}
