// The consumer keeps a connection to the source, and hands its events to the processor.
import type WebSocket from 'ws'
import { recordStreamHealth } from '../database/auth-store/changes.js'
import { describeRootCause } from '../lib/errors.js'
import { getBackOffMs } from '../lib/http/back-off.js'
import { pause } from '../lib/repeat.js'
import type { Context } from './context.js'
import { classifyFailure } from './failures.js'
import type { Lease } from './lease.js'
import type { Processor } from './processor.js'
import { connect } from './sources/connect.js'
import { getSourceAdvice } from './sources/index.js'
import type { Cursor, Source } from './sources/source.js'
import { INDEXER_TIMING } from './timing.js'

/** A source's `Retry-After` is obeyed up to this wait. */
const MAX_RETRY_AFTER_MS = 300_000
/** A connection that lasts this long resets the wait before the next one. */
const STABLE_MS = 2000
/** The auth guard caches DID documents for longer while the stream is reported as healthy. */
const HEALTH = { lastsMs: 30_000, maxLagMs: 30_000 }
/** After these errors, resuming at the same cursor would only fail again. */
const CURSOR_ERRORS: unknown[] = ['CursorTooOld', 'WS_ERR_UNSUPPORTED_MESSAGE_LENGTH']

/** Reads the stream, reconnects when it fails, and notices when events may have been missed. */
export class Consumer {
  readonly #context: Context
  readonly #source: Source
  readonly #lease: Lease
  readonly #processor: Processor
  #socket: WebSocket | undefined
  /** The latest frame, if it was ignored. It is decoded only when its position is needed. */
  #ignoredFrame: Buffer | undefined
  /**
   * Where this connection asked to resume. It is cleared once the first event has been compared.
   */
  #askedCursor: Cursor | undefined
  #hasLostCursor: boolean
  #isPds: boolean | undefined
  #healthDueAt = 0
  /** No event has been missed since this time. */
  #unbrokenSince = Date.now()
  /**
   * The frame count, and when it last grew. Updating it once a second spares a clock read a frame.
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
   * Follows the stream until the signal aborts. Calls `onAttempt` as each connection opens or
   * fails.
   */
  async run(onAttempt: () => void): Promise<void> {
    const { config, report, signal } = this.#context
    for (let failures = 1; !signal.aborted; failures++) {
      const { error, lastedMs } = await this.#followOneConnection(onAttempt)
      report.isConnected = false
      onAttempt()
      const cursor = this.#updateCursor()
      if (signal.aborted) return
      const detail = error && describeRootCause(error)
      // A source that has never opened a connection may be a server of the wrong kind.
      const advice = this.#socket ? undefined : getSourceAdvice(config.network)
      report.log.warn({ detail, advice }, 'the stream is disconnected')
      if (!cursor || CURSOR_ERRORS.includes(error?.code)) this.#loseCursor()

      if (lastedMs >= STABLE_MS) failures = 1
      const { reconnectMs, maxReconnectMs } = INDEXER_TIMING
      const jitter = 0.5 + Math.random() / 2
      const ownWaitMs = getBackOffMs(failures, reconnectMs, maxReconnectMs) * jitter
      const askedWaitMs = Math.min(classifyFailure(error).waitMs, MAX_RETRY_AFTER_MS)
      await pause(Math.max(ownWaitMs, askedWaitMs), signal)
    }
  }

