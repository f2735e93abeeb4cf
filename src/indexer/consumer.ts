// The consumer keeps a WebSocket open to the firehose or Jetstream, and hands each event to the
// processor.
import type WebSocket from 'ws'
import { recordStreamHealth } from '../database/auth-store/changes.js'
import { describeRootCause } from '../lib/errors.js'
import { getBackOffMs } from '../lib/http/back-off.js'
import { sleepUnlessAborted } from '../lib/repeat.js'
import type { Context } from './context.js'
import { classifyFailure } from './failures.js'
import type { Lease } from './lease.js'
import type { Processor } from './processor.js'
import { connectAndListenUntilClosed } from './sources/connect.js'
import { getStreamUrlTroubleshootingHint } from './sources/index.js'
import type { Cursor, Source } from './sources/source.js'
import { INDEXER_TIMING } from './timing.js'

/** The longest wait before reconnecting that the stream's server can ask for with `Retry-After`. */
const MAX_RETRY_AFTER_MS = 300_000
/** How long a connection must last for the reconnection back-off to return to its shortest wait. */
const STABLE_MS = 2000
/**
 * Settings for the indexer's periodic report that the event stream is healthy. While a report is
 * valid, the authentication code caches DID documents for longer, since the stream announces
 * changes to them. `lastsMs` is how long a report stays valid. No report is made while the indexer
 * is more than `maxLagMs` behind the live stream.
 */
const HEALTH = { lastsMs: 30_000, maxLagMs: 30_000 }
/**
 * The codes of connection errors after which the stream cursor is discarded, because resuming from
 * the same cursor would fail in the same way.
 */
const CURSOR_ERRORS: unknown[] = ['CursorTooOld', 'WS_ERR_UNSUPPORTED_MESSAGE_LENGTH']

/** Reads the stream, reconnects when it fails, and notices when events may have been missed. */
export class Consumer {
  readonly #context: Context
  readonly #source: Source
  readonly #lease: Lease
  readonly #processor: Processor
  #socket: WebSocket | undefined
  /**
   * The stream's latest frame, if it was skipped without being decoded. It is kept so that its
   * sequence number can be decoded later, when the cursor is saved.
   */
  #ignoredFrame: Buffer | undefined
  /**
   * The cursor from which the current connection asked to resume. The connection's first event is
   * compared with it to detect missed events, and then it is cleared.
   */
  #askedCursor: Cursor | undefined
  #hasLostCursor: boolean
  #isPds: boolean | undefined
  #healthDueAt = 0
  /** The time, in epoch milliseconds, since which no stream event is known to have been missed. */
  #unbrokenSince = Date.now()
  /**
   * The number of stream frames received, and the time at which that number was last seen to grow.
   * It is updated once a second, which avoids reading the clock for every frame.
   */
  #lastActivity = { frames: 0, at: performance.now() }

  constructor(context: Context, source: Source, lease: Lease, processor: Processor) {
    this.#context = context
    this.#source = source
    this.#lease = lease
    this.#processor = processor
    this.#hasLostCursor = lease.hasSourceChanged
  }

  /**
   * Reads the event stream until the signal aborts, and reconnects whenever the connection ends.
   * Calls `onAttempt` each time a connection opens, closes or fails to open.
   */
  async readStreamUntilAborted(onAttempt: () => void): Promise<void> {
    const { config, report, signal } = this.#context
    for (let failures = 1; !signal.aborted; failures++) {
      const { error, lastedMs } = await this.#connectAndReadUntilClosed(onAttempt)
      report.isConnected = false
      onAttempt()
      const cursor = this.#advanceCursorPastIgnoredFrame()
      if (signal.aborted) return
      const detail = error && describeRootCause(error)
      // If no connection has ever opened, the URL may name the wrong kind of server, so the log
      // line gets advice on which setting to check.
      const advice = this.#socket ? undefined : getStreamUrlTroubleshootingHint(config.network)
      report.log.warn({ detail, advice }, 'the stream is disconnected')
      if (!cursor || CURSOR_ERRORS.includes(error?.code)) this.#discardCursor()

      if (lastedMs >= STABLE_MS) failures = 1
      const { reconnectMs, maxReconnectMs } = INDEXER_TIMING
      const jitter = 0.5 + Math.random() / 2
      const ownWaitMs = getBackOffMs(failures, reconnectMs, maxReconnectMs) * jitter
      const askedWaitMs = Math.min(classifyFailure(error).waitMs, MAX_RETRY_AFTER_MS)
      await sleepUnlessAborted(Math.max(ownWaitMs, askedWaitMs), signal)
    }
  }

