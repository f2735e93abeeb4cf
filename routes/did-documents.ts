import type { FastifyInstance } from 'fastify'
import { SERVICE_ID } from '../src/auth/types.js'
import { createDidDocument } from '../src/auth/well-known.js'
import { createCommunityNotFound } from '../src/communities/visibility.js'

/** Serves a community's DID document and DID at its handle's host, and the server's at any other. */
export default function addDidDocumentRoutes(app: FastifyInstance): void {
  const { instanceDid, instanceDomain, publicUrl } = app.config
  const { reader } = app.communities
  const service = [{ id: SERVICE_ID, type: 'CovesAppView', serviceEndpoint: publicUrl }]
  const ownHost = new URL(publicUrl).hostname
  // The Go AppView indexes a server's communities only if its `alsoKnownAs` names its domain.
  const [, didHost] = /^did:web:([^%:]+)/.exec(instanceDid) ?? []
  const ownDocument = {
    ...createDidDocument(instanceDid, service),
    alsoKnownAs: didHost && [`at://${didHost}`],
  }

  app.get('/.well-known/did.json', { config: { auth: 'none' } }, async (request) => {
    const host = request.hostname.toLowerCase()
    const mayBeHandle = host.startsWith('c-') && host !== ownHost
    if (!mayBeHandle) return ownDocument
    const did = await reader.findDidByHostname(host)
    if (did === `did:web:${host}`) {
      return { ...createDidDocument(did, service), alsoKnownAs: [`at://${host}`] }
    }
    if (host.endsWith(`.${instanceDomain}`)) throw createCommunityNotFound()
    return ownDocument
  })

  app.get('/.well-known/atproto-did', { config: { auth: 'none' } }, async (request) => {
    const did = await reader.findDidByHostname(request.hostname)
    if (!did) throw createCommunityNotFound()
    return did
  })
}
