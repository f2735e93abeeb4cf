// The processor checks each event and writes what follows from it. Whatever it cannot settle, it
// leaves to the resyncer.
import { setTimeout as sleep } from 'node:timers/promises'
import { PROFILE } from '../communities/profile/profile.js'
import { documentChanged, recordStreamHealth } from '../database/auth-store/changes.js'
import { batched } from '../database/batch.js'
import { boundedMap } from '../lib/cache/bounded-map.js'
import { rootCause } from '../lib/errors.js'
import { backOffMs } from '../lib/http/back-off.js'
import { KeyedQueue } from '../lib/keyed-queue.js'
import { applyStatus, findFollowed, findInactive, knownAmong, markInactive } from './accounts.js'
import { CommitChains, hasRecords, verifyCommit } from './commits.js'
import type { Change, Context } from './context.js'
import { startCrawl } from './crawler.js'
import type { CursorWriter } from './cursor.js'
import { type AccountStatus, Lookups } from './lookups.js'
import { isInFuture, type Records } from './records.js'
import { requestResync, restartResyncs, resyncLater } from './resync-queue.js'
import type {
  AccountEvent,
  Cursor,
  IdentityEvent,
  SignedCommit,
  Source,
  StreamEvent,
  SyncEvent,
  TrustedCommit,
} from './sources.js'

/** An event that cannot wait behind its account's earlier ones becomes a resync. */
const WAITING = { maxWaitingPerKey: 250, maxWaitMs: 3000 }
/** How long a relay's word waits for the PDS's, before the account is hidden meanwhile. */
const CONFIRM_MS = 250
/** A PDS's word waits for the directory through this many tries, which take about a minute. */
const DIRECTORY_TRIES = 7
/** How long an event about an unknown account is kept, in case their first request is under way. */
const UNKNOWN_KEPT_MS = 2000
const MAX_REMEMBERED = 2000

type Notice = AccountEvent | IdentityEvent | SyncEvent

interface Parts {
  source: Source
  writer: CursorWriter
  lookups: Lookups
  records: Records
}

