import type { CallerResolver } from '../identity/caller-resolver.js'
import type { AccountStatuses, Status } from './account-status.js'
import { Refusal } from './refusal.js'
import type { Auth } from './types.js'

/** How long an account event is believed before the PDS is asked. Events can be missed. */
const BELIEVED_MS = { whileFollowed: 300_000, otherwise: 10_000 }
/** With no stream to end it and no PDS to ask, a report lapses. */
const LAPSES_MS = 3_600_000

interface Parts {
  statuses: AccountStatuses
  dids: CallerResolver
  reactivate: (did: string) => Promise<void>
}

/** Keeps out the accounts that are not active, by their PDS's word or an account event's. */
export class Accounts {
  readonly #parts: Parts

  constructor(parts: Parts) {
    this.#parts = parts
  }

  /** Whether `check` would pass with nothing to ask, for a caller with no report against them. */
  isClear({ did, pds }: Auth, isQuery: boolean): boolean {
    return pds === undefined || (isQuery && !this.#parts.statuses.wasInactive(did))
  }

  /** `reportedAt` is when an account event said that the account is not active. */
  async check(auth: Auth, isQuery: boolean, reportedAt: number | undefined): Promise<void> {
    if (reportedAt !== undefined) return this.#checkReported(auth, isQuery, Date.now() - reportedAt)
    if ((await this.#statusOf(auth, isQuery)) === 'inactive') {
      throw new Refusal('account_inactive', 'the PDS says so')
    }
  }

  async #checkReported(auth: Auth, isQuery: boolean, age: number): Promise<void> {
    const { dids, reactivate } = this.#parts
    const isFollowed = dids.isFollowed(auth.pds)
    if (age >= (isFollowed ? BELIEVED_MS.whileFollowed : BELIEVED_MS.otherwise)) {
      const status = await this.#statusOf(auth, isQuery)
      if (status === 'active') return reactivate(auth.did)
      if (status !== 'inactive' && !isFollowed && age >= LAPSES_MS) return
    }
    throw new Refusal('account_inactive', 'an account event says so')
  }

  async #statusOf({ did, pds }: Auth, isQuery: boolean): Promise<Status | undefined> {
    const { statuses } = this.#parts
    if (pds === undefined) return undefined
    const asking = statuses.ask(did, pds)
    if (!isQuery) return asking
    // A query never waits: the answer is for the next one.
    asking.catch(() => {})
    return statuses.known(did, pds)
  }
}
