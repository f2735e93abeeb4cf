import type { FastifyInstance } from 'fastify'
import { XrpcError } from '../src/lib/errors.js'
import { manifest } from '../src/manifest.js'

export default function health(app: FastifyInstance): void {
  // Liveness asks no store, since a restart does not bring one back.
  app.get('/health/live', { config: { auth: 'none' } }, async (_request, reply) => {
    reply.preventCache()
    return { version: manifest.version }
  })

  for (const url of ['/health', '/xrpc/_health']) {
    app.get(url, { config: { auth: 'none' } }, async (_request, reply) => {
      reply.preventCache()
      if (app.isDraining) {
        throw new XrpcError(503, 'ServiceUnavailable', 'This server is shutting down', {
          reason: 'shutting_down',
          headers: { 'retry-after': 1 },
        })
      }
      await app.database.ping()
      return { version: manifest.version }
    })
  }
}
