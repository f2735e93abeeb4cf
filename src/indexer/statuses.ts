// An account event is not signed, so it is checked with the account's current PDS. The PDS's answer
// decides, and the event alone may only hide the account.
import type { Queries } from '../database/database.js'
import { createBoundedMap } from '../lib/cache/bounded-map.js'
import { KeyedQueue } from '../lib/keyed-queue.js'
import { pause } from '../lib/repeat.js'
import { applyStatus, markInactive } from './accounts.js'
import type { Context } from './context.js'
import { classifyFailure, getRetryDelay, isOutsideFailure } from './failures.js'
import { type AccountStatus, Lookups } from './lookups.js'
import { requestResync, restartResyncs } from './resync-queue.js'
import type { AccountEvent, Source } from './sources/source.js'
import { INDEXER_TIMING } from './timing.js'
import type { Change, Writer } from './writer.js'

/**
 * An event from a PDS counts only once the directory has answered. These tries take about a minute.
 */
const DIRECTORY_TRIES = 7
const MAX_DIRECTORY_WAIT_MS = 30_000
const MAX_REMEMBERED = 2000

/**
 * Applies account events. It has its own queue and fetches, so no backlog of commits delays them.
 */
export class StatusChecker {
  readonly #context: Context
  readonly #source: Source
  readonly #writer: Writer
  readonly #lookups: Lookups
  readonly #queue = new KeyedQueue({ maxWaitMs: INDEXER_TIMING.eventWaitMs })
  readonly #latestEvents = createBoundedMap<string, AccountEvent>(MAX_REMEMBERED)

  constructor(context: Context, source: Source, writer: Writer) {
    this.#context = context
    this.#source = source
    this.#writer = writer
    this.#lookups = new Lookups(context)
  }

  /**
   * Remembers the event and returns true, unless it is a repeat or a later one has overtaken it.
   */
  noteIfLatest(event: AccountEvent): boolean {
    const latest = this.#latestEvents.get(event.did)
    if (latest && event.position <= latest.position && event.time <= latest.time) return false
    this.#latestEvents.set(event.did, event)
    return true
  }

  /** Checks the event after the account's earlier ones, and resolves when the result is durable. */
  async apply(event: AccountEvent): Promise<void> {
    const change = await this.#queue.run(event.did, () => this.#check(event))
    await this.#writer.write(change, event.did)
  }

  async #check({ did, status }: AccountEvent): Promise<Change> {
    const hide = async (db: Queries) => {
      if (status) await markInactive(db, did, status)
    }
    const hideUntilAnswered = () => {
      // If this write fails, the one that follows the PDS's answer still hides the account.
      this.#writer.write(hide, did).catch((error) => {
        this.#context.report.logFailure('debug', 'an account was not hidden early', error, did)
      })
    }
    // A relay or Jetstream may report on any account, and a PDS only on those that it hosts.
    const isRelay = (await this.#source.isPds()) === false
    const timer =
      isRelay && status ? setTimeout(hideUntilAnswered, INDEXER_TIMING.confirmMs) : undefined
    const tries = isRelay ? 1 : DIRECTORY_TRIES
    const { pds, answer } = await this.#askPds(did, tries).finally(() => clearTimeout(timer))
    const mayHide = isRelay || pds === this.#source.origin || answer?.state === 'tombstoned'

    return async (db) => {
      if (mayHide && !overrulesEvent(answer)) await hide(db)
      const isSettled = answer !== undefined && (await applyStatus(db, did, answer))
      // An active account is read too, since its commits may have been withheld until now.
      if (!isSettled || answer?.state === 'active') {
        await restartResyncs(db, did)
        await requestResync(db, [did])
      }
      return mayHide ? [] : ['not_its_host']
    }
  }

  /** Looks up the account's PDS and its status there. It leaves out whatever gets no answer. */
  async #askPds(did: string, tries: number): Promise<{ pds?: string; answer?: AccountStatus }> {
    const { signal } = this.#context
    for (let failures = 1; ; failures++) {
      let found: { pds: string | undefined } | undefined
      try {
        this.#lookups.forget(did)
        found = { pds: await this.#lookups.findPds(did) }
        return { ...found, answer: await this.#lookups.getStatus(found.pds, did) }
      } catch (error) {
        if (!isOutsideFailure(error)) throw error
        if (found || failures === tries) return found ?? {}
        const waitMs = Math.max(getRetryDelay(failures), classifyFailure(error).waitMs)
        await pause(Math.min(waitMs, MAX_DIRECTORY_WAIT_MS), signal)
        signal.throwIfAborted()
      }
    }
  }
}

/** Whether the PDS's answer replaces the event's status. A `deleted` answer only confirms it. */
function overrulesEvent(answer: AccountStatus | undefined): boolean {
  if (answer?.state === 'inactive') return answer.status !== 'deleted'
  return answer?.state === 'active'
}
