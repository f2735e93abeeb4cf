// The consumer keeps a connection to the source, and hands its events to the processor.
import { once } from 'node:events'
import type { IncomingMessage } from 'node:http'
import { setTimeout as sleep } from 'node:timers/promises'
import WebSocket from 'ws'
import { recordStreamHealth } from '../database/auth-store/changes.js'
import { OperatorError, rootCause } from '../lib/errors.js'
import { backOffMs } from '../lib/http/back-off.js'
import { answerError, FetchError } from '../lib/http/fetch.js'
import { manifest } from '../manifest.js'
import type { Context } from './context.js'
import type { CursorWriter, Lease } from './cursor.js'
import type { Processor } from './processor.js'
import { type Cursor, type Message, type Source, sourceOf } from './sources.js'

const PING_MS = 10_000
/** A relay or Jetstream carries the whole network, which is never quiet for this long. */
const MAX_SILENCE_MS = 60_000
const RECONNECT_MS = { first: 250, longest: 30_000, longestAsked: 300_000 }
/** A connection that lasts this long resets the wait before the next one. */
const STABLE_MS = 2000
/** Well over the protocols' limits, so that an oversized frame can be read and passed over. */
const MAX_PAYLOAD = 32 * 1024 * 1024
/** Auth trusts its DID documents for longer while the stream is reported as healthy. */
const HEALTH = { lastsMs: 30_000, maxLagMs: 30_000 }
/** After these, resuming at the same cursor would only fail again. */
const CURSOR_ERRORS = ['CursorTooOld', 'WS_ERR_UNSUPPORTED_MESSAGE_LENGTH']

interface Parts {
  source: Source
  writer: CursorWriter
  processor: Processor
}

export class Consumer {
  /** Resolves when the first attempt to connect has ended, either way. */
  readonly started: Promise<void>
  #markStarted = () => {}
  readonly #context: Context
  readonly #parts: Parts
  #socket: WebSocket | undefined
  /** The latest frame, if it was passed over. It is decoded only when its position is wanted. */
  #passed: Buffer | undefined
  /** Where this connection asked to resume, until its first event shows whether it did. */
  #asked: Cursor | undefined
  #hasLostCursor: boolean
  #isPds: boolean | undefined
  /** No event since then has been missed. */
  #unbrokenSince = Date.now()
  /** Kept by the heartbeat, to spare each frame a look at the clock. */
  #heard = { frames: 0, at: Date.now() }

  constructor(context: Context, parts: Parts, from: Lease['from']) {
    this.#context = context
    this.#parts = parts
    this.#hasLostCursor = from === 'lost'
    parts.writer.received = from === 'lost' ? undefined : from
    this.started = new Promise((resolve) => {
      this.#markStarted = resolve
    })
  }

