import { documentChanged, setInactive } from '../database/auth-store/changes.js'
import { batched } from '../database/batch.js'
import { boundedMap } from '../net/bounded-map.js'
import type { Authority } from './authority.js'
import type { Change, Context, Write } from './context.js'
import type { AccountEvent, IdentityEvent, SyncEvent } from './events.js'
import { markActive, markInactive, metAmong } from './followed.js'
import { outdateRereads, requestRereads } from './rereads/queue.js'

/** How long a relay's word waits for confirmation before it is acted on regardless. */
const PATIENCE_MS = 250
/** How long an event about a stranger is kept, in case their first request is under way. */
const WATCH_MS = 2000
const MAX_REMEMBERED = 2000

export type Notice = AccountEvent | IdentityEvent | SyncEvent

/** Turns the events that are about an account, and not about its records, into changes. */
export class Accounts {
  readonly #authority: Authority
  readonly #write: Write
  readonly #watched = boundedMap<string, { event: Notice; until: number }>(MAX_REMEMBERED)
  /** Each account's latest account event, so that an earlier one that repeats is ignored. */
  readonly #latest = boundedMap<string, AccountEvent>(MAX_REMEMBERED)
  /** Undefined for an account that nothing is stored about. */
  readonly met: (did: string) => Promise<{ hasProfile: boolean } | undefined>

  constructor({ database }: Context, authority: Authority, write: Write) {
    this.#authority = authority
    this.#write = write
    this.met = batched(async (dids: string[]) => {
      const met = await metAmong(database.read, dids)
      return dids.map((did) => met.get(did))
    })
  }

  /** Null if there is nothing to write. Throws if that cannot be decided now. */
  async changeOf(event: Notice, isMet: boolean): Promise<Change | null> {
    const { did, kind } = event
    if (kind === 'sync') {
      // A repository that has moved to the followed PDS comes with no commits for its records.
      const isOfInterest = isMet || (event.hasRecords && (await this.#authority.isPds()))
      return isOfInterest ? (db) => requestRereads(db, 'stream', [did]) : null
    }
    if (!isMet) {
      this.#watched.set(`${kind} ${did}`, { event, until: Date.now() + WATCH_MS })
      return null
    }
    this.#watched.delete(`${kind} ${did}`)
    if (kind === 'account') return this.#ofStatus(event)
    this.#authority.noteIdentityEvent(did)
    return async (db) => {
      await documentChanged(db, did)
      await outdateRereads(db, did)
      return []
    }
  }

  /** The recent events about strangers who have been met since. */
  async secondLook(): Promise<Notice[]> {
    const watched = [...this.#watched.entries()]
    const met = await Promise.all(watched.map(([, { event }]) => this.met(event.did)))
    return watched.flatMap(([key, watch], index) => {
      if (this.#watched.peek(key) !== watch) return []
      if (met[index] || watch.until < Date.now()) this.#watched.delete(key)
      return met[index] ? [watch.event] : []
    })
  }

  async #ofStatus(event: AccountEvent): Promise<Change | null> {
    const { did, status } = event
    const latest = this.#latest.get(did)
    if (latest && event.position < latest.position && event.time <= latest.time) return null
    this.#latest.set(did, event)

    // Hiding can be undone, so a slow PDS does not delay it.
    const hide: Change = async (db) => {
      if (status) await setInactive(db, did, status)
      return []
    }
    let timer: NodeJS.Timeout | undefined
    if (status && !(await this.#authority.isPds())) {
      timer = setTimeout(() => this.#write(hide).catch(() => {}), PATIENCE_MS)
    }
    // If this throws, the timer still hides the account.
    const verdict = await this.#authority.judge(event)
    clearTimeout(timer)
    return async (db) => {
      if (!verdict) return ['not_its_host']
      await (verdict.status ? markInactive(db, did, verdict.status) : markActive(db, did))
      return []
    }
  }
}
