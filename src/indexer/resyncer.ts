// The resyncer works through the resync queue. It reads an account from its current PDS, and
// replaces what is stored. The queue is a table, so it outlives a restart.
import { didWebToUrl, isDidWeb } from '@atproto/did'
import type { Queries } from '../database/database.js'
import type { ResyncOwner } from '../database/schema.js'
import { createBoundedMap } from '../lib/cache/bounded-map.js'
import { pause } from '../lib/repeat.js'
import {
  applyStatus,
  findFollowed,
  findInactive,
  isStoredAccount,
  markActive,
  setProfileOnly,
} from './accounts.js'
import { toHost } from './blocks.js'
import type { Context } from './context.js'
import { classifyFailure, getRetryDelay } from './failures.js'
import type { AccountStatus, Lookups } from './lookups.js'
import { listStoredSubscriptions, type Records, type ResyncStep } from './records.js'
import { RepositoryReader } from './repository.js'
import { IS_FULL_READ, IS_PROFILE_READ, insertUnlessQueued, type Resync } from './resync-queue.js'
import { FairShare } from './scheduler.js'
import { getQueueTime, INDEXER_TIMING } from './timing.js'
import { RECORDS_PER_CHANGE, type Writer } from './writer.js'

/** Full reads and profile reads each have this many slots, so neither kind waits for the other. */
const READS_AT_ONCE = 32
/** With doubling waits, the server's attempts last for about a week. */
const MAX_ATTEMPTS = { stream: 24, listed: 4, named: 4 }
/**
 * A PDS that is behind its own stream may only be slow. After this many reads, it was rolled back.
 */
const ROLLBACK_ATTEMPTS = 3
/** The queue is read at most this often, so that reads which end together share one query. */
const MIN_POLL_MS = 10
const MAX_REMEMBERED = 10_000

interface ResyncerOptions {
  owner: ResyncOwner
  lookups: Lookups
  records: Records
  writer: Writer
  /**
   * Called for each account that this owner is finished with. `failure` says why it was not read.
   */
  onDone(did: string, failure?: unknown): void
}

/** A read that is under way, and the slot that it holds. */
interface Read {
  resync: Resync
  slots: FairShare
  /** The parties that the slot is charged to, each with the function that cancels its charge. */
  charges: Map<string, () => void>
  /** The host that the read is waiting for. It is empty while that is the directory. */
  host: string
}

/**
 * Runs the reads that are due. A read's slot is charged to each host that it waits for, and to the
 * subscriber who caused it. A read whose host has had its share stays in the queue, and holds no
 * slot.
 */
