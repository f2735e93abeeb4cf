import { DidResolver } from '../identity/did-resolver.js'
import { boundedMap } from '../net/bounded-map.js'
import type { Context } from './context.js'
import { type AccountEvent, statusOf } from './events.js'
import { bodyOf, xrpcUrl } from './hosts.js'
import { currentIdentity } from './lookups.js'

const TIMEOUT_MS = 2000
const MAX_MOVERS = 10_000

/** `status` is undefined for an active account. */
export type Verdict = { status: string | undefined }

/**
 * Decides what an account event is worth, since none is signed. A relay or Jetstream speaks for
 * every account. A PDS speaks only for those whose DID documents name it.
 */
export class Authority {
  readonly #context: Context
  readonly #origin: string | undefined
  readonly #dids: DidResolver
  /** The accounts with a recent identity event, which every move to another PDS causes. */
  readonly #mayHaveMoved = boundedMap<string, true>(MAX_MOVERS)
  #isPds: Promise<boolean> | undefined

  /** `origin` is the source's, unless that is Jetstream. */
  constructor(context: Context, origin: string | undefined) {
    this.#context = context
    this.#origin = origin
    this.#dids = new DidResolver(context.fetch, context.config.plcUrl)
  }

  /** Whether the source is one PDS. Only a PDS describes itself as one. */
  async isPds(): Promise<boolean> {
    if (!this.#origin) return false
    this.#isPds ??= this.#ask(this.#origin, 'server.describeServer').then(({ status, body }) => {
      if (status === 429 || status > 501) throw new Error(`describeServer answered ${status}`)
      return status === 200 && Array.isArray(body.availableUserDomains)
    })
    const asked = this.#isPds
    return asked.catch(() => {
      // Asked again in a while. Until then, what could do lasting harm is still confirmed.
      setTimeout(() => {
        if (this.#isPds === asked) this.#isPds = undefined
      }, 10_000).unref()
      return false
    })
  }

  noteIdentityEvent(did: string): void {
    this.#mayHaveMoved.set(did, true)
  }

  /** Undefined if the event is to be ignored. Throws if that cannot be decided now. */
  async judge({ did, status }: AccountEvent): Promise<Verdict | undefined> {
    if (await this.isPds()) {
      const pds = (await currentIdentity(this.#dids, did))?.pds
      if (pds !== this.#origin) {
        // The source may be that PDS under another name, and then the two agree.
        const current = pds ? await this.#statusAt(pds, did) : undefined
        return current && current.status === status ? current : undefined
      }
    }
    // The PDS that an account has left reports both of these, and an erasure cannot be undone.
    // Jetstream is trusted, and would have shown the move.
    const mayBeStale = this.#origin !== undefined || this.#mayHaveMoved.has(did)
    const isDoubtful = status === 'deleted' || (status === 'deactivated' && mayBeStale)
    const pds = isDoubtful && (await currentIdentity(this.#dids, did))?.pds
    const current = pds ? await this.#statusAt(pds, did) : undefined
    return current && current.status !== 'deleted' ? current : { status }
  }

  /** Undefined if the PDS cannot say. */
  async #statusAt(pds: string, did: string): Promise<Verdict | undefined> {
    try {
      const { body } = await this.#ask(pds, 'sync.getRepoStatus', { did })
      return { status: body.error === 'RepoNotFound' ? 'deleted' : statusOf(body) }
    } catch {
      return undefined
    }
  }

  async #ask(origin: string, method: string, params?: Record<string, string>) {
    const url = xrpcUrl(origin, method, params)
    const response = await this.#context.fetch(url, { timeoutMs: TIMEOUT_MS })
    return { status: response.status, body: bodyOf(response) }
  }
}
