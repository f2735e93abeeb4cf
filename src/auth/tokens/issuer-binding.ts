import { LookupCache } from '../../lib/cache/lookup-cache.js'
import { wrapFetchWithBackOff } from '../../lib/http/back-off.js'
import { type Fetch, FetchError, fetchJsonObject } from '../../lib/http/fetch.js'
import type { CallerResolver } from '../identity/caller-resolver.js'
import type { Identity } from '../identity/did-document.js'
import { IDENTITY_POLICY } from '../identity/did-resolver.js'
import { normalizeIssuerUrl } from '../identity/issuer-url.js'
import { getPdsUrlOrThrow, Refusal } from '../refusal.js'
import type { Attempt } from '../types.js'

const MAX_ISSUERS = 8

/**
 * Checks that an OAuth issuer is entitled to issue tokens for a DID. Anyone can publish keys and
 * sign a token with any `sub`, so the DID's own PDS must list the issuer as its authorization
 * server.
 */
export class IssuerBinding {
  /** For each PDS's URL, the OAuth issuers that the PDS lists as its authorization servers. */
  readonly cache = new LookupCache<string[]>('binding', { ...IDENTITY_POLICY, maxEntries: 10_000 })
  readonly #fetch: Fetch
  readonly #dids: CallerResolver

  constructor(fetch: Fetch, dids: CallerResolver) {
    this.#fetch = wrapFetchWithBackOff(fetch)
    this.#dids = dids
  }

  /** Returns the DID's identity if the caches already show that its PDS lists `issuer`. */
  getCachedIdentityIfPdsListsIssuer(did: string, issuer: string): Identity | undefined {
    const identity = this.#dids.getCachedIdentityIfFresh(did)
    const isListed = identity?.pds && this.cache.getIfFresh(identity.pds)?.includes(issuer)
    return isListed ? identity : undefined
  }

  /**
   * Throws unless the DID's PDS lists `issuer` as one of its OAuth authorization servers. Returns
   * the DID's resolved identity.
   */
  requireIdentityWhosePdsListsIssuer(
    did: string,
    issuer: string,
    attempt: Attempt,
  ): Promise<Identity> {
    return this.#dids.checkIdentityAndRetryIfPdsChanged(did, attempt, async (identity) => {
      const pds = getPdsUrlOrThrow(identity)
      let issuers = await this.cache.getCachedOrLoad(pds, attempt.deadline, this.#fetchIssuers)
      if (issuers.includes(issuer)) return
      issuers = await this.cache.reloadValueUnlessCoolingDown(
        pds,
        attempt.deadline,
        this.#fetchIssuers,
      )
      if (issuers.includes(issuer)) return
      const detail = `${pds} does not name ${issuer}; it names ${issuers.join(', ') || 'no issuer'}`
      throw new Refusal('issuer_not_bound', detail)
    })
  }

  readonly #fetchIssuers = async (pds: string): Promise<string[]> => {
    const url = `${pds}/.well-known/oauth-protected-resource`
    const { resource, authorization_servers: issuers } = await fetchJsonObject(this.#fetch, url)
    // RFC 9728 §3.3: the metadata must describe the server that it was fetched from.
    if (resource !== undefined && normalizeIssuerUrl(resource) !== pds) {
      throw new FetchError('invalid', `${url} describes another resource`)
    }
    if (!Array.isArray(issuers) || issuers.length > MAX_ISSUERS) {
      throw new FetchError('invalid', `${url} must list up to ${MAX_ISSUERS} authorization_servers`)
    }
    return issuers.flatMap((issuer) => normalizeIssuerUrl(issuer) ?? [])
  }
}
