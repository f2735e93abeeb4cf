import type { FastifyInstance } from 'fastify'
import { manifest } from '../src/manifest.js'

export default function health(app: FastifyInstance): void {
  for (const url of ['/health', '/xrpc/_health']) {
    app.get(url, { config: { auth: 'none' } }, async (_request, reply) => {
      reply.preventCache()
      await app.database.ping()
      return { version: manifest.version }
    })
  }
}
