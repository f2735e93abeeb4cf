import type { FastifyInstance } from 'fastify'
import { manifest } from '../../src/manifest.js'

const config = { auth: 'none' } as const

/** What the service is, for programs and for people. Each part loads when it is first asked for. */
export default function home(app: FastifyInstance): void {
  app.get('/', { config }, async (request, reply) => {
    const { default: Negotiator } = await import('negotiator')
    reply.header('vary', 'Accept')
    if (new Negotiator(request).mediaType(['application/json', 'text/html']) === 'text/html') {
      return (await import('./page.js')).sendPage(reply, app.config)
    }
    const { name, description, version } = manifest
    return { name, description, version, did: app.config.instanceDid, methods: app.xrpcMethods }
  })

  let document: object | undefined
  app.get('/openapi.json', { config }, async () => {
    document ??= (await import('../../src/lexicons/openapi.js')).openApiDocument(app.xrpcMethods)
    return document
  })

  for (const file of ['swagger-ui-bundle.js', 'swagger-ui.css']) {
    app.get(
      `/assets/${file}`,
      { config: { ...config, rateLimit: 'reads' } },
      async (request, reply) => (await import('./page.js')).sendAsset(request, reply, file),
    )
  }
}
