import { hash } from 'node:crypto'
import { setTimeout as sleep } from 'node:timers/promises'
import { rootCause } from '../errors.js'
import type { Context } from './context.js'
import { Lease } from './lease.js'
import { firehose } from './sources/firehose.js'
import { jetstream } from './sources/jetstream.js'
import type { Source } from './sources/source.js'
import { Term } from './term.js'

const POLL_MS = 1000
const START_WAIT_MS = 1000

/** Follows the stream whenever no other replica does. */
export class Follower {
  readonly #context: Omit<Context, 'signal'>
  readonly #source: Source
  readonly #lease: Lease
  readonly #closing = new AbortController()
  #term: Term | undefined
  #running: Promise<void> | undefined

  constructor(context: Omit<Context, 'signal'>) {
    const { firehoseUrl, jetstreamUrl = '' } = context.config.network
    this.#context = context
    this.#source = firehoseUrl ? firehose(firehoseUrl) : jetstream(jetstreamUrl)
    // Hashed, since an address may hold a secret.
    this.#lease = new Lease(context.database, hash('sha256', this.#source.url(), 'base64url'))
  }

  /** Waits a moment for the connection, so that a write made right after a first start is heard. */
  async start(): Promise<void> {
    await this.#tryToTakeOver()
    this.#running = this.#run()
    await Promise.race([this.#term?.started, sleep(START_WAIT_MS, undefined, { ref: false })])
  }

  async close(): Promise<void> {
    this.#closing.abort()
    this.#term?.end()
    await this.#running
  }

  async #run(): Promise<void> {
    const { signal } = this.#closing
    for (;;) {
      if (signal.aborted) this.#term?.end()
      await this.#term?.run()
      this.#term = undefined
      await sleep(POLL_MS, undefined, { signal }).catch(() => {})
      if (signal.aborted) return
      await this.#tryToTakeOver()
    }
  }

  async #tryToTakeOver(): Promise<void> {
    try {
      const taken = await this.#lease.take()
      this.#term = taken && new Term(this.#context, this.#source, this.#lease, taken.from)
    } catch (error) {
      this.#context.report.log.warn({ detail: rootCause(error) }, 'cannot take the stream lease')
    }
  }
}
