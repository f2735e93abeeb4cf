import { didWebToUrl, isAtprotoDid, isDidWeb } from '@atproto/did'
import {
  type Ages,
  LookupCache,
  LookupDeadline,
  type LookupPolicy,
} from '../../lib/cache/lookup-cache.js'
import { backingOff } from '../../lib/http/back-off.js'
import { type Fetch, FetchError, fetchDocument } from '../../lib/http/fetch.js'
import { type Identity, readIdentity } from './did-document.js'

const MINUTE = 60_000

export const IDENTITY_POLICY: LookupPolicy = {
  maxEntries: 200_000,
  refreshAfterMs: 5 * MINUTE,
  maxAgeMs: 6 * MINUTE,
  maxAgeInOutageMs: 60 * MINUTE,
  cooldownMs: 10_000,
}

/** Resolves did:plc and did:web, with a cache in memory. */
export class DidResolver {
  readonly cache = new LookupCache<Identity>('did', {
    ...IDENTITY_POLICY,
    // The directory will be back. A did:web's host may be anyone's invention.
    isWorthRetrying: (did) => !isDidWeb(did),
  })
  readonly #fetch: Fetch
  readonly #plcUrl: string
  readonly #load = (did: string) => this.load(did)

  constructor(fetch: Fetch, plcUrl: string) {
    this.#fetch = backingOff(fetch)
    this.#plcUrl = plcUrl
  }

  resolve(did: string, budget = new LookupDeadline(), ages?: Ages): Identity | Promise<Identity> {
    return this.cache.get(did, budget, this.#load, ages)
  }

  /** For when the cached identity did not fit: the key may have rotated, or the account moved. */
  refresh(did: string, budget = new LookupDeadline()): Promise<Identity> {
    return this.cache.refresh(did, budget, this.#load)
  }

  /** Drops one document, or all, from this process's cache. */
  forget(did?: string): void {
    this.cache.forget(did)
  }

  protected async load(did: string): Promise<Identity> {
    if (!isAtprotoDid(did)) {
      throw new FetchError('invalid', 'the DID is not a did:plc or a host-only did:web')
    }
    const url = isDidWeb(did)
      ? `${didWebToUrl(did).origin}/.well-known/did.json`
      : `${this.#plcUrl}/${did}`
    const document = await fetchDocument(this.#fetch, url)
    if (document.id !== did) throw new FetchError('invalid', `${url} is another DID's document`)
    return readIdentity(did, document)
  }
}
