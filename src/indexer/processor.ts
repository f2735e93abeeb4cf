// The processor verifies each stream event and writes its effects to the database. If that fails,
// or the account already has too many unfinished events, the processor drops the event and queues a
// resync, which reads the account again from its PDS.
import { PROFILE } from '../communities/profile/profile.js'
import { expireCachedDidDocument, recordStreamHealth } from '../database/auth-store/changes.js'
import { createBatchedFunction } from '../database/batch.js'
import { createBoundedMap } from '../lib/cache/bounded-map.js'
import { KeyedQueue } from '../lib/keyed-queue.js'
import {
  findInactiveAccountUnlessBlocked,
  findIndexedAccount,
  findKnownAccounts,
} from './accounts.js'
import { deleteAccountHostIfNoHostIsBlocked, getHostFromUrl } from './blocks.js'
import { CommitChains, isEmptyRepository, verifyCommit } from './commits.js'
import type { Context } from './context.js'
import { scheduleOrRestartCrawl } from './crawler.js'
import type { Lease } from './lease.js'
import type { Lookups } from './lookups.js'
import { type Author, type Records, requestDelayedResync } from './records.js'
import { isRevisionInFuture } from './repository.js'
import { makeQueuedResyncsDueNow, queueResyncsUnlessQueueIsFull } from './resync-queue.js'
import { FairShare } from './scheduler.js'
import type {
  AccountEvent,
  Cursor,
  IdentityEvent,
  Operation,
  SignedCommit,
  Source,
  StreamEvent,
  SyncEvent,
  TrustedCommit,
} from './sources/source.js'
import { StatusChecker } from './statuses.js'
import { INDEXER_TIMING } from './timing.js'
import { type Change, RECORDS_PER_CHANGE, type Writer } from './writer.js'

/**
 * Limits on the stream events that have been received but not yet fully processed. An event's size
 * in units is its number of records, or its bytes divided by `bytesPerUnit`, whichever is more.
 *
 * `capacity` is the number of units allowed for all accounts together. One account's events may
 * always take up `minimumShare` units. Beyond that, they may take only a fraction of the units that
 * are still free.
 */
const BACKLOG = { capacity: 1000, bytesPerUnit: 16 * 1024, minimumShare: 3 }
/**
 * The two thresholds at which the indexer stops reading from the stream's socket.
 *
 * - `waitingChanges`: the number of queued database writes.
 * - `overCapacity`: how far the unfinished events exceed their normal limit. They can exceed it
 *   because every account is always allowed a few. A relay admits only 100 accounts from a new PDS,
 *   which is too few to reach this threshold, however slowly that PDS answers.
 */
const PAUSE_AT = { waitingChanges: 1000, overCapacity: 1000 }
const MAX_REMEMBERED = 2000

/** A stream event about an account that is not a commit. */
type NonCommitEvent = AccountEvent | IdentityEvent | SyncEvent

interface ProcessorOptions {
  source: Source
  lease: Lease
  writer: Writer
  lookups: Lookups
  records: Records
  /**
   * Stops reading the event stream. The next process to read it resumes from before the events that
   * were left unfinished.
   */
  stop(reason: unknown): void
}

/**
 * Verifies stream events and writes their effects to the database. The saved stream cursor does not
 * move past an event until the event's writes are committed, so a crash loses no event.
 */
