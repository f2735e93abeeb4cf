// The processor checks each event and writes what follows from it. An event that it cannot settle,
// or that is beyond its account's share of the backlog, is replaced by a resync of that account.
import { PROFILE } from '../communities/profile/profile.js'
import { expireDocument, recordStreamHealth } from '../database/auth-store/changes.js'
import { batchCalls } from '../database/batch.js'
import { createBoundedMap } from '../lib/cache/bounded-map.js'
import { KeyedQueue } from '../lib/keyed-queue.js'
import { findFollowed, findInactive, findKnownAccounts } from './accounts.js'
import { invalidateHost, toHost } from './blocks.js'
import { CommitChains, isEmptyRepository, verifyCommit } from './commits.js'
import type { Context } from './context.js'
import { startCrawl } from './crawler.js'
import type { Lease } from './lease.js'
import type { Lookups } from './lookups.js'
import { type Author, type Records, requestDelayedResync } from './records.js'
import { isInFuture } from './repository.js'
import { requestResync, restartResyncs } from './resync-queue.js'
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
 * The backlog is the events whose work is unfinished. An event costs 1 for each of its records or
 * for each 16 KiB, whichever is more. Accounts get their shares of `capacity`.
 */
const BACKLOG = { capacity: 1000, bytesPerUnit: 16 * 1024, minimumShare: 3 }
/**
 * Reading pauses when this many changes wait for the database, or when the accounts' minimum shares
 * have taken the backlog this far over its capacity. The hundred accounts that a relay admits from
 * a new host cannot reach that, however slowly the host answers.
 */
const PAUSE_AT = { waitingChanges: 1000, overCapacity: 1000 }
const MAX_REMEMBERED = 2000

/** An event that is not a commit. */
type Notice = AccountEvent | IdentityEvent | SyncEvent

interface ProcessorOptions {
  source: Source
  lease: Lease
  writer: Writer
  lookups: Lookups
  records: Records
  /** Stops following. The next holder of the lease resumes before the unfinished events. */
  stop(reason: unknown): void
}

