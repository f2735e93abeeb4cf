import { unavailable } from './errors.js'

export interface QueueBounds {
  /** How many jobs of one key run at once. The default is 1, which keeps them in order. */
  perKey?: number
  /** How many jobs run at once in all. */
  total?: number
  maxWaitingPerKey?: number
  maxWaiting?: number
  maxWaitMs?: number
  /** The error for a job that may wait no longer. The default is a 503. */
  refusal?: () => Error
}

interface Group {
  running: number
  /** Each starts one job. A set keeps their order, and lets one leave at no cost. */
  waiting: Set<() => void>
}

/** Runs each key's jobs in order of arrival. A free slot goes to the key that holds the fewest. */
export class KeyedQueue {
  readonly #bounds: Required<QueueBounds>
  readonly #groups = new Map<string, Group>()
  /** The groups that wait only for a slot, the longest waiting first. */
  readonly #ready = new Set<Group>()
  #running = 0
  #waiting = 0

  constructor(bounds: QueueBounds = {}) {
    const none = Number.POSITIVE_INFINITY
    this.#bounds = {
      ...{ perKey: 1, total: none, maxWaitingPerKey: none, maxWaiting: none, maxWaitMs: none },
      refusal: () => unavailable('overloaded'),
      ...bounds,
    }
  }

  /** The jobs that run or wait: one key's, or all. */
  size(key?: string): number {
    if (key === undefined) return this.#running + this.#waiting
    const group = this.#groups.get(key)
    return group ? group.running + group.waiting.size : 0
  }

  async run<T>(key: string, job: () => T | Promise<T>): Promise<T> {
    const group = this.#groups.get(key) ?? { running: 0, waiting: new Set() }
    this.#groups.set(key, group)
    try {
      if (group.running < this.#bounds.perKey && this.#running < this.#bounds.total) {
        this.#occupy(group, +1)
      } else await this.#wait(group)
      try {
        return await job()
      } finally {
        this.#occupy(group, -1)
        this.#startNext()
      }
    } finally {
      if (this.size(key) === 0) this.#groups.delete(key)
    }
  }

  #wait(group: Group): Promise<void> {
    const { maxWaitingPerKey, maxWaiting, maxWaitMs, refusal } = this.#bounds
    if (group.waiting.size >= maxWaitingPerKey || this.#waiting >= maxWaiting) throw refusal()
    return new Promise((resolve, reject) => {
      const leave = () => {
        clearTimeout(timer)
        group.waiting.delete(start)
        this.#waiting--
      }
      const start = () => {
        leave()
        // To the back, so that keys take turns.
        this.#ready.delete(group)
        this.#occupy(group, +1)
        resolve()
      }
      const giveUp = () => {
        leave()
        this.#sort(group)
        reject(refusal())
      }
      const timer = Number.isFinite(maxWaitMs) ? setTimeout(giveUp, maxWaitMs).unref() : undefined
      group.waiting.add(start)
      this.#waiting++
      this.#sort(group)
    })
  }

  #occupy(group: Group, slots: 1 | -1): void {
    group.running += slots
    this.#running += slots
    this.#sort(group)
  }

  #sort(group: Group): void {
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
