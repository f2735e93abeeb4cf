import type { FastifyRequest } from 'fastify'
import { XrpcError } from '../src/lib/errors.js'
import { KeyedQueue } from '../src/lib/keyed-queue.js'
import { startRepeatingTask } from '../src/lib/repeat.js'

/** The time limits for uploads. Only a few uploads run at once, and the others wait in a queue. */
export const UPLOAD_TIMING = {
  /**
   * How long an upload may wait in the queue for its turn. The server allows 30 seconds for a whole
   * request to arrive, so a client that waits this long still has 15 seconds to send the body.
   */
  maxWaitMs: 15_000,
  /** How often the speed of an upload is checked. */
  speedCheckMs: 2000,
}

const SLOTS = { total: 6, perKey: 2, maxWaiting: 512, maxWaitingPerKey: 128 }
/**
 * The fewest bytes that an upload must send between two checks of its speed. A slower upload is
 * aborted if other uploads are waiting for their turn.
 */
const MIN_BYTES_PER_CHECK = 1024 * 1024

/**
 * A fixed number of slots, each of which lets one upload run. The slots limit how many uploads run
 * at once, both in total and for each caller, so that uploads cannot exhaust memory.
 */
export class UploadSlots {
  readonly #queue = new KeyedQueue({ ...SLOTS, maxWaitMs: UPLOAD_TIMING.maxWaitMs })
  readonly #waiting = new Set<FastifyRequest>()
  /**
   * The requests whose uploads are running. Only a few may run at once. Each request maps to a
   * function that frees its upload slot, so that a waiting upload can start.
   */
  readonly #running = new Map<FastifyRequest, () => void>()

  /**
   * Waits until this request may start its upload. The request then takes up one of the limited
   * upload slots until it releases the slot. Throws a 429 or a 503 if no slot can be had in time.
   */
  async acquireUploadSlot(request: FastifyRequest): Promise<void> {
    if (this.#running.has(request)) return
    const uploader = getUploaderDidOrIp(request)
    this.#waiting.add(request)
    try {
      await new Promise<void>((resolve, reject) => {
        const occupySlot = () =>
          new Promise<void>((freeSlot) => {
            this.#running.set(request, freeSlot)
            resolve()
          })
        this.#queue.runJobWhenSlotIsFree(uploader, occupySlot).catch(reject)
      })
    } catch (error) {
      if (!(error instanceof XrpcError)) throw error
      // The queue throws a 503 when it is full or the wait is too long. If this caller's own
      // uploads are the cause, throw a 429 instead, because the server as a whole is not
      // overloaded.
      const isOwnQueueFull = this.#queue.countJobs(uploader) >= SLOTS.maxWaitingPerKey
      throw isOwnQueueFull || this.#isUploaderAtSlotLimit(request)
        ? createTooManyUploadsError()
        : error
    } finally {
      this.#waiting.delete(request)
    }
  }

  /** Ends the request's upload, if it has one running, so that a waiting upload can start. */
  releaseUploadSlot(request: FastifyRequest): void {
    this.#running.get(request)?.()
    this.#running.delete(request)
  }

  /**
   * Calls the `read` callback, which must read an upload's body and keep the count of bytes so far
   * in `progress.length`. Aborts the reading if the body arrives too slowly while another upload is
   * waiting to start.
   */
  async readAndAbortIfSlowWhileOthersWait<T>(
    progress: { length: number },
    read: (signal: AbortSignal) => Promise<T>,
  ): Promise<T> {
    const controller = new AbortController()
    let lengthAtLastCheck = progress.length
    const checkSpeed = () => {
      const isSlow = progress.length - lengthAtLastCheck < MIN_BYTES_PER_CHECK
      const isSlotWanted = [...this.#waiting].some(
        (request) => !this.#isUploaderAtSlotLimit(request),
      )
      if (isSlow && isSlotWanted) controller.abort(createSlowUploadError())
      lengthAtLastCheck = progress.length
    }
    const checks = startRepeatingTask(checkSpeed, {
      everyMs: UPLOAD_TIMING.speedCheckMs,
      onError: (error) => controller.abort(error),
    })
    try {
      return await read(controller.signal)
    } finally {
      await checks.stop()
    }
  }

  /**
   * Whether this request's caller is already running the maximum number of uploads allowed for one
   * caller.
   */
  #isUploaderAtSlotLimit(request: FastifyRequest): boolean {
    const uploader = getUploaderDidOrIp(request)
    const own = [...this.#running.keys()].filter((other) => getUploaderDidOrIp(other) === uploader)
    return own.length >= SLOTS.perKey
  }
}

function getUploaderDidOrIp(request: FastifyRequest): string {
  return request.userDid ?? request.ip
}

function createTooManyUploadsError(): XrpcError {
  const message = 'You have too many uploads under way; send this one when they are done'
  return new XrpcError(429, 'RateLimitExceeded', message, {
    reason: 'too_many_uploads',
    headers: { 'retry-after': 5 },
  })
}

function createSlowUploadError(): XrpcError {
  const message = 'The body arrived too slowly while other uploads waited; try again'
  return new XrpcError(408, 'RequestTimeout', message, { reason: 'slow_upload' })
}
