import type { CallerResolver } from '../../identity/caller-resolver.js'
import type { Identity } from '../../identity/did-document.js'
import { IDENTITY_POLICY } from '../../identity/did-resolver.js'
import { backingOff } from '../../net/back-off.js'
import { type Fetch, FetchError, fetchDocument } from '../../net/fetch.js'
import { parseIssuer } from '../../net/issuer.js'
import { LookupCache } from '../../net/lookup-cache.js'
import { atCallersPds } from '../callers-pds.js'
import { Refusal } from '../refusal.js'
import type { Attempt } from '../types.js'

const MAX_ISSUERS = 8

/** Anyone can publish keys and name any `sub`. Only the DID's own PDS can say who speaks for it. */
export class IssuerBinding {
  readonly cache = new LookupCache<string[]>('binding', { ...IDENTITY_POLICY, maxEntries: 10_000 })
  readonly #fetch: Fetch
  readonly #dids: CallerResolver

  constructor(fetch: Fetch, dids: CallerResolver) {
    this.#fetch = backingOff(fetch)
    this.#dids = dids
  }

  /** Returns the DID's identity, if its PDS names the issuer. */
  check(did: string, issuer: string, attempt: Attempt): Identity | Promise<Identity> {
    const identity = this.#dids.recent(did)
    const issuers = identity?.pds ? this.cache.recent(identity.pds) : undefined
    return identity && issuers?.includes(issuer) ? identity : this.#lookUp(did, issuer, attempt)
  }

  #lookUp(did: string, issuer: string, attempt: Attempt): Promise<Identity> {
    const { budget } = attempt
    return atCallersPds(this.#dids, did, attempt, async (pds) => {
      const isNamed =
        (await this.cache.get(pds, budget, this.#load)).includes(issuer) ||
        (await this.cache.refresh(pds, budget, this.#load)).includes(issuer)
      if (!isNamed) throw new Refusal('issuer_not_bound', `${pds} does not name ${issuer}`)
    })
  }

  readonly #load = async (pds: string): Promise<string[]> => {
    const url = `${pds}/.well-known/oauth-protected-resource`
    const { resource, authorization_servers: issuers } = await fetchDocument(this.#fetch, url)
    // RFC 9728 §3.3
    if (resource !== undefined && parseIssuer(resource) !== pds) {
      throw new FetchError('invalid', `${url} describes another resource`)
    }
    if (!Array.isArray(issuers) || issuers.length > MAX_ISSUERS) {
      throw new FetchError('invalid', `${url} must list up to ${MAX_ISSUERS} authorization_servers`)
    }
    return issuers.flatMap((issuer) => parseIssuer(issuer) ?? [])
  }
}
