// Handles the stream's `#account` events, which report that an account has become active or
// inactive. Such an event is not signed, so the account's current PDS is asked, and the PDS's
// answer wins. An event alone can hide an account, but cannot erase or reactivate it.
import type { Queries } from '../database/database.js'
import { createBoundedMap } from '../lib/cache/bounded-map.js'
import { KeyedQueue } from '../lib/keyed-queue.js'
import { sleepUnlessAborted } from '../lib/repeat.js'
import { markInactiveAndScheduleRecheck, markOrEraseAccountByStatus } from './accounts.js'
import type { Context } from './context.js'
import { classifyFailure, getRetryDelay, isExpectedFailure } from './failures.js'
import { type AccountStatus, Lookups } from './lookups.js'
import { makeQueuedResyncsDueNow, queueResyncsUnlessQueueIsFull } from './resync-queue.js'
import type { AccountEvent, Source } from './sources/source.js'
import { INDEXER_TIMING } from './timing.js'
import type { Change, Writer } from './writer.js'

/**
 * How many times to try resolving an account's DID when a PDS's own stream reports a change of that
 * account's status. The report is believed only if the DID document shows that this PDS hosts the
 * account. With the waits between them, these tries take about a minute.
 */
const DIRECTORY_TRIES = 7
const MAX_DIRECTORY_WAIT_MS = 30_000
const MAX_REMEMBERED = 2000

/**
 * Applies the stream events that report an account as active or inactive. It has its own queue and
 * its own limit on network calls, so that a backlog of commits cannot delay a takedown.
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
   * Remembers the event as its account's latest, and returns true. Returns false instead if the
   * same event or a later one has already been seen for that account.
   */
  rememberEventIfNewest(event: AccountEvent): boolean {
    const latest = this.#latestEvents.get(event.did)
    if (latest && event.position <= latest.position && event.time <= latest.time) return false
    this.#latestEvents.set(event.did, event)
    return true
  }

  /**
   * Checks the status in the event with the account's PDS, and stores the result. One account's
   * events are checked in order. Resolves once the result is committed to the database.
   */
  async verifyAndStoreStatus(event: AccountEvent): Promise<void> {
    const change = await this.#queue.runJobWhenSlotIsFree(event.did, () =>
      this.#verifyEventAndPrepareWrite(event),
    )
    await this.#writer.enqueueDatabaseWrite(change, event.did)
  }

  async #verifyEventAndPrepareWrite({ did, status }: AccountEvent): Promise<Change> {
    const hide = async (db: Queries) => {
      if (status) await markInactiveAndScheduleRecheck(db, did, status)
    }
    const markInactiveBeforePdsAnswers = () => {
      // A failure here is only logged, because the write that this method returns also hides the
      // account, unless the PDS contradicts the event.
      this.#writer.enqueueDatabaseWrite(hide, did).catch((error) => {
        this.#context.report.logFailure('debug', 'an account was not hidden early', error, did)
      })
    }
    // A relay or Jetstream is trusted to report any account as inactive. A PDS is trusted only for
    // the accounts that it hosts.
    const isRelay = (await this.#source.isPds()) === false
    const timer =
      isRelay && status
        ? setTimeout(markInactiveBeforePdsAnswers, INDEXER_TIMING.confirmMs)
        : undefined
    const tries = isRelay ? 1 : DIRECTORY_TRIES
    const { pds, answer } = await this.#fetchPdsAndStatusWithRetries(did, tries).finally(() =>
      clearTimeout(timer),
    )
    const mayHide = isRelay || pds === this.#source.origin || answer?.state === 'tombstoned'

    return async (db) => {
      if (mayHide && !shouldPdsStatusOverrideEvent(answer)) await hide(db)
      const isSettled = answer !== undefined && (await markOrEraseAccountByStatus(db, did, answer))
      // Read the account again from its PDS if its status is still unclear. Also read it again if
      // it is active, because the stream may have left out its commits while it was inactive.
      if (!isSettled || answer?.state === 'active') {
        await makeQueuedResyncsDueNow(db, did)
        await queueResyncsUnlessQueueIsFull(db, [did])
      }
      return mayHide ? [] : ['not_its_host']
    }
  }

  /**
   * Finds the account's PDS, and asks it for the account's status. The `tries` parameter limits the
   * attempts to resolve the DID, and the result is empty if they all fail. If only the status call
   * fails, the result has the PDS's URL but no status.
   */
  async #fetchPdsAndStatusWithRetries(
    did: string,
    tries: number,
  ): Promise<{ pds?: string; answer?: AccountStatus }> {
    const { signal } = this.#context
    for (let failures = 1; ; failures++) {
      let found: { pds: string | undefined } | undefined
      try {
        this.#lookups.evictCachedIdentity(did)
        found = { pds: await this.#lookups.resolvePdsUrl(did) }
        return { ...found, answer: await this.#lookups.fetchAccountStatus(found.pds, did) }
      } catch (error) {
        if (!isExpectedFailure(error)) throw error
        if (found || failures === tries) return found ?? {}
        const waitMs = Math.max(getRetryDelay(failures), classifyFailure(error).waitMs)
        await sleepUnlessAborted(Math.min(waitMs, MAX_DIRECTORY_WAIT_MS), signal)
        signal.throwIfAborted()
      }
    }
  }
}

/**
 * Whether the status that an account's PDS gave should be used instead of the status in a stream
 * event. The PDS's status is used if it says that the account is active, or inactive for any reason
 * but deletion. If the PDS says that the account is deleted, the event's status still matters: the
 * account is erased at once only if the event also says that it is deleted.
 */
function shouldPdsStatusOverrideEvent(answer: AccountStatus | undefined): boolean {
  if (answer?.state === 'inactive') return answer.status !== 'deleted'
  return answer?.state === 'active'
}
