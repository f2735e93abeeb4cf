import { setTimeout as sleep } from 'node:timers/promises'
import type { DidResolver } from '../identity/did-resolver.js'
import { backingOff } from '../net/back-off.js'
import { type Fetch, FetchError, fetchDocument } from '../net/fetch.js'
import { FetchBudget } from '../net/fetch-budget.js'
import { LookupCache } from '../net/lookup-cache.js'
import type { Ages } from '../net/lookup-policy.js'

const TIMEOUT_MS = 2000
const SLOT_RETRY_MS = 50

const lasting = (ms: number): Ages => ({
  refreshAfterMs: ms * 0.8,
  maxAgeMs: ms,
  maxAgeInOutageMs: ms,
})
const LONG = lasting(300_000)
const SHORT = lasting(10_000)

/** `unknown` is a PDS that has no such method or repository, and `silent` one that failed. */
export type Status = 'active' | 'inactive' | 'unknown' | 'silent'

interface Answer {
  pds: string
  status: Status
}

/** Asks a PDS whether an account is active. It goes on minting tokens for one that is not. */
export class AccountStatuses {
  readonly cache = new LookupCache<Answer>('status', {
    ...LONG,
    maxEntries: 100_000,
    cooldownMs: 0,
  })
  readonly #fetch: Fetch
  readonly #dids: DidResolver

  constructor(fetch: Fetch, dids: DidResolver) {
    this.#fetch = backingOff(fetch)
    this.#dids = dids
  }

  /** Asks nothing. */
  known(did: string, pds: string): Status | undefined {
    const entry = this.cache.peek(did)
    if (entry?.value.pds !== pds) return undefined
    const { status } = entry.value
    return Date.now() - entry.fetchedAt < agesOf(status).maxAgeMs ? status : undefined
  }

  /** Whether the latest answer, however old, was `inactive`. */
  wasInactive(did: string): boolean {
    return this.cache.peek(did)?.value.status === 'inactive'
  }

  /** Throws only if the PDS answers 429, or no fetch slot comes free. */
  async ask(did: string, pds: string): Promise<Status> {
    const earlier = this.cache.peek(did)?.value
    if (earlier && earlier.pds !== pds) this.cache.forget(did)
    const load = () => this.#load(did, pds)
    // A proven caller's lookup, so the failures of their address do not count against it.
    return (await this.cache.get(did, new FetchBudget(), load, agesOf(earlier?.status))).status
  }

  /** For when the PDS has said so in another answer. */
  noteInactive(did: string, pds: string): void {
    this.cache.set(did, { pds, status: 'inactive' })
  }

  async #load(did: string, pds: string): Promise<Answer> {
    const status = await this.#statusAt(pds, did)
    if (status !== 'inactive') return { pds, status }
    // The PDS that an account has left calls it deactivated.
    const current = (await this.#dids.refresh(did).catch(() => undefined))?.pds ?? pds
    return { pds: current, status: current === pds ? status : await this.#statusAt(current, did) }
  }

  async #statusAt(pds: string, did: string, waitedMs = 0): Promise<Status> {
    const url = `${pds}/xrpc/com.atproto.sync.getRepoStatus?${new URLSearchParams({ did })}`
    try {
      const answer = await fetchDocument(
        this.#fetch,
        url,
        { timeoutMs: TIMEOUT_MS },
        [400, 404, 501],
      )
      if (typeof answer.active !== 'boolean' || (answer.did ?? did) !== did) return 'unknown'
      return answer.active ? 'active' : 'inactive'
    } catch (error) {
      if (!(error instanceof FetchError)) return 'silent'
      if (error.problem === 'busy' && waitedMs < TIMEOUT_MS) {
        await sleep(SLOT_RETRY_MS)
        return this.#statusAt(pds, did, waitedMs + SLOT_RETRY_MS)
      }
      // Otherwise a closed account could get in by using up our fetches, or our allowance at its PDS.
      if (error.problem === 'busy' || error.problem === 'throttled') throw error
      return error.isFinal ? 'unknown' : 'silent'
    }
  }
}

function agesOf(status: Status | undefined): Ages {
  return status === 'inactive' || status === 'silent' ? SHORT : LONG
}
