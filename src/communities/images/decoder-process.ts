// Runs all image decoding in a child process. Decoding untrusted files safely needs sharp's cache
// off and most of its loaders blocked. Those settings apply to a whole process, and a program that
// embeds this server may use sharp too. A decoder that crashes on a file then also leaves the
// server running.
import { type ChildProcess, fork } from 'node:child_process'
import { XrpcError } from '../../lib/errors.js'
import { KeyedQueue } from '../../lib/keyed-queue.js'
import {
  type EncodedImage,
  type Job,
  type Outcome,
  type Request,
  type Response,
  STOP_SIGNALS,
} from './decoder/messages.js'
import { ImageError } from './errors.js'

export const DECODER_TIMING = {
  /**
   * How long the child process that decodes images may be idle before it is stopped to free its
   * memory.
   */
  idleMs: 30_000,
  /**
   * How long one image may take in total before the child process that decodes it is killed. This
   * is a last resort, because each decoding or encoding step has its own, shorter timeout.
   */
  jobMs: 120_000,
}

/**
 * The two queues for image decoding: one for images being uploaded, and one for images being
 * served. Each decodes one image at a time. They are separate so that neither kind of work waits
 * for the other.
 */
export type DecoderQueue = 'uploads' | 'serving'

const queues = new KeyedQueue({ maxWaitingPerKey: 64, maxWaitMs: 30_000 })
let decoder: DecoderProcess | undefined

/**
 * Removes an image's metadata or makes its thumbnail, in a child process that is started when
 * needed. Throws an `ImageError` if the file is not a usable image.
 */
export async function runImageJobInDecoderProcess(
  queue: DecoderQueue,
  job: Job,
): Promise<EncodedImage> {
  const outcome = await queues.runJobWhenSlotIsFree(queue, async () => {
    const first = getOrStartDecoder()
    const firstOutcome = await first.sendJobToChildAndAwaitResult(job)
    return first.wasStoppedWhileStarting
      ? getOrStartDecoder().sendJobToChildAndAwaitResult(job)
      : firstOutcome
  })
  if (outcome.status === 'done') return outcome.image
  if (outcome.status === 'refused') throw new ImageError(outcome.message)
  if (outcome.status === 'failed') throw outcome.error
  const message =
    'This server cannot read images until its operator runs `npm install --include=optional`, ' +
    "which installs sharp's binary"
  throw new XrpcError(500, 'InternalServerError', message, {
    reason: 'sharp_missing',
    cause: outcome.error,
  })
}

function getOrStartDecoder(): DecoderProcess {
  if (!decoder?.isRunning) decoder = new DecoderProcess()
  return decoder
}

/**
 * One child process that decodes images. It keeps the server's event loop alive only while a job is
 * running.
 */
class DecoderProcess {
  isRunning = true
  readonly #child: ChildProcess
  /** The function that resolves each running job's promise, keyed by the job's id. */
  readonly #pending = new Map<number, (outcome: Outcome) => void>()
  #lastId = 0
  #idleTimer: NodeJS.Timeout | undefined

  constructor() {
    this.#child = fork(new URL('./decoder/main.js', import.meta.url), {
      // The decoder calls `gc()` after large files. Setting `execArgv` also stops the child from
      // inheriting the server's own flags, such as --inspect or --eval.
      execArgv: ['--expose-gc'],
      // NODE_OPTIONS is not passed on, because it may preload code that cannot run twice, such as a
      // monitoring agent that listens on a port. Under Yarn's Plug'n'Play it is passed on, because
      // the child needs it to find packages.
      env: process.versions.pnp ? process.env : { ...process.env, NODE_OPTIONS: undefined },
      serialization: 'advanced',
      stdio: ['ignore', 'ignore', 'inherit', 'ipc'],
    })
    this.#child.on('message', ({ id, ...outcome }: Response) => this.#pending.get(id)?.(outcome))
    this.#child.on('error', (error) => this.#killChildAndFailPendingJobs(error))
    this.#child.on('exit', (code, signal) => {
      this.#killChildAndFailPendingJobs(
        new Error(`the image decoder process ended with ${signal ?? `exit code ${code}`}`),
      )
    })
  }

  /**
   * Whether the child process was ended by a shutdown signal such as SIGTERM. The child ignores
   * those signals once it has started, so this can happen only during its startup.
   */
  get wasStoppedWhileStarting(): boolean {
    return STOP_SIGNALS.includes(this.#child.signalCode ?? '')
  }

  async sendJobToChildAndAwaitResult(job: Job): Promise<Outcome> {
    const request: Request = { id: ++this.#lastId, ...job }
    const { jobMs, idleMs } = DECODER_TIMING
    const giveUp = () =>
      this.#killChildAndFailPendingJobs(new Error(`the image decoder took more than ${jobMs} ms`))
    // The child process is unref'd, so this timer is also what keeps the server's event loop alive
    // until the child answers.
    const jobTimer = setTimeout(giveUp, jobMs)
    try {
      return await new Promise((settle) => {
        this.#pending.set(request.id, settle)
        // Neither way of failing to send needs handling here. A child process that could not be
        // started is not connected, and the listener for its `error` event fails the job. If the
        // child has exited, `send` reports an error, which the empty callback ignores. The listener
        // for the `exit` event then fails the job with a clearer error.
        if (this.#child.connected) this.#child.send(request, () => {})
      })
    } finally {
      clearTimeout(jobTimer)
      this.#pending.delete(request.id)
      this.#child.unref()
      this.#child.channel?.unref()
      clearTimeout(this.#idleTimer)
      this.#idleTimer = setTimeout(() => this.#killChildIfIdle(), idleMs).unref()
    }
  }

  #killChildIfIdle(): void {
    if (this.#pending.size === 0) this.#killChildAndFailPendingJobs()
  }

  /** Kills the child process. Each unfinished job ends as failed, with the given error. */
  #killChildAndFailPendingJobs(error?: Error): void {
    if (this.isRunning) this.#child.kill('SIGKILL')
    this.isRunning = false
    for (const settle of this.#pending.values()) settle({ status: 'failed', error })
  }
}
