import { rootCause } from '../../errors.js'
import type { Mark, StreamEvent } from '../events.js'
import type { Report } from '../report.js'
import { Socket } from './socket.js'
import type { Message, Source } from './source.js'

/** Positions may have holes, so a jump is a gap only if this much time is missing too. */
const GAP_MS = 60_000

interface Consumer {
  event(event: StreamEvent, bytes: number): void
  /** Events after this mark may have been lost. */
  gap(after: Mark | undefined): void
  connection(isOpen: boolean): void
}

/** Turns a source's frames into events, resumes where it left off, and notices gaps. */
export class Stream {
  readonly socket: Socket
  readonly #source: Source
  readonly #consumer: Consumer
  readonly #report: Report
  #mark: Mark | undefined
  /** The latest frame, if it was passed over. It is decoded only when its position is wanted. */
  #passed: Buffer | undefined
  /** Where this connection asked to resume, until its first event shows whether it did. */
  #asked: Mark | undefined
  #hasLostItsPlace: boolean

  /** `from` is `lost` if there was a position, but it is of no use at this source. */
  constructor(source: Source, from: Mark | 'lost' | undefined, report: Report, consumer: Consumer) {
    this.#source = source
    this.#consumer = consumer
    this.#report = report
    this.#hasLostItsPlace = from === 'lost'
    this.#mark = from === 'lost' ? undefined : from
    this.socket = new Socket({
      url: () => source.url(this.mark?.position),
      opened: () => this.#opened(),
      frame: (frame) => this.#receive(frame),
      closed: (error) => this.#closed(error),
    })
  }

  /** The latest event received. */
  get mark(): Mark | undefined {
    const message = this.#passed && this.#read(this.#passed)
    if (message && message.kind !== 'notice') this.#moveTo(message)
    this.#passed = undefined
    return this.#mark
  }

  #opened(): void {
    // Only now, so that the re-reads start after the point from which events arrive.
    if (this.#hasLostItsPlace) this.#consumer.gap(undefined)
    this.#hasLostItsPlace = false
    this.#asked = this.#mark
    this.#mark ??= this.#source.present()
    this.#report.log.info({ position: this.#asked?.position }, 'following the stream')
    this.#consumer.connection(true)
  }

  #closed(error: NodeJS.ErrnoException | undefined): void {
    this.#report.log.warn({ detail: error && rootCause(error) }, 'the stream is disconnected')
    // There is nowhere to resume from, or resuming would only meet the same frame again.
    if (!this.#mark || error?.code === 'WS_ERR_UNSUPPORTED_MESSAGE_LENGTH') this.#losePlace()
    this.#consumer.connection(false)
  }

  #losePlace(): void {
    this.#hasLostItsPlace = true
    this.#mark = this.#passed = undefined
  }

  #receive(frame: Buffer): void {
    this.#report.frames++
    if (!this.#asked && !this.#source.mayConcernUs(frame)) {
      this.#passed = frame
      return
    }
    const message = this.#read(frame)
    if (!message || message.kind === 'malformed') this.#report.skip('malformed')
    if (message?.kind === 'notice') this.#notice(message.name)
    else if (message) {
      if (this.#asked && isGap(this.#asked, message)) this.#consumer.gap(this.#asked)
      this.#asked = undefined
      if ('did' in message) this.#consumer.event(message, frame.length)
      this.#moveTo(message)
    }
  }

  #notice(name: string): void {
    this.#report.log.warn({ detail: name.slice(0, 100) }, 'the source sent a notice')
    if (name === 'OutdatedCursor') this.#consumer.gap(this.#asked)
    if (name === 'FutureCursor') this.#losePlace()
  }

  #moveTo({ position, time }: Mark): void {
    this.#mark = { position, time }
    this.#passed = undefined
  }

  #read(frame: Buffer): Message | undefined {
    try {
      return this.#source.read(frame)
    } catch {
      return undefined
    }
  }
}

/** A relay or Jetstream that cannot resume at a position says nothing, and starts elsewhere. */
function isGap(asked: Mark, first: Mark): boolean {
  const wasReset = first.position < asked.position && first.time > asked.time
  return wasReset || (first.position > asked.position + 1 && first.time > asked.time + GAP_MS)
}
