import type { FastifyInstance } from 'fastify'
import { SERVICE_ID } from '../src/auth/types.js'
import { notFound } from '../src/communities/visibility.js'

const CONTEXT = ['https://www.w3.org/ns/did/v1']

/** The Host header picks the document: a community's on its handle, else this service's. */
export default function didDocuments(app: FastifyInstance): void {
  const { instanceDid, instanceDomain, publicUrl } = app.config
  const { reader } = app.communities
  const service = [{ id: SERVICE_ID, type: 'CovesAppView', serviceEndpoint: publicUrl }]
  const ownHost = new URL(publicUrl).hostname
  // The Go AppView takes a community only if its host's document claims the domain.
  const [, didHost] = /^did:web:([^%:]+)/.exec(instanceDid) ?? []
  const alsoKnownAs = didHost && [`at://${didHost}`]

  app.get('/.well-known/did.json', { config: { auth: 'none' } }, async (request) => {
    const host = request.hostname.toLowerCase()
    const mayBeHandle = host.startsWith('c-') && host !== ownHost
    const id = mayBeHandle ? await reader.didAt(host) : undefined
    if (id === `did:web:${host}`) {
      return { '@context': CONTEXT, id, alsoKnownAs: [`at://${host}`], service }
    }
    if (mayBeHandle && host.endsWith(`.${instanceDomain}`)) throw notFound()
    return { '@context': CONTEXT, id: instanceDid, alsoKnownAs, service }
  })

  app.get('/.well-known/atproto-did', { config: { auth: 'none' } }, async (request) => {
    const did = await reader.didAt(request.hostname)
    if (!did) throw notFound()
    return did
  })
}
