import { LRUCache } from 'lru-cache'
import { splitHandle } from '../communities/names.js'
import type { DidResolver } from '../identity/did-resolver.js'
import type { Context } from './context.js'
import { directResolver, type ResolveHandle, serviceResolver } from './handles.js'
import { unlessRefused } from './lookups.js'

export interface CheckedHandle {
  /** Set if the DID's document names a community's handle, and that resolves back to the DID. */
  handle?: string
  /** It names one that does not resolve back, which a new DNS record may yet mend. */
  isPending?: boolean
}

/** Finds the handle that an account with a profile has a right to. */
export class CommunityHandles {
  readonly #context: Context
  readonly #dids: DidResolver
  readonly #resolve: ResolveHandle
  /** So that a run of edits costs one lookup. */
  readonly #recent = new LRUCache<string, CheckedHandle>({ max: 1000, ttl: 60_000 })

  constructor(context: Context, dids: DidResolver) {
    const { fetch, config } = context
    const service = config.network.handleResolverUrl
    this.#context = context
    this.#dids = dids
    this.#resolve = service ? serviceResolver(fetch, service) : directResolver(fetch)
  }

  /** Undefined for a community that was made here. Throws if the answer is not known now. */
  async check(did: string): Promise<CheckedHandle | undefined> {
    const communities = this.#context.database.read.selectFrom('communities')
    const stored = await communities.select('remote').where('did', '=', did).executeTakeFirst()
    if (stored?.remote === 0) return undefined
    const recent = this.#recent.get(did)
    if (recent) return recent
    const checked = await this.#lookUp(did)
    this.#recent.set(did, checked)
    return checked
  }

  forget(did: string): void {
    this.#dids.forget(did)
    this.#recent.delete(did)
  }

  async #lookUp(did: string): Promise<CheckedHandle> {
    const handle = (await unlessRefused(() => this.#dids.resolve(did)))?.handle
    if (!handle || !splitHandle(handle)) return {}
    return (await this.#resolve(handle)) === did ? { handle } : { isPending: true }
  }
}
