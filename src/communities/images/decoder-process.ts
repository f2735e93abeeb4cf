// Runs all image decoding in a child process. Decoding untrusted files safely needs sharp's cache off
// and most of its loaders blocked. Those settings apply to a whole process, and a program that embeds
// this server may use sharp too. A decoder that crashes on a file then also leaves the server running.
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
  /** The process ends after this long without work, which gives all of its memory back. */
  idleMs: 30_000,
  /** The process is killed if one job takes this long, though each of its steps has a shorter limit. */
  jobMs: 120_000,
}

/** Each queue decodes one image at a time, so that uploading and serving never wait for each other. */
export type DecoderQueue = 'uploads' | 'serving'

const queues = new KeyedQueue({ maxWaitingPerKey: 64, maxWaitMs: 30_000 })
let decoder: DecoderProcess | undefined

/** Does a job in the decoder process, which starts on demand. Throws `ImageError` for an unusable file. */
export async function runInDecoder(queue: DecoderQueue, job: Job): Promise<EncodedImage> {
  const outcome = await queues.run(queue, async () => {
    const first = getDecoder()
    const firstOutcome = await first.run(job)
    return first.wasStoppedWhileStarting ? getDecoder().run(job) : firstOutcome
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

function getDecoder(): DecoderProcess {
  if (!decoder?.isRunning) decoder = new DecoderProcess()
  return decoder
}

/** One child process, from its start until it exits. It keeps the server alive only while it has a job. */
class DecoderProcess {
  isRunning = true
  readonly #child: ChildProcess
  /** For each job under way, by its id, the function that settles it. */
  readonly #pending = new Map<number, (outcome: Outcome) => void>()
  #lastId = 0
  #idleTimer: NodeJS.Timeout | undefined

  constructor() {
    this.#child = fork(new URL('./decoder/main.js', import.meta.url), {
      // This also keeps the server's own flags, such as --inspect or --eval, away from the decoder.
      execArgv: ['--expose-gc'],
      // NODE_OPTIONS may preload an agent that can run only once, such as one that listens on a port.
      // Yarn's Plug'n'Play is the exception, because it finds packages through that variable.
      env: process.versions.pnp ? process.env : { ...process.env, NODE_OPTIONS: undefined },
      serialization: 'advanced',
      stdio: ['ignore', 'ignore', 'inherit', 'ipc'],
    })
    this.#child.on('message', ({ id, ...outcome }: Response) => this.#pending.get(id)?.(outcome))
    this.#child.on('error', (error) => this.#stop(error))
    this.#child.on('exit', (code, signal) => {
      this.#stop(new Error(`the image decoder process ended with ${signal ?? `exit code ${code}`}`))
    })
  }

  /** Whether a signal for the whole process group ended the process before it could ignore that. */
  get wasStoppedWhileStarting(): boolean {
    return STOP_SIGNALS.includes(this.#child.signalCode ?? '')
  }

  async run(job: Job): Promise<Outcome> {
    const request: Request = { id: ++this.#lastId, ...job }
    const { jobMs, idleMs } = DECODER_TIMING
    const giveUp = () => this.#stop(new Error(`the image decoder took more than ${jobMs} ms`))
    // This timer is also what keeps the server alive until the answer comes.
    const jobTimer = setTimeout(giveUp, jobMs)
    try {
      return await new Promise((settle) => {
        this.#pending.set(request.id, settle)
        // The channel is missing if the process could not be started, and an `error` event follows.
        // Sending fails if the process has ended. That error is ignored, as the `exit` event says why.
        if (this.#child.connected) this.#child.send(request, () => {})
      })
    } finally {
      clearTimeout(jobTimer)
      this.#pending.delete(request.id)
      this.#child.unref()
      this.#child.channel?.unref()
      clearTimeout(this.#idleTimer)
      this.#idleTimer = setTimeout(() => this.#stopIfIdle(), idleMs).unref()
    }
  }

  #stopIfIdle(): void {
    if (this.#pending.size === 0) this.#stop()
  }

  /** Kills the process, and fails each job that is still under way with `error`. */
  #stop(error?: Error): void {
    if (this.isRunning) this.#child.kill('SIGKILL')
    this.isRunning = false
    for (const settle of this.#pending.values()) settle({ status: 'failed', error })
  }
}
