import type { FastifyRequest } from 'fastify'
import { unavailable, XrpcError } from '../src/errors.js'
import { Slots } from '../src/net/slots.js'

/** A request that waits has half of its 30 s left to send its body. */
const BOUNDS = { inAll: 6, each: 2, waitingInAll: 512, waitMs: 15_000 }
/** What a body must bring in each period to keep its slot while others wait for one. */
const PACE = { bytes: 1024 * 1024, periodMs: 2000 }

/** Bounds the uploads in flight: the requests with a large body, or with an image. */
export class Uploads {
  readonly #slots = new Slots(BOUNDS, (isCallersDoing) =>
    isCallersDoing ? tooMany() : unavailable('overloaded'),
  )
  readonly #held = new WeakMap<FastifyRequest, () => void>()

  /** Waits until the request has a slot, which it keeps until `release`. */
  async admit(request: FastifyRequest): Promise<void> {
    if (this.#held.has(request)) return
    const release = await new Promise<() => void>((resolve, reject) => {
      const hold = () => new Promise<void>((end) => resolve(end))
      this.#slots.run(request.userDid ?? request.ip, hold).catch(reject)
    })
    this.#held.set(request, release)
  }

  release(request: FastifyRequest): void {
    this.#held.get(request)?.()
  }

  /** Runs `read`, and aborts it if the body falls behind while its slot is wanted. */
  paced<T>(received: { length: number }, read: (signal: AbortSignal) => Promise<T>): Promise<T> {
    const eviction = new AbortController()
    let before = received.length
    const timer = setInterval(() => {
      const isSlow = received.length - before < PACE.bytes
      if (isSlow && this.#slots.isContended) eviction.abort(tooSlow())
      before = received.length
    }, PACE.periodMs)
    return read(eviction.signal).finally(() => clearInterval(timer))
  }
}

function tooMany(): XrpcError {
  const message = 'You have too many uploads under way; send this one when they are done'
  return new XrpcError(429, 'RateLimitExceeded', message, {
    reason: 'too_many_uploads',
    headers: { 'retry-after': 5 },
  })
}

function tooSlow(): XrpcError {
  const message = 'The body arrived too slowly while other uploads waited; try again'
  return new XrpcError(408, 'RequestTimeout', message, { reason: 'slow_upload' })
}
