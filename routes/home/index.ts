import type { FastifyInstance } from 'fastify'
import Negotiator from 'negotiator'
import { createOpenApiDocument } from '../../src/lexicons/openapi.js'
import { manifest } from '../../src/manifest.js'
import { ASSETS, loadAssetAndSetHeaders } from './assets.js'
import { sendHomePage } from './page.js'

const config = { auth: 'none' } as const

/**
 * Adds the routes that describe this service: `/openapi.json`, and `/`, which is an HTML page for
 * browsers and JSON for other clients. Also adds the routes for the page's scripts and styles.
 */
export default function addHomeRoutes(app: FastifyInstance): void {
  app.get('/', { config }, (request, reply) => {
    reply.header('vary', 'Accept')
    const type = new Negotiator(request).mediaType(['application/json', 'text/html'])
    if (type === 'text/html') return sendHomePage(reply, app.config, app.xrpcMethods)
    const { name, description, version } = manifest
    const methods = app.xrpcMethods.map(({ needsScope: _, ...method }) => method)
    return { name, description, version, did: app.config.instanceDid, methods }
  })

  let document: object | undefined
  app.get('/openapi.json', { config }, () => {
    document ??= createOpenApiDocument(app.xrpcMethods)
    return document
  })

  for (const file of ASSETS) {
    app.get(`/assets/${file}`, { config: { ...config, rateLimit: 'reads' } }, (_request, reply) =>
      loadAssetAndSetHeaders(reply, file),
    )
  }
}