export class Processor {
  readonly chains: CommitChains
  readonly #context: Context
  readonly #parts: Parts
  // Account events have a queue and fetches of their own, so that no backlog of commits delays them.
  readonly #commits = new KeyedQueue(WAITING)
  readonly #statuses = new KeyedQueue(WAITING)
  readonly #statusLookups: Lookups
  /** How many commits of each account are not yet durable. Such an account counts as known. */
  readonly #unwritten = new Map<string, number>()
  readonly #unknown = boundedMap<string, { event: Notice; until: number }>(MAX_REMEMBERED)
  readonly #latestStatus = boundedMap<string, AccountEvent>(MAX_REMEMBERED)
  readonly #known = batched(async (dids: string[]) => {
    const known = await knownAmong(this.#context.database.read, dids)
    return dids.map((did) => known.get(did))
  })

  constructor(context: Context, parts: Parts) {
    this.chains = new CommitChains(context.database)
    this.#context = context
    this.#parts = parts
    this.#statusLookups = new Lookups(context)
  }

  /** Whether this account's commits matter even when they have none of our records. */
  follows(did: string): boolean {
    return this.chains.has(did)
  }

  accept(event: StreamEvent, bytes = 0): void {
    if (event.kind === 'commit' || event.kind === 'operation') this.#acceptCommit(event, bytes)
    else if (event.kind !== 'account' || this.#isLatest(event)) this.#acceptNotice(event, bytes)
  }

  /** Events after this cursor may have been lost, so every account is in doubt. */
  acceptGap(after: Cursor | undefined): void {
    const { writer, source } = this.#parts
    const now = Date.now()
    const change: Change = async (db) => {
      await recordStreamHealth(db, { since: now, until: now })
      await startCrawl(db, { owner: 'stream', source: source.origin ?? '', stage: 'known' })
      return []
    }
    void this.#insist(change, undefined, writer.hold(after))
  }

  /** Acts on the recent events about accounts that have become known since. */
  async reviewUnknown(): Promise<void> {
    const watched = [...this.#unknown.entries()]
    const known = await Promise.all(watched.map(([, { event }]) => this.#known(event.did)))
    for (const [index, [key, watch]] of watched.entries()) {
      if (this.#unknown.peek(key) !== watch) continue
      if (known[index] || watch.until < Date.now()) this.#unknown.delete(key)
      if (known[index]) this.#acceptNotice(watch.event, 0)
    }
  }

  async saveChains(): Promise<void> {
    const change = this.chains.save((did) => this.#unwritten.has(did))
    if (change) await this.#parts.writer.write(change)
  }

  #acceptCommit(event: SignedCommit | TrustedCommit, bytes: number): void {
    const { did, rev } = event
    const isOurs = event.kind === 'operation' || event.paths.length > 0
    if (!isOurs && !this.follows(did)) return
    if (isInFuture(rev)) {
      if (isOurs) this.#context.report.skip('future_rev', did)
      return
    }
    const missedUpTo = event.kind === 'commit' && this.chains.extend(event)
    if (missedUpTo) this.#resyncMissed(event, missedUpTo)
    if (!isOurs) return

    this.#countUnwritten(did, +1)
    const change = this.#commits.run(did, () => this.#ofCommit(event))
    void this.#settle(event, bytes, change).then(() => this.#countUnwritten(did, -1))
  }

  async #ofCommit(event: SignedCommit | TrustedCommit): Promise<Change> {
    const { lookups, records } = this.#parts
    const { did, rev } = event
    const operations =
      event.kind === 'commit' ? await verifyCommit(event, lookups.dids) : [event.operation]
    // It may be a forgery, or older than the account's key.
    if (!operations) return async (db) => ['unverified', ...(await resyncLater(db, did))]
    const hasProfile = operations.some(({ collection, value }) => collection === PROFILE && value)
    return records.ofCommit(did, rev, operations, hasProfile ? await lookups.handleOf(did) : {})
  }

  /** Written at once, so that it is durable before the chain's new head is. */
  #resyncMissed(event: SignedCommit, upTo: string): void {
    const { did } = event
    const isWriting = this.#unwritten.has(did)
    const change: Change = async (db) => {
      const account = await findFollowed(db, did)
      if (account ? (account.resynced_rev ?? '') < upTo : isWriting) return requestResync(db, [did])
      // It has been erased, or its only commit was a forgery.
      if (!account && event.paths.length === 0) this.chains.forget(did)
      return []
    }
    void this.#insist(change, did, this.#parts.writer.hold(before(event)))
  }

  /** False for an account event that repeats, or that a later one has overtaken. */
  #isLatest(event: AccountEvent): boolean {
    const latest = this.#latestStatus.get(event.did)
    if (latest && event.position <= latest.position && event.time <= latest.time) return false
    this.#latestStatus.set(event.did, event)
    return true
  }

  /** The source reports on everyone. Only those that something is stored about, the known, matter. */
  #acceptNotice(event: Notice, bytes: number): void {
    const { did, kind } = event
    const isWriting = this.#unwritten.has(did)
    // At once, since the account's next commit may be signed with a new key.
    if (kind === 'identity') this.#parts.lookups.forget(did)

    const prepare = async (): Promise<Change | undefined> => {
      // A commit that is not yet written may hold a profile.
      const known = isWriting ? { hasProfile: true } : await this.#known(did)
      if (kind === 'sync') {
        // A repository that has moved to the followed PDS comes with no commits for its records.
        const mayHaveMovedIn = event.blocks && hasRecords(event.blocks)
        const matters = known || (mayHaveMovedIn && (await this.#parts.source.isPds()))
        return matters ? (db) => requestResync(db, [did]) : undefined
      }
      const key = `${kind} ${did}`
      if (!known) return void this.#unknown.set(key, { event, until: Date.now() + UNKNOWN_KEPT_MS })
      this.#unknown.delete(key)
      if (kind === 'account') return this.#statuses.run(did, () => this.#ofStatus(event))
      if (known.hasProfile) void this.#settle(event, 0, this.#ofHandle(did))
      return async (db) => {
        await documentChanged(db, did)
        await restartResyncs(db, did)
        // An account that has moved is inactive only at the PDS that it has left.
        return (await findInactive(db, did)) ? requestResync(db, [did]) : []
      }
    }
    void this.#settle(event, bytes, prepare())
  }

  #ofHandle(did: string): Promise<Change | undefined> {
    const { lookups, records } = this.#parts
    return this.#commits.run(did, async () => {
      // A commit that was ahead in the queue may have looked up the old handle meanwhile.
      lookups.forget(did)
      if (!this.#unwritten.has(did) && !(await this.#known(did))?.hasProfile) return undefined
      const checked = await lookups.handleOf(did)
      return checked && records.ofHandle(did, checked)
    })
  }

  /** An account event is not signed. The account's current PDS decides, and the event may only hide. */
  async #ofStatus({ did, status }: AccountEvent): Promise<Change> {
    const { source, writer } = this.#parts
    const hide: Change = async (db) => {
      if (status) await markInactive(db, did, status)
      return []
    }
    // A relay or Jetstream speaks for every account, and a PDS only for those that name it.
    const isRelay = (await source.isPds()) === false
    const hideMeanwhile = () => writer.write(hide).catch(() => {})
    const timer = isRelay && status ? setTimeout(hideMeanwhile, CONFIRM_MS) : undefined
    const { pds, answer } = await this.#askPds(did, isRelay ? 1 : DIRECTORY_TRIES)
    clearTimeout(timer)
    const mayHide = isRelay || pds === source.origin || answer?.state === 'tombstoned'

    return async (db) => {
      const isOverruled = answer?.state === 'active' || answer?.state === 'inactive'
      if (mayHide && (!isOverruled || saysDeleted(answer))) await hide(db)
      const isSettled = answer !== undefined && (await applyStatus(db, did, answer))
      // While an account was closed, or throttled by a relay, its commits may have been withheld.
      if (!isSettled || answer?.state === 'active') {
        await restartResyncs(db, did)
        await requestResync(db, [did])
      }
      return mayHide ? [] : ['not_its_host']
    }
  }

  /** Leaves out what cannot be learned just now. */
  async #askPds(did: string, tries: number): Promise<{ pds?: string; answer?: AccountStatus }> {
    const { signal } = this.#context
    const lookups = this.#statusLookups
    for (let failures = 1; ; failures++) {
      try {
        const pds = await lookups.pdsOf(did)
        return { pds, answer: await lookups.statusAt(pds, did).catch(() => undefined) }
      } catch {
        if (failures === tries) return {}
        await sleep(backOffMs(failures, 1000, 30_000), undefined, { signal })
      }
    }
  }

  /** Holds the cursor until the event's change is durable, or else a resync in its place. */
  async #settle(event: StreamEvent, bytes: number, prepared: Promise<Change | undefined>) {
    const { writer } = this.#parts
    const { did, kind } = event
    const pending = writer.hold(before(event), bytes)
    try {
      const change = await prepared
      if (change) await writer.write(change, did, pending)
      else writer.release(pending)
    } catch (error) {
      this.#context.report.log.debug({ did, detail: rootCause(error) }, 'an event was put off')
      const resync: Change = async (db) => {
        if (kind === 'identity') await documentChanged(db, did)
        return requestResync(db, [did], { dueAt: Date.now() + 1000 })
      }
      await this.#insist(resync, did, pending)
    }
  }

  /** For a change that has no fallback. If it fails, following stops and resumes before its event. */
  #insist(...write: Parameters<CursorWriter['write']>): Promise<void> {
    return this.#parts.writer.write(...write).catch((error) => this.#parts.writer.fail(error))
  }

  #countUnwritten(did: string, change: 1 | -1): void {
    const count = (this.#unwritten.get(did) ?? 0) + change
    if (count > 0) this.#unwritten.set(did, count)
    else this.#unwritten.delete(did)
  }
}

const before = ({ position, time }: Cursor): Cursor => ({ position: position - 1, time })

const saysDeleted = (answer?: AccountStatus) =>
  answer?.state === 'inactive' && answer.status === 'deleted'
