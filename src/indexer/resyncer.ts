// A resync reads an account from its current PDS, and replaces what is stored about it. This file
// runs the queued resyncs. The queue is a database table, so it survives a restart.
import { didWebToUrl, isDidWeb } from '@atproto/did'
import type { Queries } from '../database/database.js'
import type { ResyncOwner } from '../database/schema.js'
import { createBoundedMap } from '../lib/cache/bounded-map.js'
import { sleepUnlessAborted } from '../lib/repeat.js'
import {
  findInactiveAccountUnlessBlocked,
  findIndexedAccount,
  isStoredAccount,
  markAccountActiveUnlessBlocked,
  markOrEraseAccountByStatus,
  setProfileOnlyFlag,
} from './accounts.js'
import { getHostFromUrl } from './blocks.js'
import type { Context } from './context.js'
import { classifyFailure, getRetryDelay } from './failures.js'
import type { AccountStatus, Lookups } from './lookups.js'
import { loadSubscriptionCidsByRkey, type Records, type ResyncStep } from './records.js'
import { RepositoryReader } from './repository.js'
import {
  IS_FULL_READ,
  IS_PROFILE_READ,
  queueAccountResyncsIfAbsent,
  type Resync,
} from './resync-queue.js'
import { FairShare } from './scheduler.js'
import { getSchedulerClockTime, INDEXER_TIMING } from './timing.js'
import { RECORDS_PER_CHANGE, type Writer } from './writer.js'

/**
 * How many accounts are read from their PDS at once. Reads of a whole account and reads of only a
 * profile each have this limit separately, so that neither kind waits for the other.
 */
const READS_AT_ONCE = 32
/**
 * The most attempts to read an account from its PDS. The key says who asked for the read. The key
 * `stream` stands for the running server, whose attempts span about a week because the waits
 * double. The other two keys stand for the `backfill` command: `listed` when it gets the accounts
 * from a relay's or PDS's list, and `named` when it gets them from its command line.
 */
const MAX_ATTEMPTS = { stream: 24, listed: 4, named: 4 }
/**
 * How many times an account is read again when its PDS returns an older revision than the one that
 * is already indexed. At first the PDS may only be lagging. After this many attempts, the
 * repository is taken to have been rolled back, and the older data is accepted.
 */
const ROLLBACK_ATTEMPTS = 3
/**
 * The shortest time between two queries for more accounts to read. Reads that finish within this
 * time of each other then cause only one query.
 */
const MIN_POLL_MS = 10
const MAX_REMEMBERED = 10_000

interface ResyncerOptions {
  owner: ResyncOwner
  lookups: Lookups
  records: Records
  writer: Writer
  /**
   * Called when an account has been read from its PDS, or the attempts to read it have ended.
   * `failure` is the last error, if the attempts ran out.
   */
  onDone(did: string, failure?: unknown): void
}

/**
 * The state of one running read of an account from its PDS. Concurrent reads are limited, and each
 * occupies one slot in `slots`.
 */
interface Read {
  resync: Resync
  slots: FairShare
  /**
   * Concurrent reads are limited for each host that is called, and for each subscriber whose
   * subscriptions led to reads. This map's keys are the hosts and the subscriber that this read is
   * counted for. Each value is a function that removes the read from that count.
   */
  charges: Map<string, () => void>
  /** The host that the read is calling or is about to call. It is empty for the PLC directory. */
  host: string
}

/**
 * Reads queued accounts from their PDS when they fall due, and stores the results.
 *
 * Concurrent reads are limited in total, for each host that is called, and for each subscriber
 * whose subscriptions led to reads. A read whose host is at its limit goes back into the queue, so
 * a slow host cannot hold up the reads from other hosts.
 */