export class Processor {
  readonly chains: CommitChains
  readonly #context: Context
  readonly #options: ProcessorOptions
  readonly #statuses: StatusChecker
  readonly #backlog = new FairShare(BACKLOG.capacity, BACKLOG.minimumShare)
  #onBacklogHalved: (() => void) | undefined
  /** A queue, keyed by DID, that verifies each account's commits one at a time and in order. */
  readonly #commits = new KeyedQueue({ maxWaitMs: INDEXER_TIMING.eventWaitMs })
  /**
   * For each DID, the number of its commits whose database writes are still pending. Other events
   * about such an account must not be ignored, even if the database has no row for it yet.
   */
  readonly #pendingWriteCounts = new Map<string, number>()
  /**
   * When an event cannot be processed, a database write queues its account to be read again from
   * its PDS. This map holds those writes until they start, keyed by event kind and DID, so that
   * further such events can share one write.
   */
  readonly #pendingResyncRequests = new Map<string, Promise<void>>()
  readonly #eventsOfUnknownAccounts = createBoundedMap<
    string,
    { event: NonCommitEvent; until: number }
  >(MAX_REMEMBERED)
  readonly #findKnown = createBatchedFunction(async (dids: string[]) => {
    const known = await findKnownAccounts(this.#context.database.read, dids)
    return dids.map((did) => known.get(did))
  })

  constructor(context: Context, options: ProcessorOptions) {
    this.chains = new CommitChains(context.database)
    this.#context = context
    this.#options = options
    this.#statuses = new StatusChecker(context, options.source, options.writer)
  }

  /**
   * The amount of unfinished work, as a fraction of the most that is allowed. At 1 or more, the
   * caller must stop reading from the event stream.
   */
  get load(): number {
    const writerLoad = this.#options.writer.waitingCount / PAUSE_AT.waitingChanges
    return Math.max(writerLoad, -this.#backlog.free / PAUSE_AT.overCapacity)
  }

  /** Calls `callback` once, when the unfinished work has fallen to half of its limit. */
  callOnceBacklogIsAtHalfOfLimit(callback: () => void): void {
    this.#onBacklogHalved = callback
  }

  /** Starts processing a stream event in the background. `bytes` is the size of its frame. */
  startProcessingEvent(event: StreamEvent, bytes: number): void {
    const sizeCost = Math.ceil(bytes / BACKLOG.bytesPerUnit)
    if (event.kind === 'commit' || event.kind === 'operation')
      this.#startProcessingCommit(event, sizeCost)
    else if (event.kind !== 'account' || this.#statuses.rememberEventIfNewest(event)) {
      this.#startProcessingNonCommitEvent(event, sizeCost)
    }
  }

  /**
   * Schedules every account to be read again from its PDS, because stream events may have been
   * lost. The `after` parameter is the stream position at which the loss began, if that is known.
   */
  startCrawlAfterMissedEvents(after: Cursor | undefined): void {
    const { source, lease, writer, stop } = this.#options
    const now = Date.now()
    const releaseCursor = lease.pinResumeCursor(after)
    const change: Change = async (db) => {
      await recordStreamHealth(db, { since: now, until: now })
      await scheduleOrRestartCrawl(db, {
        owner: 'stream',
        source: source.origin ?? '',
        stage: 'known',
      })
    }
    // If this write fails, nothing else would make up for the lost events. So the indexer stops,
    // and its saved cursor stays before the lost events. It then detects the loss again when it
    // resumes.
    writer.enqueueDatabaseWrite(change).then(releaseCursor, stop)
  }

  /**
   * Goes through the recent events that were set aside because their account was not in the
   * database. Processes those whose account has been stored since, and drops those that have waited
   * too long.
   */
  async replayEventsOfNewlyKnownAccounts(): Promise<void> {
    const entries = [...this.#eventsOfUnknownAccounts.entries()]
    const known = await Promise.all(entries.map(([, { event }]) => this.#findKnown(event.did)))
    for (const [index, [key, entry]] of entries.entries()) {
      if (this.#eventsOfUnknownAccounts.peek(key) !== entry) continue
      if (known[index] || entry.until < performance.now()) this.#eventsOfUnknownAccounts.delete(key)
      if (known[index]) this.#startProcessingNonCommitEvent(entry.event, 1)
    }
  }

  /**
   * Returns a database write that saves each account's latest commit revision, or undefined if
   * there is nothing to save. It leaves out the accounts whose commits are still being written.
   */
  createWriteThatSavesRepoHeads(): Change | undefined {
    return this.chains.createWriteThatSavesRepoHeads((did) => this.#pendingWriteCounts.has(did))
  }

  #startProcessingCommit(event: SignedCommit | TrustedCommit, sizeCost: number): void {
    const { did, rev } = event
    const recordCount = event.kind === 'commit' ? event.paths.length : 1
    if (recordCount === 0 && !this.chains.isTrackingRepo(did)) return
    if (isRevisionInFuture(rev)) {
      if (recordCount > 0) this.#context.report.countAndLogSkippedItem('future_rev', did)
      return
    }
    const missedUpTo = event.kind === 'commit' && this.chains.advanceRepoHeadAndDetectGap(event)
    if (missedUpTo) this.#queueResyncForMissedCommits(event, missedUpTo)
    if (recordCount === 0) return

    const cost = Math.max(recordCount, sizeCost)
    const endPendingWrite = this.#trackPendingWrite(did)
    void this.#processEventOrQueueResync(event, cost, () => this.#verifyAndStoreCommit(event)).then(
      endPendingWrite,
    )
  }

  async #verifyAndStoreCommit(event: SignedCommit | TrustedCommit): Promise<void> {
    const { records, writer } = this.#options
    const { did, rev } = event
    const commit = await this.#commits.runJobWhenSlotIsFree(did, () =>
      this.#verifyCommitAndLookUpAuthor(event),
    )
    if (!commit) {
      // The commit failed verification. It may be forged, or it may be real but signed with a key
      // that the account has since replaced. So skip it, and read the account from its PDS instead.
      const resync: Change = async (db) => ['unverified', ...(await requestDelayedResync(db, did))]
      return writer.enqueueDatabaseWrite(resync, did)
    }
    const writes = []
    for (let start = 0; start < commit.operations.length; start += RECORDS_PER_CHANGE) {
      const part = commit.operations.slice(start, start + RECORDS_PER_CHANGE)
      writes.push(
        writer.enqueueDatabaseWrite(
          records.createWriteThatIndexesCommit(commit.author, rev, part),
          did,
          part.length,
        ),
      )
    }
    await Promise.all(writes)
  }

  /**
   * Returns a commit's record operations and what is known about its author. A firehose commit is
   * verified first, and the result is undefined if that fails. An event from Jetstream (whose kind
   * is `operation`) has no signature to verify. If the commit writes a community profile, the
   * handle is checked too.
   */
  async #verifyCommitAndLookUpAuthor(event: SignedCommit | TrustedCommit) {
    const { lookups } = this.#options
    const author: Author = { did: event.did }
    let operations: Operation[]
    if (event.kind === 'operation') operations = [event.operation]
    else {
      const verified = await verifyCommit(event, lookups.dids)
      if (!verified) return undefined
      operations = verified.operations
      author.host = getHostFromUrl(verified.pds)
    }
    const writesProfile = operations.some(
      ({ collection, value }) => collection === PROFILE && value,
    )
    if (writesProfile) author.handle = await lookups.verifyHandleUnlessLocalCommunity(event.did)
    return { author, operations }
  }

  /**
   * Queues the account to be read again from its PDS, because some of its commits never arrived.
   * The `upTo` parameter is the highest revision that those commits can have. Nothing is queued if
   * the account has already been read at that revision or a later one.
   */
  #queueResyncForMissedCommits(event: SignedCommit, upTo: string): void {
    const { did } = event
    const isBeingWritten = this.#pendingWriteCounts.has(did)
    // The server notices missed commits by comparing each commit with the account's last saved
    // revision. Marking the write below as pending stops that revision from advancing until the write
    // is committed. If the server crashes first, it therefore notices the same gap again.
    const endPendingWrite = this.#trackPendingWrite(did)
    void this.#processEventOrQueueResync(event, 1, () =>
      this.#options.writer.enqueueDatabaseWrite(async (db) => {
        const account = await findIndexedAccount(db, did)
        const needsResync = account ? (account.resynced_rev ?? '') < upTo : isBeingWritten
        if (needsResync) return queueResyncsUnlessQueueIsFull(db, [did])
        // An account with no row has been erased, or its only commit failed verification. Stop
        // tracking its revisions, unless this commit has records to index.
        if (!account && event.paths.length === 0) this.chains.forgetRepoHead(did)
        return []
      }, did),
    ).then(endPendingWrite)
  }

  #startProcessingNonCommitEvent(event: NonCommitEvent, cost: number): void {
    // Drop the cached DID document at once, because the account's next commit may be signed with a
    // new key.
    if (event.kind === 'identity') this.#options.lookups.evictCachedIdentity(event.did)
    void this.#processEventOrQueueResync(event, cost, () => this.#applyNonCommitEvent(event))
  }

  /**
   * Applies an account, identity or sync event. The stream may cover the whole network, so most
   * events are about accounts that this server does not store, and those are not applied.
   */
  async #applyNonCommitEvent(event: NonCommitEvent): Promise<void> {
    const { source, writer } = this.#options
    const { did } = event
    // An account with a commit that is still being written is treated as stored. It is also assumed
    // to have a community profile, because that commit may contain one.
    const known = this.#pendingWriteCounts.has(did)
      ? { hasProfile: true }
      : await this.#findKnown(did)
    if (event.kind === 'sync') {
      // When an account migrates to the PDS whose stream we read, its existing records produce no
      // commits, only this `sync` event. So an unknown account with records is read if the stream's
      // server is a PDS. It is also read if we cannot tell yet, because the event will not come
      // again.
      const mayHaveMovedIn = !known && event.blocks && !isEmptyRepository(event.blocks)
      const matters = known || (mayHaveMovedIn && (await source.isPds()) !== false)
      if (matters)
        await writer.enqueueDatabaseWrite((db) => queueResyncsUnlessQueueIsFull(db, [did]), did)
      return
    }

    const key = `${event.kind} ${did}`
    if (!known) {
      const until = performance.now() + INDEXER_TIMING.unknownEventMs
      this.#eventsOfUnknownAccounts.set(key, { event, until })
      return
    }
    this.#eventsOfUnknownAccounts.delete(key)
    if (event.kind === 'account') return this.#statuses.verifyAndStoreStatus(event)
    await Promise.all([
      this.#expireDidCacheAndResyncIfNeeded(did),
      known.hasProfile && this.#recheckHandle(did),
    ])
  }

  /**
   * Handles a change to the account's DID document. Expires the cached copy of the document. If a
   * move to another PDS would matter, also queues a resync, which reads the account again from its
   * PDS.
   */
  #expireDidCacheAndResyncIfNeeded(did: string): Promise<void> {
    return this.#options.writer.enqueueDatabaseWrite(async (db) => {
      await expireCachedDidDocument(db, did)
      await makeQueuedResyncsDueNow(db, did)
      // The account may have moved to another PDS. Read it again if the operator has blocked any
      // server, since it may have moved to or from that server. Also read it again if it is stored
      // as inactive, since it may be inactive only at its old PDS.
      const needsResync =
        (await deleteAccountHostIfNoHostIsBlocked(db, did)) ||
        (await findInactiveAccountUnlessBlocked(db, did))
      return needsResync ? queueResyncsUnlessQueueIsFull(db, [did]) : []
    }, did)
  }

  async #recheckHandle(did: string): Promise<void> {
    const { lookups, records, writer } = this.#options
    const checked = await this.#commits.runJobWhenSlotIsFree(did, async () => {
      // Drop the cached handle now. While this task waited in the queue, the check of an earlier
      // commit may have cached the old handle again.
      lookups.evictCachedIdentity(did)
      const hasProfile =
        this.#pendingWriteCounts.has(did) || (await this.#findKnown(did))?.hasProfile
      return hasProfile ? lookups.verifyHandleUnlessLocalCommunity(did) : undefined
    })
    if (checked)
      await writer.enqueueDatabaseWrite(records.createWriteThatUpdatesHandle(did, checked), did)
  }

  /**
   * Processes the event by calling the `work` callback, unless the account already has too many
   * unfinished events. If the callback is not called or fails, the account is queued to be read
   * again from its PDS instead. The saved stream cursor stays before the event until either the
   * event's changes or the request for that read have been committed.
   */
  async #processEventOrQueueResync(
    event: StreamEvent,
    cost: number,
    work: () => Promise<void>,
  ): Promise<void> {
    const { did, kind, position, time } = event
    // The limit applies to each kind of event separately, so that a flood of an account's commits
    // cannot crowd out the event that reports its takedown.
    const party = `${kind} ${did}`
    const fits = this.#backlog.isPartyWithinFairShare(party, cost)
    // If the account has too many unfinished events and is already about to be queued for a read
    // from its PDS, drop this event. That read will pick up the event's changes.
    if (!fits && this.#pendingResyncRequests.has(party)) return

    const releaseCursor = this.#options.lease.pinResumeCursor({ position: position - 1, time })
    const freeBacklog = this.#backlog.reserveCapacity(fits ? cost : 1)
    const cancelCharge = this.#backlog.chargeCostToParty(party, fits ? cost : 1)
    try {
      if (!fits || !(await this.#runTaskAndLogFailure(did, work)))
        await this.#queueResyncInPlaceOfEvent(party, event)
      releaseCursor()
    } catch (error) {
      this.#options.stop(error)
    }
    cancelCharge()
    freeBacklog()
    if (this.load <= 0.5) {
      this.#onBacklogHalved?.()
      this.#onBacklogHalved = undefined
    }
  }

  /** Runs the callback that processes a stream event. If it fails, logs why and returns false. */
  async #runTaskAndLogFailure(did: string, work: () => Promise<void>): Promise<boolean> {
    try {
      await work()
      return true
    } catch (error) {
      if (this.#context.signal.aborted) return false
      this.#context.report.logFailure('debug', 'an event was replaced by a resync', error, did)
      return false
    }
  }

  /**
   * Queues the account to be read again from its PDS, instead of processing the event. `party` is
   * the event's kind and DID. Calls with the same `party` share one database write, as long as that
   * write has not started.
   */
  #queueResyncInPlaceOfEvent(party: string, { did, kind }: StreamEvent): Promise<void> {
    const change: Change = async (db) => {
      this.#pendingResyncRequests.delete(party)
      if (kind === 'identity') await expireCachedDidDocument(db, did)
      return queueResyncsUnlessQueueIsFull(db, [did], { delayMs: INDEXER_TIMING.retryMs })
    }
    const written =
      this.#pendingResyncRequests.get(party) ??
      this.#options.writer.enqueueDatabaseWrite(change, did)
    this.#pendingResyncRequests.set(party, written)
    return written
  }

  /**
   * Counts the account as having one more pending database write, until the returned function is
   * called.
   */
  #trackPendingWrite(did: string): () => void {
    this.#pendingWriteCounts.set(did, (this.#pendingWriteCounts.get(did) ?? 0) + 1)
    return () => {
      // If the indexer has been stopped, the write may have failed. Leave it counted as pending,
      // which keeps the account's latest revision from being saved as if its commit had been
      // stored.
      if (this.#context.signal.aborted) return
      const count = (this.#pendingWriteCounts.get(did) ?? 0) - 1
      if (count > 0) this.#pendingWriteCounts.set(did, count)
      else this.#pendingWriteCounts.delete(did)
    }
  }
}
