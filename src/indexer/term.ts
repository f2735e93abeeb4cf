import { setMaxListeners } from 'node:events'
import { setTimeout as sleep } from 'node:timers/promises'
import { recordStreamHealth } from '../database/auth-store/changes.js'
import { rootCause } from '../errors.js'
import { Authority } from './authority.js'
import type { Change, Context } from './context.js'
import { Dispatcher } from './dispatcher.js'
import type { Mark } from './events.js'
import { Journal } from './journal.js'
import type { Lease } from './lease.js'
import { fewAtOnce } from './lookups.js'
import { Records } from './records.js'
import { startListing } from './rereads/listing.js'
import { Upkeep } from './rereads/upkeep.js'
import type { Source } from './sources/source.js'
import { Stream } from './sources/stream.js'

const HEARTBEAT_MS = 1000
const WATCH_MS = 250
/** Auth trusts its DID documents for longer while the stream is reported as healthy. */
const HEALTH = { everyMs: 10_000, lastsMs: 30_000, maxLagMs: 30_000 }

/** One spell of following the stream: from taking the lease until it is lost or given up. */
export class Term {
  /** Resolves when the first attempt to connect has ended, either way. */
  readonly started: Promise<void>
  readonly #ending = new AbortController()
  readonly #context: Context
  readonly #source: Source
  readonly #stream: Stream
  readonly #journal: Journal
  readonly #dispatcher: Dispatcher
  readonly #authority: Authority
  readonly #upkeep: Upkeep
  /** No event since then has been missed. */
  #unbrokenSince = Date.now()
  #framesSeen = 0
  #pausedAt = 0

  constructor(
    shared: Omit<Context, 'signal'>,
    source: Source,
    lease: Lease,
    from: Mark | 'lost' | undefined,
  ) {
    const { signal } = this.#ending
    setMaxListeners(0, signal)
    // Account events get lines of their own, so that a backlog of commits cannot delay them.
    const withLines = () => ({
      ...shared,
      signal,
      fetch: fewAtOnce(shared.fetch, shared.config.plcUrl, signal),
    })
    const context = withLines()
    const records = new Records(context, 'stream')
    const authority = new Authority(withLines(), source.origin)
    const journal = new Journal(context, {
      lease,
      latest: () => this.#stream.mark,
      broken: (error) => this.end(error),
    })
    const settled = (error?: unknown) => {
      if (error) this.end(error)
      else if (this.#stream.socket.isPaused && journal.load <= 0.5) this.#stream.socket.resume()
    }
    let markStarted = () => {}
    this.started = new Promise((resolve) => {
      markStarted = resolve
    })
    this.#context = context
    this.#source = source
    this.#authority = authority
    this.#journal = journal
    this.#dispatcher = new Dispatcher(context, { journal, records, authority, settled })
    this.#upkeep = new Upkeep(context, {
      records,
      write: (change, did) => journal.write({ change, did }),
      mayListAll: () => authority.isPds(),
    })
    this.#stream = new Stream(source, from, context.report, {
      event: (event, bytes) => {
        this.#dispatcher.accept(event, bytes)
        if (journal.load < 1 || this.#stream.socket.isPaused) return
        this.#pausedAt = Date.now()
        this.#stream.socket.pause()
      },
      gap: (after) => this.#gap(after),
      connection: (isOpen) => {
        context.report.isConnected = isOpen
        if (isOpen) void authority.isPds()
        // At once, so that even a first start has a cursor to come back to.
        journal.write({}).then(markStarted, markStarted)
      },
    })
  }

  /** Resolves when the term has ended. */
  async run(): Promise<void> {
    const { report } = this.#context
    report.isFollowing = true
    this.#stream.socket.connect()
    // These two only wait for the network, and can write nothing once the term is over.
    void this.#repeat(0, () => this.#upkeep.read())
    void this.#repeat(HEARTBEAT_MS, () => this.#upkeep.list())
    await Promise.all([
      this.#repeat(HEARTBEAT_MS, () => this.#heartbeat()),
      this.#repeat(WATCH_MS, () => this.#watch()),
      this.#repeat(HEALTH.everyMs, () => this.#reportHealth(), HEARTBEAT_MS),
    ])
    Object.assign(report, { isFollowing: false, isConnected: false, lagMs: 0, rereads: 0 })
    // If this fails, the lease runs out by itself.
    await this.#journal.finish().catch(() => {})
  }

  end(error?: unknown): void {
    const { report, signal } = this.#context
    if (error && !signal.aborted) report.log.warn({ detail: rootCause(error) }, 'stopped following')
    this.#ending.abort()
    this.#stream.socket.close()
  }

  async #repeat(everyMs: number, job: () => Promise<void>, firstMs = 0): Promise<void> {
    const { signal, report } = this.#context
    const wait = (ms: number) => sleep(ms, true, { signal }).catch(() => false)
    for (let ms = firstMs; await wait(ms); ) {
      ms = everyMs
      await job().catch((error) => {
        if (!signal.aborted) report.log.warn({ detail: rootCause(error) }, 'indexer upkeep failed')
        ms = Math.max(everyMs, 5 * HEARTBEAT_MS)
      })
    }
  }

  async #heartbeat(): Promise<void> {
    const { report } = this.#context
    const { mark, socket } = this.#stream
    // A quiet source is not behind, however old its last event.
    const isQuiet = socket.isOpen && !socket.isPaused && report.frames === this.#framesSeen
    this.#framesSeen = report.frames
    report.lagMs = isQuiet || !mark ? 0 : Math.max(0, Date.now() - mark.time)
    await this.#journal.write({})
  }

  async #watch(): Promise<void> {
    if (this.#stream.socket.isPaused) this.#dispatcher.shed(Date.now() - this.#pausedAt)
    await this.#dispatcher.secondLook()
  }

  async #reportHealth(): Promise<void> {
    const { database, report } = this.#context
    if (!report.isConnected || report.lagMs > HEALTH.maxLagMs) return
    const pds = (await this.#authority.isPds()) ? this.#source.origin : undefined
    const health = { since: this.#unbrokenSince, until: Date.now() + HEALTH.lastsMs, pds }
    await database.write((db) => recordStreamHealth(db, health))
  }

  #gap(after: Mark | undefined): void {
    this.#context.report.log.warn('events may have been missed, so repositories are read again')
    const since = Date.now()
    this.#unbrokenSince = since
    const change: Change = async (db) => {
      await recordStreamHealth(db, { since, until: since })
      await startListing(db, { owner: 'stream', source: this.#source.origin ?? '', stage: 'known' })
      return []
    }
    const entry = this.#journal.open(after)
    this.#journal.write({ change, entry }).catch((error) => this.end(error))
  }
}
