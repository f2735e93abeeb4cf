import { setTimeout as sleep } from 'node:timers/promises'
import { type Ages, LookupCache, LookupDeadline } from '../../lib/cache/lookup-cache.js'
import { backingOff } from '../../lib/http/back-off.js'
import { type Fetch, FetchError } from '../../lib/http/fetch.js'
import type { CallerResolver } from '../identity/caller-resolver.js'
import { getRepoStatus } from '../identity/repo-status.js'
import { Refusal } from '../refusal.js'
import type { Auth } from '../types.js'

const TIMEOUT_MS = 2000
const SLOT_RETRY_MS = 50
/** How long an account event is believed before the PDS is asked. Events can be missed. */
const EVENT_BELIEVED_MS = { whileFollowed: 300_000, otherwise: 10_000 }
/** With no stream to end it and no PDS to ask, an event lapses. */
const EVENT_LAPSES_MS = 3_600_000

const lasting = (ms: number): Ages => ({
  refreshAfterMs: ms * 0.8,
  maxAgeMs: ms,
  maxAgeInOutageMs: ms,
})
const LONG = lasting(300_000)
const SHORT = lasting(10_000)

/** `unknown` is a PDS that has no such method or repository, and `silent` one that failed. */
type Status = 'active' | 'inactive' | 'unknown' | 'silent'

interface Answer {
  pds: string
  status: Status
}

/** Keeps out the accounts that are not active. A PDS goes on minting tokens for them. */
export class AccountStatuses {
  readonly cache = new LookupCache<Answer>('status', {
    ...LONG,
    maxEntries: 100_000,
    cooldownMs: 0,
  })
  readonly #fetch: Fetch
  readonly #dids: CallerResolver

  constructor(fetch: Fetch, dids: CallerResolver) {
    this.#fetch = backingOff(fetch)
    this.#dids = dids
  }

  /** Whether `check` would pass with nothing to ask, if no event says that the account is inactive. */
  isClear({ did, pds }: Auth, isQuery: boolean): boolean {
    return pds === undefined || (isQuery && this.cache.peek(did)?.value.status !== 'inactive')
  }

  /**
   * Throws if the account is not active. `eventAt` is when an account event said so. Returns
   * whether the PDS has since overruled that event.
   */
  async check(auth: Auth, isQuery: boolean, eventAt: number | undefined): Promise<boolean> {
    if (eventAt === undefined) {
      if ((await this.#statusOf(auth, isQuery)) !== 'inactive') return false
      throw new Refusal('account_inactive', 'the PDS says so')
    }
    const age = Date.now() - eventAt
    const isFollowed = this.#dids.isFollowed(auth.pds)
    if (age >= EVENT_BELIEVED_MS[isFollowed ? 'whileFollowed' : 'otherwise']) {
      const status = await this.#statusOf(auth, isQuery)
      if (status === 'active') return true
      if (status !== 'inactive' && !isFollowed && age >= EVENT_LAPSES_MS) return false
    }
    throw new Refusal('account_inactive', 'an account event says so')
  }

  /** Throws only if the PDS answers 429, or no fetch slot comes free. */
  async ask(did: string, pds: string): Promise<Status> {
    const earlier = this.cache.peek(did)?.value
    if (earlier && earlier.pds !== pds) this.cache.forget(did)
    const load = () => this.#load(did, pds)
    // A proven caller's lookup, so the failures of their address do not count against it.
    return (await this.cache.get(did, new LookupDeadline(), load, agesOf(earlier?.status))).status
  }

  /** For when the PDS has said so in another answer. */
  noteInactive(did: string, pds: string): void {
    this.cache.set(did, { pds, status: 'inactive' })
  }

  async #statusOf({ did, pds }: Auth, isQuery: boolean): Promise<Status | undefined> {
    if (pds === undefined) return undefined
    const asking = this.ask(did, pds)
    if (!isQuery) return asking
    // A query never waits: the answer is for the next one.
    asking.catch(() => {})
    const entry = this.cache.peek(did)
    if (entry?.value.pds !== pds) return undefined
    const { status } = entry.value
    return Date.now() - entry.fetchedAt < agesOf(status).maxAgeMs ? status : undefined
  }

  async #load(did: string, pds: string): Promise<Answer> {
    const status = await this.#statusAt(pds, did)
    if (status !== 'inactive') return { pds, status }
    // The PDS that an account has left calls it deactivated.
    const current = (await this.#dids.refresh(did).catch(() => undefined))?.pds ?? pds
    return { pds: current, status: current === pds ? status : await this.#statusAt(current, did) }
  }

  async #statusAt(pds: string, did: string, waitedMs = 0): Promise<Status> {
    try {
      const { state } = await getRepoStatus(this.#fetch, pds, did, { timeoutMs: TIMEOUT_MS })
      return state === 'absent' ? 'unknown' : state
    } catch (error) {
      if (!(error instanceof FetchError)) return 'silent'
      if (error.problem === 'busy' && waitedMs < TIMEOUT_MS) {
        await sleep(SLOT_RETRY_MS)
        return this.#statusAt(pds, did, waitedMs + SLOT_RETRY_MS)
      }
      // Otherwise a closed account could get in by using up our fetches, or our allowance at its PDS.
      if (error.problem === 'busy' || error.problem === 'throttled') throw error
      return 'silent'
    }
  }
}

function agesOf(status: Status | undefined): Ages {
  return status === 'inactive' || status === 'silent' ? SHORT : LONG
}