export class Resyncer {
  readonly #context: Context
  readonly #options: ResyncerOptions
  readonly #pools = [
    { rows: IS_FULL_READ, slots: new FairShare(READS_AT_ONCE, 1) },
    { rows: IS_PROFILE_READ, slots: new FairShare(READS_AT_ONCE, 1) },
  ]
  readonly #running = new Map<string, Promise<void>>()
  /** The accounts whose last read was refused outright. */
  readonly #refusedOnce = createBoundedMap<string, true>(MAX_REMEMBERED)
  /** When each host began to answer only that we must wait. */
  readonly #throttledSince = createBoundedMap<string, number>(MAX_REMEMBERED)
  #onSlotFreed = () => {}

  constructor(context: Context, options: ResyncerOptions) {
    this.#context = context
    this.#options = options
  }

  /** Starts the reads that are due and fit, and resolves when it is worth looking for more. */
  async startDueReads(): Promise<void> {
    const { database, signal } = this.#context
    const slotFreed = new Promise<void>((resolve) => {
      this.#onSlotFreed = resolve
    })
    // This comes first, so that a failing database is not queried in a busy loop.
    await pause(MIN_POLL_MS, signal)
    if (signal.aborted) return
    await this.#options.records.capacity.recountIfDue(database.read)
    const alreadyRunning = new Set(this.#running.keys())
    let hasStartedAny = false
    for (const { rows, slots } of this.#pools) {
      for (const resync of await this.#findDue(rows, slots)) {
        const parties = [resync.host, resync.cause].filter(Boolean)
        const fits = slots.free > 0 && parties.every((party) => slots.canTake(party))
        if (!fits || alreadyRunning.has(resync.did) || this.#running.has(resync.did)) continue
        this.#start(resync, slots, parties)
        hasStartedAny = true
      }
    }
    if (!hasStartedAny) await Promise.race([slotFreed, pause(INDEXER_TIMING.pollMs, signal)])
  }

  /** Resolves when the reads that are under way have ended. */
  async waitUntilIdle(): Promise<void> {
    await Promise.all(this.#running.values())
  }

  /** Returns the first due rows whose host and cause may take another slot. */
  async #findDue(rows: typeof IS_FULL_READ, slots: FairShare): Promise<Resync[]> {
    if (slots.free === 0) return []
    let query = this.#context.database.read
      .selectFrom('rereads')
      .selectAll()
      .where('owner', '=', this.#options.owner)
      .where(rows)
      .where('due_at', '<=', getQueueTime())
    const atLimit = slots.listPartiesAtLimit()
    if (atLimit.length > 0) query = query.where('host', 'not in', atLimit)
    if (atLimit.length > 0 && rows === IS_PROFILE_READ)
      query = query.where('cause', 'not in', atLimit)
    return query
      .orderBy('due_at')
      .limit(slots.free + this.#running.size)
      .execute()
  }

  #start(resync: Resync, slots: FairShare, parties: string[]): void {
    const freeSlot = slots.take()
    const charges = new Map(parties.map((party) => [party, slots.charge(party)]))
    const running = this.#run({ resync, slots, charges, host: '' }).finally(() => {
      freeSlot()
      for (const cancelCharge of charges.values()) cancelCharge()
      this.#running.delete(resync.did)
      this.#onSlotFreed()
    })
    this.#running.set(resync.did, running)
  }

  async #run(read: Read): Promise<void> {
    const { report, signal } = this.#context
    try {
      await this.#readAndWrite(read).catch((error) => this.#handleFailure(read, error))
    } catch (error) {
      if (signal.aborted) return
      // The failure could not be recorded, so the row is still due. The pause prevents a busy loop.
      report.logFailure('debug', 'a resync could not be rescheduled', error, read.resync.did)
      await pause(INDEXER_TIMING.retryMs, signal)
    }
  }

  async #readAndWrite(read: Read): Promise<void> {
    const { lookups } = this.#options
    const { resync } = read
    const { did } = resync
    if (isDidWeb(did) && !tryToChargeHost(read, toHost(didWebToUrl(did).href))) {
      return this.#requeue(resync, { host: read.host })
    }
    // A row that has only been waiting for its host's turn had its DID resolved a moment ago.
    if (!resync.host || resync.attempts > 0) lookups.forget(did)
    const pds = await lookups.findPds(did)
    // A did:web's host may also be its PDS, and go on refusing every call but this one.
    if (!isDidWeb(did)) this.#throttledSince.delete(read.host)
    if (pds && !tryToChargeHost(read, toHost(pds)))
      return this.#requeue(resync, { host: read.host })

    const status = await lookups.getStatus(pds, did, lookups.bulkFetch)
    // A PDS that lacks `getRepoStatus` shows that an account is active by serving its records.
    if (status.state === 'active' || status.state === 'unknown')
      await this.#copyRecords(resync, status)
    else await this.#applyInactiveStatus(resync, status)
    this.#throttledSince.delete(read.host)
  }

  async #copyRecords(resync: Resync, status: AccountStatus & { pds: string }): Promise<void> {
    const { lookups, records } = this.#options
    const { read: db } = this.#context.database
    const { did, cause, attempts } = resync
    const revBefore = (await findFollowed(db, did))?.rev
    const storedBefore = cause ? new Map() : await listStoredSubscriptions(db, did)

    const reader = new RepositoryReader(lookups.bulkFetch, status.pds, did)
    const snapshot = await (cause ? reader.readProfileOnly(status) : reader.readAll(status))
    const handle = snapshot.profile && (await lookups.checkHandle(did))
    const author = { did, host: toHost(status.pds), handle }
    const replaceRecords = records.prepareSnapshot(author, snapshot, storedBefore)
    this.#refusedOnce.delete(did)

    const firstStep: ResyncStep = async (db) => {
      if (await findInactive(db, did)) await markActive(db, did)
      const { rev = '' } = (await findFollowed(db, did)) ?? {}
      const wasRolledBack = rev === revBefore && attempts >= ROLLBACK_ATTEMPTS
      // A commit has overtaken this read. The stream may still have missed something before it.
      if (snapshot.rev < rev && !wasRolledBack) return { isInDoubt: true }
      return replaceRecords(db)
    }
    const cost = Math.min(1 + (snapshot.subscriptions?.records.length ?? 0), RECORDS_PER_CHANGE)
    await this.#writeSteps(resync, firstStep, { cost, isInDoubt: handle?.isPending })
  }

  /** Acts on an account that is inactive, that its PDS does not have, or that has no PDS. */
  async #applyInactiveStatus(resync: Resync, status: AccountStatus): Promise<void> {
    const { did } = resync
    const isStored = await isStoredAccount(this.#context.database.read, did)
    const isNotFound = status.state !== 'inactive'
    if (!isStored && isNotFound && !this.#isSecondRefusal(did)) return this.#retryLater(resync)

    await this.#writeSteps(resync, async (db) => {
      const needsRoom = !isStored && !isNotFound
      const hasRoom = !needsRoom || this.#options.records.capacity.tryToReserve('inactive')
      if (!hasRoom) return { skipped: ['full'] }
      const wasInactive = Boolean(await findInactive(db, did))
      if (await applyStatus(db, did, status)) {
        // Remember how much to read when the account returns. A full read that is owed stays owed.
        const isProfileRead = resync.cause !== ''
        if (!isProfileRead || !wasInactive) await setProfileOnly(db, did, isProfileRead)
        return {}
      }
      // A stored account whose DID does not resolve is tried for as long as any failed read is.
      return { skipped: ['unreadable'], isInDoubt: isStored && status.state === 'unresolved' }
    })
  }

  /** Writes each step in a turn of its own. The row leaves the queue with the last step. */
  async #writeSteps(
    resync: Resync,
    firstStep: ResyncStep,
    { cost = 1, isInDoubt = false } = {},
  ): Promise<void> {
    let step: ResyncStep | undefined = firstStep
    while (step) {
      const currentStep: ResyncStep = step
      let result: Awaited<ReturnType<ResyncStep>> | undefined
      const change = async (db: Queries) => {
        result = (await isCurrent(db, resync)) ? await currentStep(db) : undefined
        if (!result || result.next) return result?.skipped
        await removeFromQueue(db, resync)
        if (isInDoubt || result.isInDoubt) await leaveForServer(db, resync)
        return result.skipped
      }
      await this.#options.writer.write(change, resync.did, cost)
      if (!result) return
      step = result.next
    }
    this.#options.onDone(resync.did)
  }

  async #handleFailure({ resync, host }: Read, error: unknown): Promise<void> {
    const { did, owner, attempts } = resync
    if (this.#context.signal.aborted) return
    const { kind, waitMs, isThrottled } = classifyFailure(error)
    this.#context.report.logFailure('debug', 'a resync failed', error, did)

    // A rate limit says nothing about the account, so waiting for it does not use up an attempt.
    if (isThrottled && this.#isWorthWaitingFor(host)) {
      const due_at = getQueueTime() + Math.max(waitMs, INDEXER_TIMING.retryMs)
      return this.#requeue(resync, { due_at, host })
    }
    if (kind !== 'unsupported') this.#refusedOnce.delete(did)
    else if (this.#isSecondRefusal(did)) {
      return this.#writeSteps(resync, async () => ({ skipped: ['unreadable'] }))
    }
    if (attempts + 1 < MAX_ATTEMPTS[owner]) return this.#retryLater(resync, waitMs)

    let wasCurrent = false
    await this.#options.writer.write(async (db) => {
      wasCurrent = await removeFromQueue(db, resync)
      if (!wasCurrent) return []
      await leaveForServer(db, resync)
      return ['unreadable']
    }, did)
    if (wasCurrent) this.#options.onDone(did, error)
  }

  /** Notes that the account's read was refused outright. One refusal may be a passing fault. */
  #isSecondRefusal(did: string): boolean {
    if (this.#refusedOnce.delete(did)) return true
    this.#refusedOnce.set(did, true)
    return false
  }

  /** Notes that the host has asked us to wait. False once it has done nothing else for too long. */
  #isWorthWaitingFor(host: string): boolean {
    const since = this.#throttledSince.get(host) ?? getQueueTime()
    this.#throttledSince.set(host, since)
    return getQueueTime() - since < INDEXER_TIMING.maxThrottledMs
  }

  #retryLater(resync: Resync, minWaitMs = 0): Promise<void> {
    return this.#requeue(resync, planRetry(resync, minWaitMs))
  }

  /** Changes the queue's row, unless a new request has replaced it during the read. */
  #requeue({ did, owner, version }: Resync, changes: Partial<Resync>): Promise<void> {
    return this.#options.writer.write(async (db) => {
      const row = db.updateTable('rereads').where((eb) => eb.and({ did, owner, version }))
      await row.set(changes).execute()
    }, did)
  }
}

