// Refuses accounts that are deactivated, taken down or deleted, whose PDS still signs their tokens.
import { setTimeout as sleep } from 'node:timers/promises'
import { type Ages, LookupCache, LookupError } from '../../lib/cache/lookup-cache.js'
import { LookupDeadline } from '../../lib/cache/lookup-deadline.js'
import { getSteadyTime } from '../../lib/clock.js'
import { addBackOff } from '../../lib/http/back-off.js'
import { type Fetch, FetchError } from '../../lib/http/fetch.js'
import type { CallerResolver } from '../identity/caller-resolver.js'
import { getRepoStatus } from '../identity/repo-status.js'
import { logFault } from '../log.js'
import type { AuthOptions } from '../options.js'
import { Refusal } from '../refusal.js'
import type { Auth } from '../types.js'

export const ACCOUNT_STATUS_TIMING = {
  /** How long to wait for a PDS's answer, and how long to wait for a free fetch slot. */
  timeoutMs: 2000,
  slotRetryMs: 50,
}

/** How long an account event is trusted before the PDS is asked, since a later event can be missed. */
const EVENT_TRUSTED_MS = { withStream: 300_000, withoutStream: 10_000 }
/** How long an event keeps an account out when neither a stream nor the PDS can confirm it. */
const UNCONFIRMED_EVENT_MS = 3_600_000

const LONG_LIVED = createAges(300_000)
const SHORT_LIVED = createAges(10_000)

/** `unknown` means that the PDS lacks the method or the repository, and `failed` that it is down. */
type Status = 'active' | 'inactive' | 'unknown' | 'failed'

interface Answer {
  pds: string
  status: Status
}

/** Asks callers' PDSes whether their accounts are active, and caches the answers. */
export class AccountStatuses {
  readonly cache = new LookupCache<Answer>('status', {
    ...LONG_LIVED,
    maxEntries: 100_000,
    cooldownMs: 0,
  })
  readonly #fetch: Fetch
  readonly #dids: CallerResolver
  readonly #checksQueries: boolean

  constructor(fetch: Fetch, dids: CallerResolver, accountCheck?: AuthOptions['accountCheck']) {
    this.#fetch = addBackOff(fetch)
    this.#dids = dids
    this.#checksQueries = accountCheck === 'always'
  }

  /** Rejects if the caller's PDS says that the account is not active. */
  async check(auth: Auth, isQuery: boolean): Promise<void> {
    // By default a query causes no lookup, unless the account was inactive when it was last checked.
    if (isQuery && !this.#checksQueries && !this.#wasInactive(auth.did)) return
    const status = await this.#getStatus(auth, isQuery)
    if (status === 'inactive') throw new Refusal('account_inactive', 'the PDS says so')
  }

  /**
   * Checks an account that an event reported as inactive at `reportedAt`. Rejects while that report
   * stands. Resolves to true if the PDS says that the account is active again, and to false if the
   * report has lapsed unconfirmed.
   */
  async checkReported(auth: Auth, isQuery: boolean, reportedAt: number): Promise<boolean> {
    const age = Date.now() - reportedAt
    const hasStream = this.#dids.isFollowed(auth.pds)
    const trustedMs = hasStream ? EVENT_TRUSTED_MS.withStream : EVENT_TRUSTED_MS.withoutStream
    // A report that a fast clock has dated far ahead must not lock the account out until that date.
    if (Math.abs(age) >= trustedMs) {
      const status = await this.#getStatus(auth, isQuery)
      if (status === 'active') return true
      if (status !== 'inactive' && !hasStream && age >= UNCONFIRMED_EVENT_MS) return false
    }
    throw new Refusal('account_inactive', 'an account event says so')
  }

  /** Returns an account's status at a PDS. Rejects if the PDS answers 429, or no fetch slot is free. */
  async ask(did: string, pds: string): Promise<Status> {
    const previous = this.cache.peek(did)?.value
    if (previous && previous.pds !== pds) this.cache.forget(did)
    // The caller is authenticated, so this lookup is exempt from their address's limit on bad tokens.
    const deadline = new LookupDeadline()
    const load = () => this.#load(did, pds)
    const answer = await this.cache.get(did, deadline, load, getAges(previous?.status))
    return answer.status
  }

  /** Caches that an account is inactive, when its PDS has said so in answer to another call. */
  noteInactive(did: string, pds: string): void {
    this.cache.set(did, { pds, status: 'inactive' })
  }

  #wasInactive(did: string): boolean {
    return this.cache.peek(did)?.value.status === 'inactive'
  }

  /** A procedure waits for the account's status. A query gets the cached one, if there is one. */
  async #getStatus({ did, pds }: Auth, isQuery: boolean): Promise<Status | undefined> {
    if (pds === undefined) return undefined
    // When queries are checked, an inactive account's query waits too. Otherwise the account would
    // get one query through each time that its cached status expired.
    const mustWait = !isQuery || (this.#checksQueries && this.#wasInactive(did))
    if (mustWait) return this.ask(did, pds)

    this.ask(did, pds).catch((error) => {
      if (!(error instanceof LookupError)) logFault("an account's status lookup failed", error)
    })
    const entry = this.cache.peek(did)
    if (entry?.value.pds !== pds) return undefined
    const { status } = entry.value
    return getSteadyTime() - entry.fetchedAt < getAges(status).maxAgeMs ? status : undefined
  }

  async #load(did: string, pds: string): Promise<Answer> {
    const status = await this.#fetchStatus(pds, did)
    if (status !== 'inactive') return { pds, status }
    // After an account has moved, its old PDS calls it deactivated, so the new PDS must be asked.
    const currentPds = (await this.#findCurrentPds(did)) ?? pds
    if (currentPds === pds) return { pds, status }
    return { pds: currentPds, status: await this.#fetchStatus(currentPds, did) }
  }

  /** Fetches the DID document again and returns its PDS, or undefined if the lookup fails. */
  async #findCurrentPds(did: string): Promise<string | undefined> {
    try {
      return (await this.#dids.refresh(did)).pds
    } catch (error) {
      if (error instanceof LookupError) return undefined
      throw error
    }
  }

  async #fetchStatus(pds: string, did: string, waitedMs = 0): Promise<Status> {
    const { timeoutMs, slotRetryMs } = ACCOUNT_STATUS_TIMING
    try {
      const { state } = await getRepoStatus(this.#fetch, pds, did, { timeoutMs })
      return state === 'absent' ? 'unknown' : state
    } catch (error) {
      if (!(error instanceof FetchError)) throw error
      if (error.problem === 'busy' && waitedMs < timeoutMs) {
        await sleep(slotRetryMs)
        return this.#fetchStatus(pds, did, waitedMs + slotRetryMs)
      }
      // These two must not count as a PDS that is down. An inactive account could cause either one
      // with a flood of requests, and would then be let in.
      if (error.problem === 'busy' || error.problem === 'throttled') throw error
      return 'failed'
    }
  }
}

/** Returns cache ages for an answer that lasts `lifetimeMs`, and is refreshed shortly before that. */
function createAges(lifetimeMs: number): Ages {
  return { refreshAfterMs: lifetimeMs * 0.8, maxAgeMs: lifetimeMs, maxAgeInOutageMs: lifetimeMs }
}

/** An inactive or failed status is cached only briefly, so that a recovery is noticed soon. */
function getAges(status: Status | undefined): Ages {
  return status === 'inactive' || status === 'failed' ? SHORT_LIVED : LONG_LIVED
}
