import { unavailable } from '../errors.js'

export interface SlotBounds {
  /** How many jobs run at once, in all and for each key. */
  inAll: number
  each: number
  /** How many wait. One key may have a quarter of them. */
  waitingInAll: number
  waitMs: number
}

interface Waiter {
  key: string
  start(): void
}

/** Bounds the jobs that run at once. A free slot goes to the waiting key that holds the fewest. */
export class Slots {
  readonly #bounds: SlotBounds
  readonly #refusal: (isKeysOwnDoing: boolean) => Error
  /** The key of each running job. */
  readonly #running: string[] = []
  /** In order of arrival, except that a key goes to the back each time that it is served. */
  #waiting: Waiter[] = []

  constructor(
    bounds: SlotBounds,
    refusal = (_isKeysOwnDoing: boolean) => unavailable('overloaded'),
  ) {
    this.#bounds = bounds
    this.#refusal = refusal
  }

  /** Whether a job waits only because all the slots are taken. */
  get isContended(): boolean {
    return this.#next() !== undefined
  }

  async run<T>(key: string, job: () => Promise<T>): Promise<T> {
    await this.#turn(key)
    try {
      return await job()
    } finally {
      this.#running.splice(this.#running.indexOf(key), 1)
      this.#startNext()
    }
  }

  #turn(key: string): Promise<void> {
    const { waitingInAll, waitMs } = this.#bounds
    const hasItsShare = this.#waitersOf(key).length >= waitingInAll / 4
    if (hasItsShare || this.#waiting.length >= waitingInAll) throw this.#refusal(hasItsShare)

    return new Promise((resolve, reject) => {
      const timer = setTimeout(() => {
        this.#waiting = this.#waiting.filter((other) => other !== waiter)
        reject(this.#refusal(this.#heldBy(key) >= this.#bounds.each))
      }, waitMs).unref()
      const waiter = { key, start: () => resolve(clearTimeout(timer)) }
      this.#waiting.push(waiter)
      this.#startNext()
    })
  }

  #startNext(): void {
    const next = this.#running.length < this.#bounds.inAll && this.#next()
    if (!next) return
    const others = this.#waiting.filter(({ key }) => key !== next.key)
    this.#waiting = [...others, ...this.#waitersOf(next.key).slice(1)]
    this.#running.push(next.key)
    next.start()
  }

  #next(): Waiter | undefined {
    for (let held = 0; held < this.#bounds.each; held++) {
      const waiter = this.#waiting.find(({ key }) => this.#heldBy(key) === held)
      if (waiter) return waiter
    }
    return undefined
  }

  #heldBy(key: string): number {
    return this.#running.filter((other) => other === key).length
  }

  #waitersOf(key: string): Waiter[] {
    return this.#waiting.filter((waiter) => waiter.key === key)
  }
}
