import WebSocket from 'ws'
import { manifest } from '../../manifest.js'

const PING_MS = 10_000
const RECONNECT_MS = { first: 250, longest: 30_000 }
/** A connection that lasts this long resets the wait before the next one. */
const STABLE_MS = 2000
/** Well over the protocols' limits, so that an oversized frame can be read and passed over. */
const MAX_PAYLOAD = 32 * 1024 * 1024

interface Listener {
  /** Asked at each attempt to connect. */
  url(): string
  opened(): void
  frame(frame: Buffer): void
  closed(error: NodeJS.ErrnoException | undefined): void
}

/** A WebSocket that reconnects, and that finds out by pings when its peer is gone. */
export class Socket {
  readonly #listener: Listener
  #socket: WebSocket | undefined
  #timer: NodeJS.Timeout | undefined
  #waitMs = RECONNECT_MS.first
  #isClosed = false

  constructor(listener: Listener) {
    this.#listener = listener
  }

  get isOpen(): boolean {
    return this.#socket?.readyState === WebSocket.OPEN
  }

  get isPaused(): boolean {
    return this.#socket?.isPaused ?? false
  }

  pause(): void {
    this.#socket?.pause()
  }

  resume(): void {
    this.#socket?.resume()
  }

  close(): void {
    this.#isClosed = true
    clearTimeout(this.#timer)
    this.#socket?.terminate()
  }

  connect(): void {
    if (this.#isClosed) return
    const socket = new WebSocket(this.#listener.url(), {
      handshakeTimeout: PING_MS,
      maxPayload: MAX_PAYLOAD,
      perMessageDeflate: false,
      skipUTF8Validation: true,
      headers: { 'user-agent': `${manifest.name}/${manifest.version}` },
    })
    this.#socket = socket
    let failure: Error | undefined
    let openedAt = Number.POSITIVE_INFINITY
    let wasHeard = true

    // A quiet source is normal, so only an unanswered ping counts against it.
    const ping = () => {
      if (wasHeard || socket.isPaused) socket.ping()
      else {
        failure = new Error('the source does not answer pings')
        socket.terminate()
      }
      wasHeard = socket.isPaused
    }
    socket.on('open', () => {
      openedAt = Date.now()
      this.#timer = setInterval(ping, PING_MS)
      this.#listener.opened()
    })
    socket.on('pong', () => {
      wasHeard = true
    })
    socket.on('message', (frame: Buffer) => {
      wasHeard = true
      if (!this.#isClosed) this.#listener.frame(frame)
    })
    socket.on('error', (error) => {
      failure ??= error
      socket.terminate()
    })
    socket.on('close', () => {
      clearInterval(this.#timer)
      if (this.#isClosed) return
      this.#listener.closed(failure)
      if (Date.now() - openedAt >= STABLE_MS) this.#waitMs = RECONNECT_MS.first
      this.#timer = setTimeout(() => this.connect(), this.#waitMs * (0.5 + Math.random() / 2))
      this.#waitMs = Math.min(2 * this.#waitMs, RECONNECT_MS.longest)
    })
  }
}
