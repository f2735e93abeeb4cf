// The documents that tell PDSes and OAuth clients how to call a service.
import { isAtprotoDid, isDidWeb } from '@atproto/did'
import { ALGORITHMS } from './identity/keys.js'
import type { Settings } from './options.js'

/**
 * The `type` that other atproto software expects for each of these service ids in a DID document.
 */
const CONVENTIONAL_TYPES: Record<string, string> = {
  '#bsky_fg': 'BskyFeedGenerator',
  '#atproto_labeler': 'AtprotoLabeler',
}

/** A service's DID document, from which a PDS learns where to forward a call. */
export interface DidDocument {
  '@context': string[]
  id: string
  service: { id: string; type: string; serviceEndpoint: string }[]
}

/** A service's metadata for OAuth clients, as RFC 9728 §2 defines it. */
export interface ResourceMetadata {
  resource: string
  authorization_servers?: string[]
  scopes_supported: string[]
  bearer_methods_supported: string[]
  dpop_signing_alg_values_supported: string[]
  dpop_bound_access_tokens_required: boolean
}

/** The JSON documents that a service should serve with no auth, by their path. */
export type WellKnown = {
  /** The service's DID document. It is present if the service's DID is a `did:web` with no path. */
  '/.well-known/did.json'?: DidDocument
  /**
   * The service's metadata for OAuth clients. It is present if the service accepts OAuth tokens and
   * its public URL is known.
   */
  '/.well-known/oauth-protected-resource'?: ResourceMetadata
}

export function createWellKnownDocuments(settings: Settings): WellKnown {
  const { did, serviceId, hasOwnServiceId, publicUrl, credentials } = settings
  const documents: WellKnown = {}
  if (publicUrl === undefined) return documents

  if (isDidWeb(did) && isAtprotoDid(did)) {
    const type = settings.serviceType ?? CONVENTIONAL_TYPES[serviceId] ?? 'AtprotoService'
    const service = hasOwnServiceId ? [{ id: serviceId, type, serviceEndpoint: publicUrl }] : []
    documents['/.well-known/did.json'] = createDidDocument(did, service)
  }
  if (credentials.includes('oauth')) {
    documents['/.well-known/oauth-protected-resource'] = createResourceMetadata(publicUrl, settings)
  }
  return documents
}

export function createDidDocument(did: string, service: DidDocument['service']): DidDocument {
  return { '@context': ['https://www.w3.org/ns/did/v1'], id: did, service }
}

export function createResourceMetadata(
  publicUrl: string,
  { trustedIssuers, strict = false }: { trustedIssuers: readonly string[]; strict?: boolean },
): ResourceMetadata {
  return {
    resource: publicUrl,
    // Only the issuers from the `trustedIssuers` option are listed. The issuer that a user's PDS
    // names is accepted too, but those issuers cannot be known in advance.
    ...(trustedIssuers.length > 0 && { authorization_servers: [...trustedIssuers] }),
    scopes_supported: ['atproto', 'transition:generic'],
    bearer_methods_supported: ['header'],
    dpop_signing_alg_values_supported: [...ALGORITHMS.keys()],
    dpop_bound_access_tokens_required: strict,
  }
}