export class Resyncer {
  readonly #context: Context
  readonly #options: ResyncerOptions
  readonly #pools = [
    { rows: IS_FULL_READ, slots: new FairShare(READS_AT_ONCE, 1) },
    { rows: IS_PROFILE_READ, slots: new FairShare(READS_AT_ONCE, 1) },
  ]
  readonly #running = new Map<string, Promise<void>>()
  /**
   * The DIDs of the accounts for which the latest attempt to read them from their PDS was refused,
   * or found no such account. If that happens twice in a row, the indexer gives up on the account.
   */
  readonly #refusedOnce = createBoundedMap<string, true>(MAX_REMEMBERED)
  /** For each host that is rate-limiting all our calls, the time at which it began to. */
  readonly #throttledSince = createBoundedMap<string, number>(MAX_REMEMBERED)
  #onSlotFreed = () => {}

  constructor(context: Context, options: ResyncerOptions) {
    this.#context = context
    this.#options = options
  }

  /**
   * Starts reading the queued accounts that are due, as far as the concurrency limits allow. The
   * caller calls this in a loop. If no read was started, it waits for a running read to end or for
   * the poll interval to pass, before it resolves.
   */
  async startDueResyncsOrWait(): Promise<void> {
    const { database, signal } = this.#context
    const slotFreed = new Promise<void>((resolve) => {
      this.#onSlotFreed = resolve
    })
    // The caller calls this method in a loop. Pausing before the queries keeps that loop from
    // spinning when they throw.
    await sleepUnlessAborted(MIN_POLL_MS, signal)
    if (signal.aborted) return
    await this.#options.records.capacity.recountRowsIfDue(database.read)
    const alreadyRunning = new Set(this.#running.keys())
    let hasStartedAny = false
    for (const { rows, slots } of this.#pools) {
      for (const resync of await this.#findDueResyncsForFreeSlots(rows, slots)) {
        const parties = [resync.host, resync.cause].filter(Boolean)
        const fits = slots.free > 0 && parties.every((party) => slots.isPartyWithinFairShare(party))
        if (!fits || alreadyRunning.has(resync.did) || this.#running.has(resync.did)) continue
        this.#reserveSlotAndStartResync(resync, slots, parties)
        hasStartedAny = true
      }
    }
    if (!hasStartedAny)
      await Promise.race([slotFreed, sleepUnlessAborted(INDEXER_TIMING.pollMs, signal)])
  }

  /** Resolves when every running resync (a read of an account from its PDS) has ended. */
  async waitUntilIdle(): Promise<void> {
    await Promise.all(this.#running.values())
  }

  /**
   * Returns the queued resyncs that are due, earliest first. A resync reads an account again from
   * its PDS, and the table `rereads` is their queue. A resync is left out if its host, or the
   * subscriber whose subscription caused it, already has as many running resyncs as allowed.
   */
  async #findDueResyncsForFreeSlots(
    rows: typeof IS_FULL_READ,
    slots: FairShare,
  ): Promise<Resync[]> {
    if (slots.free === 0) return []
    let query = this.#context.database.read
      .selectFrom('rereads')
      .selectAll()
      .where('owner', '=', this.#options.owner)
      .where(rows)
      .where('due_at', '<=', getSchedulerClockTime())
    const atLimit = slots.listPartiesAtFairShareLimit()
    if (atLimit.length > 0) query = query.where('host', 'not in', atLimit)
    if (atLimit.length > 0 && rows === IS_PROFILE_READ)
      query = query.where('cause', 'not in', atLimit)
    return query
      .orderBy('due_at')
      .limit(slots.free + this.#running.size)
      .execute()
  }

  #reserveSlotAndStartResync(resync: Resync, slots: FairShare, parties: string[]): void {
    const freeSlot = slots.reserveCapacity()
    const charges = new Map(parties.map((party) => [party, slots.chargeCostToParty(party)]))
    const running = this.#runResyncAndHandleFailure({ resync, slots, charges, host: '' }).finally(
      () => {
        freeSlot()
        for (const cancelCharge of charges.values()) cancelCharge()
        this.#running.delete(resync.did)
        this.#onSlotFreed()
      },
    )
    this.#running.set(resync.did, running)
  }

  async #runResyncAndHandleFailure(read: Read): Promise<void> {
    const { report, signal } = this.#context
    try {
      await this.#resyncAccountIfHostHasFreeSlot(read).catch((error) =>
        this.#rescheduleOrAbandonFailedResync(read, error),
      )
    } catch (error) {
      if (signal.aborted) return
      // The resync (a read of the account from its PDS) failed, and so did the database write that
      // should have postponed it. The resync is therefore still due, and without this pause it
      // would start again at once.
      report.logFailure('debug', 'a resync could not be rescheduled', error, read.resync.did)
      await sleepUnlessAborted(INDEXER_TIMING.retryMs, signal)
    }
  }

  async #resyncAccountIfHostHasFreeSlot(read: Read): Promise<void> {
    const { lookups } = this.#options
    const { resync } = read
    const { did } = resync
    if (isDidWeb(did) && !tryToReserveSlotAtHost(read, getHostFromUrl(didWebToUrl(did).href))) {
      return this.#updateResyncUnlessSuperseded(resync, { host: read.host })
    }
    // Drop the cached DID document, so that the account's current PDS is found. The exception is a
    // first attempt that was put back in the queue because its host was busy (`resync.host` is
    // set), since that attempt has only just resolved the DID.
    if (!resync.host || resync.attempts > 0) lookups.evictCachedIdentity(did)
    const pds = await lookups.resolvePdsUrl(did)
    // The DID lookup succeeded, so the PLC directory is not rate-limiting us. A successful did:web
    // lookup proves no such thing about its host. That host may also be the PDS, and may serve the
    // DID document while it rate-limits every other call.
    if (!isDidWeb(did)) this.#throttledSince.delete(read.host)
    if (pds && !tryToReserveSlotAtHost(read, getHostFromUrl(pds)))
      return this.#updateResyncUnlessSuperseded(resync, { host: read.host })

    const status = await lookups.fetchAccountStatus(pds, did, lookups.bulkFetch)
    // The status is `unknown` if the PDS does not implement the `getRepoStatus` method. The records
    // are then read anyway: if the PDS serves them, the account is active.
    if (status.state === 'active' || status.state === 'unknown')
      await this.#copyRecordsFromPds(resync, status)
    else await this.#storeInactiveOrMissingStatus(resync, status)
    this.#throttledSince.delete(read.host)
  }

  async #copyRecordsFromPds(
    resync: Resync,
    status: AccountStatus & { pds: string },
  ): Promise<void> {
    const { lookups, records } = this.#options
    const { read: db } = this.#context.database
    const { did, cause, attempts } = resync
    const revBefore = (await findIndexedAccount(db, did))?.rev
    const storedBefore = cause ? new Map() : await loadSubscriptionCidsByRkey(db, did)

    const reader = new RepositoryReader(lookups.bulkFetch, status.pds, did)
    const snapshot = await (cause
      ? reader.fetchProfileAndRevision(status)
      : reader.fetchProfileAndSubscriptions(status))
    const handle = snapshot.profile && (await lookups.verifyHandleUnlessLocalCommunity(did))
    const author = { did, host: getHostFromUrl(status.pds), handle }
    const replaceRecords = records.createWriteThatStoresRepoSnapshot(author, snapshot, storedBefore)
    this.#refusedOnce.delete(did)

    const firstStep: ResyncStep = async (db) => {
      if (await findInactiveAccountUnlessBlocked(db, did))
        await markAccountActiveUnlessBlocked(db, did)
      const { rev = '' } = (await findIndexedAccount(db, did)) ?? {}
      const wasRolledBack = rev === revBefore && attempts >= ROLLBACK_ATTEMPTS
      // The index already has a newer commit than this snapshot, so the snapshot is not written.
      // The account is read again later, because an older commit may still be missing from the
      // index.
      if (snapshot.rev < rev && !wasRolledBack) return { isInDoubt: true }
      return replaceRecords(db)
    }
    const cost = Math.min(1 + (snapshot.subscriptions?.records.length ?? 0), RECORDS_PER_CHANGE)
    await this.#runWriteStepsThenDequeueResync(resync, firstStep, {
      cost,
      isInDoubt: handle?.isPending,
    })
  }

  /**
   * Stores the status of an account whose records cannot be read: it is inactive, its PDS does not
   * have it, or it has no PDS.
   */
  async #storeInactiveOrMissingStatus(resync: Resync, status: AccountStatus): Promise<void> {
    const { did } = resync
    const isStored = await isStoredAccount(this.#context.database.read, did)
    const isNotFound = status.state !== 'inactive'
    if (!isStored && isNotFound && !this.#noteRefusalAndCheckIfRepeated(did))
      return this.#rescheduleResyncWithBackOff(resync)

    await this.#runWriteStepsThenDequeueResync(resync, async (db) => {
      const needsRoom = !isStored && !isNotFound
      const hasRoom =
        !needsRoom || this.#options.records.capacity.tryToReserveRoomForRows('inactive')
      if (!hasRoom) return { skipped: ['full'] }
      const wasInactive = Boolean(await findInactiveAccountUnlessBlocked(db, did))
      if (await markOrEraseAccountByStatus(db, did, status)) {
        // Remember whether to read the whole account or only its profile once it is active again.
        // A read of only the profile must not cancel a full read that was wanted earlier.
        const isProfileRead = resync.cause !== ''
        if (!isProfileRead || !wasInactive) await setProfileOnlyFlag(db, did, isProfileRead)
        return {}
      }
      // If the account has data here but its DID does not resolve, the `isInDoubt` flag has the
      // account queued to be read again, with the same limit on attempts as after any failed read.
      return { skipped: ['unreadable'], isInDoubt: isStored && status.state === 'unresolved' }
    })
  }

  /**
   * Writes the result of reading an account from its PDS, as a series of short database writes.
   * Each step returns the next one. The last step also removes the request for this read (`resync`)
   * from the queue. The series stops early if a newer request to read the account has arrived.
   */
  async #runWriteStepsThenDequeueResync(
    resync: Resync,
    firstStep: ResyncStep,
    { cost = 1, isInDoubt = false } = {},
  ): Promise<void> {
    let step: ResyncStep | undefined = firstStep
    while (step) {
      const currentStep: ResyncStep = step
      let result: Awaited<ReturnType<ResyncStep>> | undefined
      const change = async (db: Queries) => {
        result = (await isSameResyncVersionStillQueued(db, resync))
          ? await currentStep(db)
          : undefined
        if (!result || result.next) return result?.skipped
        await dequeueResyncUnlessSuperseded(db, resync)
        if (isInDoubt || result.isInDoubt) await queueRetryIfAttemptsRemain(db, resync)
        return result.skipped
      }
      await this.#options.writer.enqueueDatabaseWrite(change, resync.did, cost)
      if (!result) return
      step = result.next
    }
    this.#options.onDone(resync.did)
  }

  async #rescheduleOrAbandonFailedResync({ resync, host }: Read, error: unknown): Promise<void> {
    const { did, owner, attempts } = resync
    if (this.#context.signal.aborted) return
    const { kind, waitMs, isThrottled } = classifyFailure(error)
    this.#context.report.logFailure('debug', 'a resync failed', error, did)

    // A rate limit is no sign of a problem with the account. So the resync (the read of the account
    // from its PDS) is postponed without counting as a failed attempt.
    if (isThrottled && this.#recordThrottlingAndCheckIfRetryable(host)) {
      const due_at = getSchedulerClockTime() + Math.max(waitMs, INDEXER_TIMING.retryMs)
      return this.#updateResyncUnlessSuperseded(resync, { due_at, host })
    }
    if (kind !== 'unsupported') this.#refusedOnce.delete(did)
    else if (this.#noteRefusalAndCheckIfRepeated(did)) {
      return this.#runWriteStepsThenDequeueResync(resync, async () => ({ skipped: ['unreadable'] }))
    }
    if (attempts + 1 < MAX_ATTEMPTS[owner]) return this.#rescheduleResyncWithBackOff(resync, waitMs)

    let wasCurrent = false
    await this.#options.writer.enqueueDatabaseWrite(async (db) => {
      wasCurrent = await dequeueResyncUnlessSuperseded(db, resync)
      if (!wasCurrent) return []
      await queueRetryIfAttemptsRemain(db, resync)
      return ['unreadable']
    }, did)
    if (wasCurrent) this.#options.onDone(did, error)
  }

  /**
   * Records that reading the account was refused. Returns true if the previous read was refused
   * too. Callers give up only then, because a single refusal may be a temporary fault.
   */
  #noteRefusalAndCheckIfRepeated(did: string): boolean {
    if (this.#refusedOnce.delete(did)) return true
    this.#refusedOnce.set(did, true)
    return false
  }

  /**
   * Records that the host is rate-limiting us. Returns false once the host has done so without a
   * break for longer than we are willing to wait.
   */
  #recordThrottlingAndCheckIfRetryable(host: string): boolean {
    const since = this.#throttledSince.get(host) ?? getSchedulerClockTime()
    this.#throttledSince.set(host, since)
    return getSchedulerClockTime() - since < INDEXER_TIMING.maxThrottledMs
  }

  #rescheduleResyncWithBackOff(resync: Resync, minWaitMs = 0): Promise<void> {
    return this.#updateResyncUnlessSuperseded(
      resync,
      computeRetryCountAndDueTime(resync, minWaitMs),
    )
  }

  /**
   * Updates a resync, which is a queued request to read an account from its PDS, for example to
   * postpone it. Does nothing if a newer request for the account has changed the row's `version`
   * column.
   */
  #updateResyncUnlessSuperseded(
    { did, owner, version }: Resync,
    changes: Partial<Resync>,
  ): Promise<void> {
    return this.#options.writer.enqueueDatabaseWrite(async (db) => {
      const row = db.updateTable('rereads').where((eb) => eb.and({ did, owner, version }))
      await row.set(changes).execute()
    }, did)
  }
}

