import type { FastifyRequest } from 'fastify'
import { XrpcError } from '../src/lib/errors.js'
import { KeyedQueue } from '../src/lib/keyed-queue.js'
import { repeat } from '../src/lib/repeat.js'

/** The waits of an upload. */
export const UPLOAD_TIMING = {
  /** The longest wait for a slot. It leaves half of a request's 30 s for sending the body. */
  maxWaitMs: 15_000,
  /** How often the speed of an upload is checked. */
  speedCheckMs: 2000,
}

const SLOTS = { total: 6, perKey: 2, maxWaiting: 512, maxWaitingPerKey: 128 }
/** While others wait for a slot, an upload must send this much between checks to keep its own. */
const MIN_BYTES_PER_CHECK = 1024 * 1024

/** Limits how many uploads run at once, in all and for each caller, to bound the memory in use. */
export class UploadSlots {
  readonly #queue = new KeyedQueue({ ...SLOTS, maxWaitMs: UPLOAD_TIMING.maxWaitMs })
  readonly #waiting = new Set<FastifyRequest>()
  /** Maps each request that has a slot to the function that frees the slot. */
  readonly #running = new Map<FastifyRequest, () => void>()

  /** Waits until the request has a slot, which it keeps until `release` is called. */
  async acquire(request: FastifyRequest): Promise<void> {
    if (this.#running.has(request)) return
    const uploader = getUploader(request)
    this.#waiting.add(request)
    try {
      await new Promise<void>((resolve, reject) => {
        const occupySlot = () =>
          new Promise<void>((freeSlot) => {
            this.#running.set(request, freeSlot)
            resolve()
          })
        this.#queue.run(uploader, occupySlot).catch(reject)
      })
    } catch (error) {
      if (!(error instanceof XrpcError)) throw error
      // The queue refuses with a 503. If the caller's own uploads filled it, a 429 is the right answer.
      const isOwnQueueFull = this.#queue.countJobs(uploader) >= SLOTS.maxWaitingPerKey
      throw isOwnQueueFull || this.#isAtCallerLimit(request) ? createTooManyError() : error
    } finally {
      this.#waiting.delete(request)
    }
  }

  /** Frees the request's slot, if it has one. */
  release(request: FastifyRequest): void {
    this.#running.get(request)?.()
    this.#running.delete(request)
  }

  /** Runs `read`, and aborts it if the body arrives too slowly while another caller needs the slot. */
  async readAtMinimumSpeed<T>(
    progress: { length: number },
    read: (signal: AbortSignal) => Promise<T>,
  ): Promise<T> {
    const controller = new AbortController()
    let lengthAtLastCheck = progress.length
    const checkSpeed = () => {
      const isSlow = progress.length - lengthAtLastCheck < MIN_BYTES_PER_CHECK
      const isSlotWanted = [...this.#waiting].some((request) => !this.#isAtCallerLimit(request))
      if (isSlow && isSlotWanted) controller.abort(createTooSlowError())
      lengthAtLastCheck = progress.length
    }
    const checks = repeat(checkSpeed, {
      everyMs: UPLOAD_TIMING.speedCheckMs,
      onError: (error) => controller.abort(error),
    })
    try {
      return await read(controller.signal)
    } finally {
      await checks.stop()
    }
  }

  /** Whether this request's caller already has as many slots as one caller may have. */
  #isAtCallerLimit(request: FastifyRequest): boolean {
    const uploader = getUploader(request)
    const own = [...this.#running.keys()].filter((other) => getUploader(other) === uploader)
    return own.length >= SLOTS.perKey
  }
}

function getUploader(request: FastifyRequest): string {
  return request.userDid ?? request.ip
}

function createTooManyError(): XrpcError {
  const message = 'You have too many uploads under way; send this one when they are done'
  return new XrpcError(429, 'RateLimitExceeded', message, {
    reason: 'too_many_uploads',
    headers: { 'retry-after': 5 },
  })
}

function createTooSlowError(): XrpcError {
  const message = 'The body arrived too slowly while other uploads waited; try again'
  return new XrpcError(408, 'RequestTimeout', message, { reason: 'slow_upload' })
}
