import type { FastifyInstance } from 'fastify'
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
      await app.database.ping()
      return { version: manifest.version }
    })
  }
}
