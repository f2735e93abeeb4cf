import { didWebToUrl, isAtprotoDid, isDidWeb } from '@atproto/did'
import { type Ages, LookupCache, type LookupPolicy } from '../../lib/cache/lookup-cache.js'
import { LookupDeadline } from '../../lib/cache/lookup-deadline.js'
import { wrapFetchWithBackOff } from '../../lib/http/back-off.js'
import { type Fetch, FetchError, fetchJsonObject } from '../../lib/http/fetch.js'
import { type Identity, parseIdentityFromDidDocument } from './did-document.js'

const MINUTE = 60_000

/** How many DID documents are cached, and for how long. */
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
    // If the PLC directory is unreachable, the client gets 503 and may retry. If a did:web host is
    // unreachable, the client gets 401, because a token can name a host that does not exist.
    isWorthRetrying: (did) => !isDidWeb(did),
  })
  readonly #fetch: Fetch
  readonly #plcUrl: string
  readonly #load = (did: string) => this.fetchIdentity(did)

  constructor(fetch: Fetch, plcUrl: string) {
    this.#fetch = wrapFetchWithBackOff(fetch)
    this.#plcUrl = plcUrl
  }

  /**
   * Returns a DID's identity from the cache, or fetches it. Throws a `LookupError` if it cannot.
   */
  resolveDid(
    did: string,
    deadline = new LookupDeadline(),
    ages?: Ages,
  ): Identity | Promise<Identity> {
    return this.cache.getCachedOrLoad(did, deadline, this.#load, ages)
  }

  /** Fetches a DID's document again, in case its key has been rotated or its account has moved. */
  refreshIdentityUnlessCoolingDown(
    did: string,
    deadline = new LookupDeadline(),
  ): Promise<Identity> {
    return this.cache.reloadValueUnlessCoolingDown(did, deadline, this.#load)
  }

  /** Deletes a DID's document from this process's cache, or every document if no DID is given. */
  forget(did?: string): void {
    this.cache.forget(did)
  }

  /** Fetches a DID's document from the PLC directory, or from the did:web host. */
  protected async fetchIdentity(did: string): Promise<Identity> {
    if (!isAtprotoDid(did)) {
      throw new FetchError('invalid', 'the DID is not a did:plc or a host-only did:web')
    }
    const url = isDidWeb(did)
      ? `${didWebToUrl(did).origin}/.well-known/did.json`
      : `${this.#plcUrl}/${did}`
    const document = await fetchJsonObject(this.#fetch, url)
    if (document.id !== did) throw new FetchError('invalid', `${url} is another DID's document`)
    return parseIdentityFromDidDocument(did, document)
  }
}