/** Charges the read's slot to the host that it needs next. False if that host has had its share. */
function tryToChargeHost(read: Read, host: string): boolean {
  read.host = host
  if (read.charges.has(host)) return true
  if (!read.slots.canTake(host)) return false
  read.charges.set(host, read.slots.charge(host))
  return true
}

/** Whether the row is still as it was when the read began. A later request changes its version. */
async function isCurrent(db: Queries, { did, owner, version }: Resync): Promise<boolean> {
  const row = db.selectFrom('rereads').where((eb) => eb.and({ did, owner, version }))
  return (await row.select('did').executeTakeFirst()) !== undefined
}

/** Deletes the row. Returns false if a later request has replaced it. */
async function removeFromQueue(db: Queries, { did, owner, version }: Resync): Promise<boolean> {
  const row = db.deleteFrom('rereads').where((eb) => eb.and({ did, owner, version }))
  return (await row.executeTakeFirstOrThrow()).numDeletedRows > 0
}

/** Queues the read again for the server, unless it has used up the server's attempts. */
async function leaveForServer(db: Queries, resync: Resync): Promise<void> {
  const retry = { ...resync, ...planRetry(resync), owner: 'stream' as const }
  if (retry.attempts < MAX_ATTEMPTS.stream) await insertUnlessQueued(db, [retry])
}

function planRetry(resync: Resync, minWaitMs = 0): Pick<Resync, 'attempts' | 'due_at'> {
  const attempts = resync.attempts + 1
  return { attempts, due_at: getQueueTime() + Math.max(minWaitMs, getRetryDelay(attempts)) }
}
