import type { FastifyInstance } from 'fastify'
import { manifest } from '../src/manifest.js'

export default function home(app: FastifyInstance): void {
  app.get('/', { config: { auth: 'none' } }, () => ({
    name: manifest.name,
    description: manifest.description,
    version: manifest.version,
    did: app.config.instanceDid,
    methods: app.xrpcMethods,
  }))
}