/**
 * Counts this read against the limit on concurrent reads from `host`, which the read will call
 * next. Returns false if the host is already at its limit.
 */
function tryToReserveSlotAtHost(read: Read, host: string): boolean {
  read.host = host
  if (read.charges.has(host)) return true
  if (!read.slots.isPartyWithinFairShare(host)) return false
  read.charges.set(host, read.slots.chargeCostToParty(host))
  return true
}

/**
 * Whether the queue (the `rereads` table) still holds this resync, which is a request to read an
 * account from its PDS. A newer request for the same account replaces it, by changing the row's
 * `version`.
 */
async function isSameResyncVersionStillQueued(
  db: Queries,
  { did, owner, version }: Resync,
): Promise<boolean> {
  const row = db.selectFrom('rereads').where((eb) => eb.and({ did, owner, version }))
  return (await row.select('did').executeTakeFirst()) !== undefined
}

/**
 * Removes a resync, which is a request to read an account from its PDS, from the queue (the
 * `rereads` table). Returns false, and removes nothing, if a newer request for the same account has
 * changed the row's `version`.
 */
async function dequeueResyncUnlessSuperseded(
  db: Queries,
  { did, owner, version }: Resync,
): Promise<boolean> {
  const row = db.deleteFrom('rereads').where((eb) => eb.and({ did, owner, version }))
  return (await row.executeTakeFirstOrThrow()).numDeletedRows > 0
}

/**
 * Queues another attempt to read the account from its PDS, unless the attempts have run out. The
 * attempt goes into the running server's queue (owner `stream`), even if a `backfill` command made
 * the earlier ones.
 */
async function queueRetryIfAttemptsRemain(db: Queries, resync: Resync): Promise<void> {
  const retry = { ...resync, ...computeRetryCountAndDueTime(resync), owner: 'stream' as const }
  if (retry.attempts < MAX_ATTEMPTS.stream) await queueAccountResyncsIfAbsent(db, [retry])
}

function computeRetryCountAndDueTime(
  resync: Resync,
  minWaitMs = 0,
): Pick<Resync, 'attempts' | 'due_at'> {
  const attempts = resync.attempts + 1
  return {
    attempts,
    due_at: getSchedulerClockTime() + Math.max(minWaitMs, getRetryDelay(attempts)),
  }
}