  /**
   * Updates the stream cursor to the latest frame received. Also sets `report.lagMs`, which is how
   * far the indexer is behind the live stream.
   */
  updateCursorAndLag(): void {
    const { report } = this.#context
    const cursor = this.#advanceCursorPastIgnoredFrame()
    const now = performance.now()
    if (report.frames !== this.#lastActivity.frames) {
      this.#lastActivity = { frames: report.frames, at: now }
    }
    const silentMs = Math.round(now - this.#lastActivity.at)
    const behindMs = cursor ? Math.max(0, Date.now() - cursor.time) : 0
    // A single PDS may have no events for a long time. So while it is connected and silent, the lag
    // is 0, however old its last event is.
    const isIdle = silentMs > 0 && report.isConnected && !this.#socket?.isPaused
    report.lagMs = this.#isPds && isIdle ? 0 : Math.max(behindMs, silentMs)
  }

  /**
   * Records in the database that the event stream is healthy, if it is connected and not far
   * behind. The authentication code then caches DID documents for longer, because an identity event
   * will announce any change.
   */
  async recordStreamAsHealthyIfCurrent(): Promise<void> {
    if (performance.now() < this.#healthDueAt) return
    this.#healthDueAt = performance.now() + INDEXER_TIMING.healthEveryMs
    const { database, report } = this.#context
    const isPds = await this.#detectAndCacheIfSourceIsPds()
    if (!report.isConnected || report.lagMs > HEALTH.maxLagMs || isPds === undefined) return
    const pds = isPds ? this.#source.origin : undefined
    const { lastsMs } = HEALTH
    const health = { since: this.#unbrokenSince, until: Date.now() + lastsMs, lastsMs, pds }
    await database.write((db) => recordStreamHealth(db, health))
  }

  async #connectAndReadUntilClosed(onOpen: () => void) {
    // Cursor 0 asks for every event that the server has kept. At a relay, that is days of the whole
    // network's events. So unless the server is a PDS, discard that cursor and start from now.
    if (this.#lease.received?.position === 0 && !(await this.#detectAndCacheIfSourceIsPds()))
      this.#discardCursor()

    let openedAt = Number.POSITIVE_INFINITY
    const error = await connectAndListenUntilClosed(
      this.#source.buildCandidateStreamUrls(this.#lease.received),
      {
        onOpen: (socket) => {
          openedAt = performance.now()
          this.#handleConnectionOpened(socket)
          onOpen()
        },
        onFrame: (frame, socket) => this.#processFrameAndAdvanceCursor(frame, socket),
      },
      this.#context.signal,
    )
    return { error, lastedMs: performance.now() - openedAt }
  }

  #handleConnectionOpened(socket: WebSocket): void {
    const { report } = this.#context
    this.#socket = socket
    this.#startStalledConnectionWatchdog(socket)
    // Without a cursor, events have been missed, so all accounts must be read again from their PDS.
    // That starts only now that the connection is open. If it started earlier, a change made
    // between an account's read and the connection would be missed too.
    if (this.#hasLostCursor) this.#recrawlAfterMissedEvents(undefined)
    this.#hasLostCursor = false
    this.#askedCursor = this.#lease.received
    this.#lease.received ??= this.#source.createCursorForCurrentTime()
    report.isConnected = true
    const endpoint = new URL(socket.url).pathname
    report.log.info({ endpoint, position: this.#askedCursor?.position }, 'following the stream')
    this.#detectAndCacheIfSourceIsPds().catch((error) => {
      report.logFailure('warn', 'cannot tell whether the source is a PDS', error)
    })
  }

  /**
   * Starts a timer that drops the connection if the server stops answering pings. Unless the server
   * is a PDS, which may be idle, a long time with no events also drops the connection.
   */
  #startStalledConnectionWatchdog(socket: WebSocket): void {
    const { report } = this.#context
    const { pingMs, maxSilenceMs } = INDEXER_TIMING
    let frames = report.frames
    let silentMs = 0
    let hasAnswered = true
    const drop = (reason: string) => socket.emit('error', new Error(reason))
    const timer = setInterval(() => {
      const isAlive = report.frames !== frames || socket.isPaused
      frames = report.frames
      silentMs = isAlive ? 0 : silentMs + pingMs
      if (!isAlive && !hasAnswered) return drop('the source does not answer pings')
      if (silentMs >= maxSilenceMs && !this.#isPds) return drop('the source sends no events')
      // A paused socket cannot read the pong, so none is expected from it.
      hasAnswered = socket.isPaused
      return socket.ping()
    }, pingMs)
    socket.on('pong', () => {
      hasAnswered = true
    })
    socket.on('close', () => clearInterval(timer))
  }

  #processFrameAndAdvanceCursor(frame: Buffer, socket: WebSocket): void {
    const { report } = this.#context
    const askedCursor = this.#askedCursor
    report.frames++
    // Most frames are irrelevant commits, which are skipped without decoding. But a connection's
    // first event is always decoded, to check that the server resumed at `askedCursor`.
    const author = askedCursor ? undefined : this.#source.findAuthorOfIrrelevantCommit(frame)
    if (author !== undefined && !this.#processor.chains.isTrackingRepo(author)) {
      this.#ignoredFrame = frame
      return
    }

    const message = this.#source.decodeFrame(frame)
    if (!message || message.kind === 'malformed') report.countAndLogSkippedItem('malformed')
    if (message?.kind === 'notice') this.#handleStreamNotice(message.name)
    if (!message || message.kind === 'notice') return

    this.#askedCursor = undefined
    if (askedCursor && this.#source.wereEventsMissedOnResume(askedCursor, message))
      this.#recrawlAfterMissedEvents(askedCursor)
    if ('did' in message) this.#processor.startProcessingEvent(message, frame.length)
    this.#moveCursor(message)
    if (this.#processor.load >= 1 && !socket.isPaused) {
      socket.pause()
      this.#processor.callOnceBacklogIsAtHalfOfLimit(() => socket.resume())
    }
  }

  #handleStreamNotice(name: string): void {
    this.#context.report.log.warn({ detail: name.slice(0, 100) }, 'the source sent a notice')
    if (name === 'OutdatedCursor') this.#recrawlAfterMissedEvents(this.#askedCursor)
    if (name === 'FutureCursor') this.#discardCursor()
  }

  #recrawlAfterMissedEvents(after: Cursor | undefined): void {
    this.#context.report.log.warn('events may have been missed, so repositories are read again')
    this.#askedCursor = undefined
    // The authentication code learns that events were missed by seeing this time change. So it must
    // grow even if the clock has not moved since the last gap.
    this.#unbrokenSince = Math.max(Date.now(), this.#unbrokenSince + 1)
    this.#processor.startCrawlAfterMissedEvents(after)
  }

  /**
   * Returns the stream position of the latest frame. If that frame was skipped without being
   * decoded, this decodes it now and moves the cursor to it.
   */
  #advanceCursorPastIgnoredFrame(): Cursor | undefined {
    const message = this.#ignoredFrame && this.#source.decodeFrame(this.#ignoredFrame)
    if (message && message.kind !== 'notice') this.#moveCursor(message)
    return this.#lease.received
  }

  #moveCursor({ position, time }: Cursor): void {
    this.#lease.received = { position, time }
    this.#ignoredFrame = undefined
  }

  #discardCursor(): void {
    this.#hasLostCursor = true
    this.#lease.received = undefined
    this.#ignoredFrame = undefined
  }

  async #detectAndCacheIfSourceIsPds(): Promise<boolean | undefined> {
    this.#isPds = await this.#source.isPds()
    return this.#isPds
  }
}