  /** Reconnects until the signal aborts. */
  async run(): Promise<void> {
    const { report, signal } = this.#context
    for (let failures = 1; !signal.aborted; failures++) {
      const { error, lastedMs } = await this.#follow()
      report.isConnected = false
      this.#markStarted()
      if (signal.aborted) return
      report.log.warn({ detail: error && rootCause(error) }, 'the stream is disconnected')
      if (!this.#cursor() || CURSOR_ERRORS.includes(error?.code ?? '')) this.#loseCursor()

      if (lastedMs >= STABLE_MS) failures = 1
      const { first, longest, longestAsked } = RECONNECT_MS
      const ownMs = backOffMs(failures, first, longest) * (0.5 + Math.random() / 2)
      const askedMs = error instanceof FetchError ? (error.retryAt ?? 0) - Date.now() : 0
      const waitMs = Math.max(ownMs, Math.min(askedMs, longestAsked))
      await sleep(waitMs, undefined, { signal }).catch(() => {})
    }
  }

  /** Each second: measures the lag, renews the lease and saves the cursor. */
  async heartbeat(): Promise<void> {
    const { report } = this.#context
    const [now, cursor] = [Date.now(), this.#cursor()]
    if (report.frames !== this.#heard.frames) this.#heard = { frames: report.frames, at: now }
    const silentMs = now - this.#heard.at
    const behindMs = cursor ? Math.max(0, now - cursor.time) : 0
    // A quiet PDS is not behind, however old its last event.
    const isIdle = silentMs > 0 && report.isConnected && !this.#socket?.isPaused
    report.lagMs = this.#isPds && isIdle ? 0 : Math.max(behindMs, silentMs)
    await this.#parts.writer.write()
  }

  async reportHealth(): Promise<void> {
    const { database, report } = this.#context
    const isPds = await this.#identifySource()
    if (!report.isConnected || report.lagMs > HEALTH.maxLagMs || isPds === undefined) return
    const pds = isPds ? this.#parts.source.origin : undefined
    const health = { since: this.#unbrokenSince, until: Date.now() + HEALTH.lastsMs, pds }
    await database.write((db) => recordStreamHealth(db, health))
  }

  /** One connection, from the handshake until it closes. */
  async #follow(): Promise<{ error?: NodeJS.ErrnoException; lastedMs: number }> {
    const { source } = this.#parts
    const { signal } = this.#context
    // Cursor 0 asks for the source's whole window, which at a relay is days of the network.
    if (this.#cursor()?.position === 0 && !(await this.#identifySource())) this.#loseCursor()
    if (signal.aborted) return { lastedMs: 0 }

    const socket = connect(source.url(this.#cursor()?.position))
    this.#socket = socket
    let error: Error | undefined
    let openedAt = Number.POSITIVE_INFINITY
    const end = () => socket.terminate()
    signal.addEventListener('abort', end)
    socket.on('open', () => {
      openedAt = Date.now()
      this.#watch(socket)
      this.#opened()
    })
    socket.on('message', (frame: Buffer) => signal.aborted || this.#receive(socket, frame))
    socket.on('error', (cause) => {
      error ??= cause
      end()
    })
    await new Promise((resolve) => socket.on('close', resolve))
    signal.removeEventListener('abort', end)
    this.#cursor()
    return { error, lastedMs: Date.now() - openedAt }
  }

  #opened(): void {
    const { source, writer } = this.#parts
    const { report } = this.#context
    // Only now, so that the resyncs start after the point from which events arrive.
    if (this.#hasLostCursor) this.#gap(undefined)
    this.#hasLostCursor = false
    this.#asked = writer.received
    writer.received ??= source.present()
    report.isConnected = true
    report.log.info({ position: this.#asked?.position }, 'following the stream')
    void this.#identifySource()
    // At once, so that even a first start has a cursor to come back to.
    writer.write().then(this.#markStarted, this.#markStarted)
  }

  /** Drops a connection that answers no ping, or that should carry events and does not. */
  #watch(socket: WebSocket): void {
    const { report } = this.#context
    let [frames, silentMs, hasAnswered] = [report.frames, 0, true]
    const drop = (why: string) => socket.emit('error', new Error(why))
    const timer = setInterval(() => {
      const isAlive = report.frames !== frames || socket.isPaused
      frames = report.frames
      silentMs = isAlive ? 0 : silentMs + PING_MS
      if (!isAlive && !hasAnswered) return drop('the source does not answer pings')
      if (silentMs >= MAX_SILENCE_MS && !this.#isPds) return drop('the source sends no events')
      // An answer cannot be read during a pause.
      hasAnswered = socket.isPaused
      return socket.ping()
    }, PING_MS)
    socket.on('pong', () => {
      hasAnswered = true
    })
    socket.on('close', () => clearInterval(timer))
  }

  #receive(socket: WebSocket, frame: Buffer): void {
    const { source, writer, processor } = this.#parts
    const { report } = this.#context
    report.frames++
    const author = this.#asked ? undefined : source.otherCommitBy(frame)
    if (author !== undefined && !processor.follows(author)) {
      this.#passed = frame
      return
    }

    const message = this.#read(frame)
    if (!message || message.kind === 'malformed') report.skip('malformed')
    if (message?.kind === 'notice') this.#notice(message.name)
    if (!message || message.kind === 'notice') return

    const asked = this.#asked
    this.#asked = undefined
    if (asked && source.hasSkipped(asked, message)) this.#gap(asked)
    if ('did' in message) processor.accept(message, frame.length)
    this.#moveTo(message)
    if (writer.load >= 1 && !socket.isPaused) {
      socket.pause()
      void writer.room().then(() => socket.resume())
    }
  }

  #notice(name: string): void {
    this.#context.report.log.warn({ detail: name.slice(0, 100) }, 'the source sent a notice')
    if (name === 'OutdatedCursor') this.#gap(this.#asked)
    if (name === 'FutureCursor') this.#loseCursor()
  }

  #gap(after: Cursor | undefined): void {
    this.#context.report.log.warn('events may have been missed, so repositories are read again')
    this.#asked = undefined
    this.#unbrokenSince = Date.now()
    this.#parts.processor.acceptGap(after)
  }

  /** The latest event received. */
  #cursor(): Cursor | undefined {
    const message = this.#passed && this.#read(this.#passed)
    if (message && message.kind !== 'notice') this.#moveTo(message)
    return this.#parts.writer.received
  }

  #moveTo({ position, time }: Cursor): void {
    this.#parts.writer.received = { position, time }
    this.#passed = undefined
  }

  #loseCursor(): void {
    this.#hasLostCursor = true
    this.#parts.writer.received = this.#passed = undefined
  }

  #read(frame: Buffer): Message | undefined {
    try {
      return this.#parts.source.read(frame)
    } catch {
      return undefined
    }
  }

  async #identifySource(): Promise<boolean | undefined> {
    this.#isPds = await this.#parts.source.isPds()
    return this.#isPds
  }
}

/** A refused handshake becomes a `FetchError`, with the answer's error name and `Retry-After`. */
function connect(url: string): WebSocket {
  const socket = new WebSocket(url, {
    handshakeTimeout: PING_MS,
    maxPayload: MAX_PAYLOAD,
    perMessageDeflate: false,
    skipUTF8Validation: true,
    headers: { 'user-agent': `${manifest.name}/${manifest.version}` },
  })
  socket.on('unexpected-response', async (_request, response) => {
    const { statusCode: status = 0, headers } = response
    const body = await startOf(response)
    socket.emit('error', answerError('the source', { status, headers, body }, []))
  })
  return socket
}

/** As much of a body as an XRPC error needs. */
async function startOf(response: IncomingMessage): Promise<Buffer> {
  let body = Buffer.alloc(0)
  response.on('data', (chunk) => {
    if (body.length < 4096) body = Buffer.concat([body, chunk])
  })
  await once(response, 'end', { signal: AbortSignal.timeout(1000) }).catch(() => {})
  return body
}

/** For `doctor`. It takes no lease and writes nothing. */
export async function checkStream({
  config: { network },
  database,
  fetch,
}: Pick<Context, 'config' | 'database' | 'fetch'>): Promise<string> {
  if (!network.firehoseUrl && !network.jetstreamUrl) return 'not set'
  const socket = connect(sourceOf(network, fetch).url()).on('error', () => {})
  try {
    await once(socket, 'open')
  } catch (error) {
    const setting = network.firehoseUrl ? 'FIREHOSE_URL' : 'JETSTREAM_URL'
    throw new OperatorError(`No stream opens: ${rootCause(error)}. Check ${setting}`)
  } finally {
    socket.terminate()
  }
  const lease = database.read.selectFrom('stream_state').select('id')
  const isHeld = await lease.where('held_until', '>', Date.now()).executeTakeFirst()
  return `the source answers, and ${isHeld ? 'a' : 'no'} server follows it`
}