/** Takes the stream's events, and keeps the cursor from passing one until its work is durable. */
export class Processor {
  readonly chains: CommitChains
  readonly #context: Context
  readonly #options: ProcessorOptions
  readonly #statuses: StatusChecker
  readonly #backlog = new FairShare(BACKLOG.capacity, BACKLOG.minimumShare)
  #onHalfFree: (() => void) | undefined
  /** Keeps the checks of each account's commits in order. */
  readonly #commits = new KeyedQueue({ maxWaitMs: INDEXER_TIMING.eventWaitMs })
  /**
   * How many writes of each account's commits are not yet durable. Such an account counts as known.
   */
  readonly #unwritten = new Map<string, number>()
  /** The resyncs that stand in for events, by kind and DID, until their writes begin. */
  readonly #substitutes = new Map<string, Promise<void>>()
  readonly #aboutUnknown = createBoundedMap<string, { event: Notice; until: number }>(
    MAX_REMEMBERED,
  )
  readonly #findKnown = batchCalls(async (dids: string[]) => {
    const known = await findKnownAccounts(this.#context.database.read, dids)
    return dids.map((did) => known.get(did))
  })

  constructor(context: Context, options: ProcessorOptions) {
    this.chains = new CommitChains(context.database)
    this.#context = context
    this.#options = options
    this.#statuses = new StatusChecker(context, options.source, options.writer)
  }

  /** How close reading is to being paused. At 1 or more it must pause. */
  get load(): number {
    const writerLoad = this.#options.writer.waitingCount / PAUSE_AT.waitingChanges
    return Math.max(writerLoad, -this.#backlog.free / PAUSE_AT.overCapacity)
  }

  /** Calls `callback` once, when the load has fallen to a half. */
  callWhenHalfFree(callback: () => void): void {
    this.#onHalfFree = callback
  }

  /** Starts the work for an event whose frame had this many bytes. */
  accept(event: StreamEvent, bytes: number): void {
    const sizeCost = Math.ceil(bytes / BACKLOG.bytesPerUnit)
    if (event.kind === 'commit' || event.kind === 'operation') this.#acceptCommit(event, sizeCost)
    else if (event.kind !== 'account' || this.#statuses.noteIfLatest(event)) {
      this.#acceptNotice(event, sizeCost)
    }
  }

  /** Starts a crawl of every account, because events after this cursor may have been lost. */
  acceptGap(after: Cursor | undefined): void {
    const { source, lease, writer, stop } = this.#options
    const now = Date.now()
    const releaseCursor = lease.holdCursor(after)
    const change: Change = async (db) => {
      await recordStreamHealth(db, { since: now, until: now })
      await startCrawl(db, { owner: 'stream', source: source.origin ?? '', stage: 'known' })
    }
    // Nothing can stand in for this write, so following stops if it fails.
    writer.write(change).then(releaseCursor, stop)
  }

  /** Acts on recent events about accounts that were unknown then, and have become known since. */
  async reviewUnknownAccounts(): Promise<void> {
    const entries = [...this.#aboutUnknown.entries()]
    const known = await Promise.all(entries.map(([, { event }]) => this.#findKnown(event.did)))
    for (const [index, [key, entry]] of entries.entries()) {
      if (this.#aboutUnknown.peek(key) !== entry) continue
      if (known[index] || entry.until < performance.now()) this.#aboutUnknown.delete(key)
      if (known[index]) this.#acceptNotice(entry.event, 1)
    }
  }

  /** Returns the change that saves the last commit of each account whose writes are all durable. */
  prepareChainSave(): Change | undefined {
    return this.chains.prepareSave((did) => this.#unwritten.has(did))
  }

  #acceptCommit(event: SignedCommit | TrustedCommit, sizeCost: number): void {
    const { did, rev } = event
    const recordCount = event.kind === 'commit' ? event.paths.length : 1
    if (recordCount === 0 && !this.chains.has(did)) return
    if (isInFuture(rev)) {
      if (recordCount > 0) this.#context.report.countSkip('future_rev', did)
      return
    }
    const missedUpTo = event.kind === 'commit' && this.chains.extend(event)
    if (missedUpTo) this.#resyncMissedCommits(event, missedUpTo)
    if (recordCount === 0) return

    const cost = Math.max(recordCount, sizeCost)
    const markWritten = this.#markUnwritten(did)
    void this.#process(event, cost, () => this.#applyCommit(event)).then(markWritten)
  }

  async #applyCommit(event: SignedCommit | TrustedCommit): Promise<void> {
    const { records, writer } = this.#options
    const { did, rev } = event
    const commit = await this.#commits.run(did, () => this.#checkCommit(event))
    if (!commit) {
      // The commit may be a forgery, or it may have been signed before the account changed its key.
      const resync: Change = async (db) => ['unverified', ...(await requestDelayedResync(db, did))]
      return writer.write(resync, did)
    }
    const writes = []
    for (let start = 0; start < commit.operations.length; start += RECORDS_PER_CHANGE) {
      const part = commit.operations.slice(start, start + RECORDS_PER_CHANGE)
      writes.push(writer.write(records.prepareCommit(commit.author, rev, part), did, part.length))
    }
    await Promise.all(writes)
  }

  /**
   * Verifies a firehose commit, and checks the handle if a profile is written. Undefined if
   * unproven.
   */
  async #checkCommit(event: SignedCommit | TrustedCommit) {
    const { lookups } = this.#options
    const author: Author = { did: event.did }
    let operations: Operation[]
    if (event.kind === 'operation') operations = [event.operation]
    else {
      const verified = await verifyCommit(event, lookups.dids)
      if (!verified) return undefined
      operations = verified.operations
      author.host = toHost(verified.pds)
    }
    const writesProfile = operations.some(
      ({ collection, value }) => collection === PROFILE && value,
    )
    if (writesProfile) author.handle = await lookups.checkHandle(event.did)
    return { author, operations }
  }

  /**
   * Queues a resync for commits up to a revision that never arrived, unless one has covered them.
   */
  #resyncMissedCommits(event: SignedCommit, upTo: string): void {
    const { did } = event
    const isBeingWritten = this.#unwritten.has(did)
    // The chain's new head must not be saved before this write, or a crash would hide the gap.
    const markWritten = this.#markUnwritten(did)
    void this.#process(event, 1, () =>
      this.#options.writer.write(async (db) => {
        const account = await findFollowed(db, did)
        const needsResync = account ? (account.resynced_rev ?? '') < upTo : isBeingWritten
        if (needsResync) return requestResync(db, [did])
        // With no row, the account has been erased, or its only commit was a forgery.
        if (!account && event.paths.length === 0) this.chains.forget(did)
        return []
      }, did),
    ).then(markWritten)
  }

  #acceptNotice(event: Notice, cost: number): void {
    // The cached document goes at once, because the account's next commit may have a new key.
    if (event.kind === 'identity') this.#options.lookups.forget(event.did)
    void this.#process(event, cost, () => this.#applyNotice(event))
  }

  /** Acts on an event if its account is known here. The source reports on the whole network. */
  async #applyNotice(event: Notice): Promise<void> {
    const { source, writer } = this.#options
    const { did } = event
    // A commit that is not yet written may contain a profile.
    const known = this.#unwritten.has(did) ? { hasProfile: true } : await this.#findKnown(did)
    if (event.kind === 'sync') {
      // A repository that moves to the followed PDS arrives with no commits for its records.
      // The event is not repeated, so a source that has not said what it is counts as a PDS.
      const mayHaveMovedIn = !known && event.blocks && !isEmptyRepository(event.blocks)
      const matters = known || (mayHaveMovedIn && (await source.isPds()) !== false)
      if (matters) await writer.write((db) => requestResync(db, [did]), did)
      return
    }

    const key = `${event.kind} ${did}`
    if (!known) {
      const until = performance.now() + INDEXER_TIMING.unknownEventMs
      this.#aboutUnknown.set(key, { event, until })
      return
    }
    this.#aboutUnknown.delete(key)
    if (event.kind === 'account') return this.#statuses.apply(event)
    await Promise.all([this.#invalidateIdentity(did), known.hasProfile && this.#recheckHandle(did)])
  }

  /** Discards what was derived from the account's old DID document. */
  #invalidateIdentity(did: string): Promise<void> {
    return this.#options.writer.write(async (db) => {
      await expireDocument(db, did)
      await restartResyncs(db, did)
      // An account that has moved may have left or joined a blocked server. If it was inactive,
      // that may have been true only at the PDS that it has left.
      const needsResync = (await invalidateHost(db, did)) || (await findInactive(db, did))
      return needsResync ? requestResync(db, [did]) : []
    }, did)
  }

  async #recheckHandle(did: string): Promise<void> {
    const { lookups, records, writer } = this.#options
    const checked = await this.#commits.run(did, async () => {
      // A commit that was ahead in the queue may have cached the old handle in the meantime.
      lookups.forget(did)
      const hasProfile = this.#unwritten.has(did) || (await this.#findKnown(did))?.hasProfile
      return hasProfile ? lookups.checkHandle(did) : undefined
    })
    if (checked) await writer.write(records.prepareHandleChange(did, checked), did)
  }

  /**
   * Does an event's work if it fits in the account's share of the backlog. If it does not fit, or
   * the work fails, a resync takes its place. The cursor stays before the event until either is
   * durable.
   */
  async #process(event: StreamEvent, cost: number, work: () => Promise<void>): Promise<void> {
    const { did, kind, position, time } = event
    // Each kind of event has its own share, so that an account's commits never delay its takedown.
    const party = `${kind} ${did}`
    const fits = this.#backlog.canTake(party, cost)
    // A resync that has yet to be queued will cover this event too, so a flood costs nothing more.
    if (!fits && this.#substitutes.has(party)) return

    const releaseCursor = this.#options.lease.holdCursor({ position: position - 1, time })
    const freeBacklog = this.#backlog.take(fits ? cost : 1)
    const cancelCharge = this.#backlog.charge(party, fits ? cost : 1)
    try {
      if (!fits || !(await this.#tryWork(did, work))) await this.#substituteResync(party, event)
      releaseCursor()
    } catch (error) {
      this.#options.stop(error)
    }
    cancelCharge()
    freeBacklog()
    if (this.load <= 0.5) {
      this.#onHalfFree?.()
      this.#onHalfFree = undefined
    }
  }

  /** Runs an event's work. If the work fails, logs why and returns false. */
  async #tryWork(did: string, work: () => Promise<void>): Promise<boolean> {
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
   * Queues a resync in place of an event. The events of one party share a write until it begins.
   */
  #substituteResync(party: string, { did, kind }: StreamEvent): Promise<void> {
    const change: Change = async (db) => {
      this.#substitutes.delete(party)
      if (kind === 'identity') await expireDocument(db, did)
      return requestResync(db, [did], { delayMs: INDEXER_TIMING.retryMs })
    }
    const written = this.#substitutes.get(party) ?? this.#options.writer.write(change, did)
    this.#substitutes.set(party, written)
    return written
  }

  /**
   * Notes that a write for the account is not yet durable, until the returned function is called.
   */
  #markUnwritten(did: string): () => void {
    this.#unwritten.set(did, (this.#unwritten.get(did) ?? 0) + 1)
    return () => {
      // After a stop the write may have failed, and then the chain's head must not be saved.
      if (this.#context.signal.aborted) return
      const count = (this.#unwritten.get(did) ?? 0) - 1
      if (count > 0) this.#unwritten.set(did, count)
      else this.#unwritten.delete(did)
    }
  }
}
