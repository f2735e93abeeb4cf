import type { FastifyInstance } from 'fastify'
import { SERVICE_ID } from '../src/auth/types.js'
import { createDidDocument } from '../src/auth/well-known.js'
import { createCommunityNotFoundError } from '../src/communities/visibility.js'

/**
 * Adds `/.well-known/did.json` and `/.well-known/atproto-did`. If the request's hostname is a
 * community's handle, they return that community's DID document and DID. For other hostnames,
 * `did.json` returns this server's own DID document.
 */
export default function addDidDocumentRoutes(app: FastifyInstance): void {
  const { instanceDid, instanceDomain, publicUrl } = app.config
  const { reader } = app.communities
  const service = [{ id: SERVICE_ID, type: 'CovesAppView', serviceEndpoint: publicUrl }]
  const ownHost = new URL(publicUrl).hostname
  // List this server's domain in the `alsoKnownAs` field of its DID document. A separate
  // implementation of the Coves AppView, written in Go, indexes this server's communities only if
  // the domain is listed there.
  const [, didHost] = /^did:web:([^%:]+)/.exec(instanceDid) ?? []
  const ownDocument = {
    ...createDidDocument(instanceDid, service),
    alsoKnownAs: didHost && [`at://${didHost}`],
  }

  app.get('/.well-known/did.json', { config: { auth: 'none' } }, async (request) => {
    const host = request.hostname.toLowerCase()
    const mayBeHandle = host.startsWith('c-') && host !== ownHost
    if (!mayBeHandle) return ownDocument
    const did = await reader.findVisibleLocalDidByHandle(host)
    if (did === `did:web:${host}`) {
      return { ...createDidDocument(did, service), alsoKnownAs: [`at://${host}`] }
    }
    if (host.endsWith(`.${instanceDomain}`)) throw createCommunityNotFoundError()
    return ownDocument
  })

  app.get('/.well-known/atproto-did', { config: { auth: 'none' } }, async (request) => {
    const did = await reader.findVisibleLocalDidByHandle(request.hostname)
    if (!did) throw createCommunityNotFoundError()
    return did
  })
}
