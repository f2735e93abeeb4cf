import { createUnavailableError } from './errors.js'

/**
 * The limits of a queue in which each job has a key. By default, jobs with the same key run one at
 * a time, and nothing else is limited.
 */
export interface QueueBounds {
  /** How many jobs with the same key may run at once. The default of 1 runs them in order. */
  perKey?: number
  /** How many jobs may run at once, across all keys. */
  total?: number
  /** How many jobs with the same key may wait to start. Any further job is refused. */
  maxWaitingPerKey?: number
  /** How many jobs may wait to start, across all keys. Any further job is refused. */
  maxWaiting?: number
  /** How long a job may wait before it is refused. */
  maxWaitMs?: number
  /** The function that creates the error for a refused job. The default error is an HTTP 503. */
  createRefusal?: () => Error
}

/** The running and waiting jobs that have the same key in the queue. */
interface Group {
  running: number
  /**
   * One function for each waiting job, oldest first, which starts that job. They are in a set so
   * that a job that times out can be removed cheaply.
   */
  waiting: Set<() => void>
}

/**
 * A job queue that limits how many jobs run at once, for each key and in total. Jobs with the same
 * key start in order of arrival. When a job ends, the next job is taken from the key that has the
 * fewest jobs running.
 */
export class KeyedQueue {
  readonly #bounds: Required<QueueBounds>
  readonly #groups = new Map<string, Group>()
  /**
   * The groups (a group is all jobs with one key) that have a waiting job and are below the limit
   * of running jobs per key. The group that has waited longest comes first.
   */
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

  /**
   * Runs the job as soon as the queue's concurrency limits allow, and returns its result. Rejects
   * without running the job if too many jobs are waiting already, or if the job waits too long.
   */
  async runJobWhenSlotIsFree<T>(key: string, job: () => T | Promise<T>): Promise<T> {
    const group = this.#groups.get(key) ?? { running: 0, waiting: new Set() }
    this.#groups.set(key, group)
    try {
      if (group.running < this.#bounds.perKey && this.#running < this.#bounds.total) {
        this.#adjustRunningCount(group, +1)
      } else await this.#waitForSlot(group)
      try {
        return await job()
      } finally {
        this.#adjustRunningCount(group, -1)
        this.#startNextWaitingJob()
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
        // A group is all the jobs with one key, and groups wait in line for a free slot in the
        // `#ready` set. This group is removed from the line here. The statement after that adds it
        // at the back if it can start another job, so the groups take turns.
        this.#ready.delete(group)
        this.#adjustRunningCount(group, +1)
        resolve()
      }
      const giveUp = () => {
        leaveQueue()
        this.#addOrRemoveGroupInReadySet(group)
        reject(refusal())
      }
      const timer = Number.isFinite(maxWaitMs) ? setTimeout(giveUp, maxWaitMs).unref() : undefined
      group.waiting.add(start)
      this.#waiting++
      this.#addOrRemoveGroupInReadySet(group)
    })
  }

  #adjustRunningCount(group: Group, change: 1 | -1): void {
    group.running += change
    this.#running += change
    this.#addOrRemoveGroupInReadySet(group)
  }

  #addOrRemoveGroupInReadySet(group: Group): void {
    if (group.waiting.size > 0 && group.running < this.#bounds.perKey) this.#ready.add(group)
    else this.#ready.delete(group)
  }

  #startNextWaitingJob(): void {
    let next: Group | undefined
    for (const group of this.#ready) {
      if (!next || group.running < next.running) next = group
      if (next.running === 0) break
    }
    const [start] = next?.waiting ?? []
    start?.()
  }
}