  /** Brings the lease's cursor up to date, and reports how far behind the source we are. */
  measureProgress(): void {
    const { report } = this.#context
    const cursor = this.#updateCursor()
    const now = performance.now()
    if (report.frames !== this.#lastActivity.frames) {
      this.#lastActivity = { frames: report.frames, at: now }
    }
    const silentMs = Math.round(now - this.#lastActivity.at)
    const behindMs = cursor ? Math.max(0, Date.now() - cursor.time) : 0
    // A quiet PDS is normal, so the age of its last event does not count as lag.
    const isIdle = silentMs > 0 && report.isConnected && !this.#socket?.isPaused
    report.lagMs = this.#isPds && isIdle ? 0 : Math.max(behindMs, silentMs)
  }

  /**
   * Tells the auth guard that identity events are arriving, if the stream is connected and current.
   */
  async reportHealthIfDue(): Promise<void> {
    if (performance.now() < this.#healthDueAt) return
    this.#healthDueAt = performance.now() + INDEXER_TIMING.healthEveryMs
    const { database, report } = this.#context
    const isPds = await this.#identifySource()
    if (!report.isConnected || report.lagMs > HEALTH.maxLagMs || isPds === undefined) return
    const pds = isPds ? this.#source.origin : undefined
    const { lastsMs } = HEALTH
    const health = { since: this.#unbrokenSince, until: Date.now() + lastsMs, lastsMs, pds }
    await database.write((db) => recordStreamHealth(db, health))
  }

  async #followOneConnection(onOpen: () => void) {
    // Cursor 0 asks for all that the source has kept, which at a relay is days of the whole
    // network.
    if (this.#lease.received?.position === 0 && !(await this.#identifySource())) this.#loseCursor()

    let openedAt = Number.POSITIVE_INFINITY
    const error = await connect(
      this.#source.listUrls(this.#lease.received),
      {
        onOpen: (socket) => {
          openedAt = performance.now()
          this.#startReading(socket)
          onOpen()
        },
        onFrame: (frame, socket) => this.#receiveFrame(frame, socket),
      },
      this.#context.signal,
    )
    return { error, lastedMs: performance.now() - openedAt }
  }

  #startReading(socket: WebSocket): void {
    const { report } = this.#context
    this.#socket = socket
    this.#dropWhenStalled(socket)
    // The gap is reported only now, so that its resyncs start after events have begun to arrive.
    if (this.#hasLostCursor) this.#reportGap(undefined)
    this.#hasLostCursor = false
    this.#askedCursor = this.#lease.received
    this.#lease.received ??= this.#source.getPresentCursor()
    report.isConnected = true
    const endpoint = new URL(socket.url).pathname
    report.log.info({ endpoint, position: this.#askedCursor?.position }, 'following the stream')
    this.#identifySource().catch((error) => {
      report.logFailure('warn', 'cannot tell whether the source is a PDS', error)
    })
  }

  /** Drops the connection if it answers no ping, or if a relay or Jetstream sends no events. */
  #dropWhenStalled(socket: WebSocket): void {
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

  #receiveFrame(frame: Buffer, socket: WebSocket): void {
    const { report } = this.#context
    const askedCursor = this.#askedCursor
    report.frames++
    // A connection's first event is always decoded, to compare it with the cursor that was asked
    // for.
    const author = askedCursor ? undefined : this.#source.findUnrelatedAuthor(frame)
    if (author !== undefined && !this.#processor.chains.has(author)) {
      this.#ignoredFrame = frame
      return
    }

    const message = this.#source.decodeFrame(frame)
    if (!message || message.kind === 'malformed') report.countSkip('malformed')
    if (message?.kind === 'notice') this.#handleNotice(message.name)
    if (!message || message.kind === 'notice') return

    this.#askedCursor = undefined
    if (askedCursor && this.#source.hasSkipped(askedCursor, message)) this.#reportGap(askedCursor)
    if ('did' in message) this.#processor.accept(message, frame.length)
    this.#moveCursor(message)
    if (this.#processor.load >= 1 && !socket.isPaused) {
      socket.pause()
      this.#processor.callWhenHalfFree(() => socket.resume())
    }
  }

  #handleNotice(name: string): void {
    this.#context.report.log.warn({ detail: name.slice(0, 100) }, 'the source sent a notice')
    if (name === 'OutdatedCursor') this.#reportGap(this.#askedCursor)
    if (name === 'FutureCursor') this.#loseCursor()
  }

  #reportGap(after: Cursor | undefined): void {
    this.#context.report.log.warn('events may have been missed, so repositories are read again')
    this.#askedCursor = undefined
    // The guard tells one unbroken run from the next by this value, so it must change.
    this.#unbrokenSince = Math.max(Date.now(), this.#unbrokenSince + 1)
    this.#processor.acceptGap(after)
  }

  /** Moves the cursor to the latest frame if that frame was ignored, and returns the cursor. */
  #updateCursor(): Cursor | undefined {
    const message = this.#ignoredFrame && this.#source.decodeFrame(this.#ignoredFrame)
    if (message && message.kind !== 'notice') this.#moveCursor(message)
    return this.#lease.received
  }

  #moveCursor({ position, time }: Cursor): void {
    this.#lease.received = { position, time }
    this.#ignoredFrame = undefined
  }

  #loseCursor(): void {
    this.#hasLostCursor = true
    this.#lease.received = undefined
    this.#ignoredFrame = undefined
  }

  async #identifySource(): Promise<boolean | undefined> {
    this.#isPds = await this.#source.isPds()
    return this.#isPds
  }
}
