import { createUnavailableError } from './errors.js'

/** A `KeyedQueue`'s limits. Each is unlimited by default, except `perKey`. */
export interface QueueBounds {
  /** How many jobs of one key run at once. The default is 1, which keeps them in order. */
  perKey?: number
  /** How many jobs run at once in all. */
  total?: number
  /** How many jobs of one key may wait. A further job is refused. */
  maxWaitingPerKey?: number
  /** How many jobs may wait in all. A further job is refused. */
  maxWaiting?: number
  /** How long a job may wait before it is refused. */
  maxWaitMs?: number
  /** Creates the error for a job that is refused. The default is a 503. */
  createRefusal?: () => Error
}

/** The jobs of one key. */
interface Group {
  running: number
  /** The functions that start the waiting jobs, oldest first. A set makes it cheap to remove one. */
  waiting: Set<() => void>
}

/** Runs each key's jobs in order of arrival. A free slot goes to the key with the fewest running. */
export class KeyedQueue {
  readonly #bounds: Required<QueueBounds>
  readonly #groups = new Map<string, Group>()
  /** The groups whose next job can start as soon as a slot is free, the longest waiting first. */
  readonly #ready = new Set<Group>()
  #running = 0
  #waiting = 0

  constructor(bounds: QueueBounds = {}) {
    this.#bounds = {
      perKey: 1,
      total: Number.POSITIVE_INFINITY,
      maxWaitingPerKey: Number.POSITIVE_INFINITY,
      maxWaiting: Number.POSITIVE_INFINITY,
      maxWaitMs: Number.POSITIVE_INFINITY,
      createRefusal: () => createUnavailableError('overloaded'),
      ...bounds,
    }
  }

  /** Counts the running and waiting jobs of one key, or of all keys. */
  countJobs(key?: string): number {
    if (key === undefined) return this.#running + this.#waiting
    const group = this.#groups.get(key)
    return group ? group.running + group.waiting.size : 0
  }

  /** Runs `job` when its turn comes, and returns its result. Rejects if it may not wait so long. */
  async run<T>(key: string, job: () => T | Promise<T>): Promise<T> {
    const group = this.#groups.get(key) ?? { running: 0, waiting: new Set() }
    this.#groups.set(key, group)
    try {
      if (group.running < this.#bounds.perKey && this.#running < this.#bounds.total) {
        this.#countRunning(group, +1)
      } else await this.#waitForSlot(group)
      try {
        return await job()
      } finally {
        this.#countRunning(group, -1)
        this.#startNext()
      }
    } finally {
      if (this.countJobs(key) === 0) this.#groups.delete(key)
    }
  }

  #waitForSlot(group: Group): Promise<void> {
    const { maxWaitingPerKey, maxWaiting, maxWaitMs, createRefusal: refusal } = this.#bounds
    if (group.waiting.size >= maxWaitingPerKey || this.#waiting >= maxWaiting) throw refusal()
    return new Promise((resolve, reject) => {
      const leaveQueue = () => {
        clearTimeout(timer)
        group.waiting.delete(start)
        this.#waiting--
      }
      const start = () => {
        leaveQueue()
        // Removing the group lets it rejoin at the back of the ready set, so that keys take turns.
        this.#ready.delete(group)
        this.#countRunning(group, +1)
        resolve()
      }
      const giveUp = () => {
        leaveQueue()
        this.#updateReadiness(group)
        reject(refusal())
      }
      const timer = Number.isFinite(maxWaitMs) ? setTimeout(giveUp, maxWaitMs).unref() : undefined
      group.waiting.add(start)
      this.#waiting++
      this.#updateReadiness(group)
    })
  }

  #countRunning(group: Group, change: 1 | -1): void {
    group.running += change
    this.#running += change
    this.#updateReadiness(group)
  }

  #updateReadiness(group: Group): void {
    if (group.waiting.size > 0 && group.running < this.#bounds.perKey) this.#ready.add(group)
    else this.#ready.delete(group)
  }

  #startNext(): void {
    let next: Group | undefined
    for (const group of this.#ready) {
      if (!next || group.running < next.running) next = group
      if (next.running === 0) break
    }
    const [start] = next?.waiting ?? []
    start?.()
  }
}
