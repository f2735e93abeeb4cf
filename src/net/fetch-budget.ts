import { FetchError } from './fetch.js'

const MAX_WAIT_MS = 9000

/** One request's right to wait for the network, shared by all the lookups that it needs. */
export class FetchBudget {
  readonly #admit: (() => Promise<void>) | undefined
  #deadline: number | undefined
  #received: unknown[] | undefined

  /** `admit` runs before the first fetch, and throws to forbid it. */
  constructor(admit?: () => Promise<void>) {
    this.#admit = admit
  }

  get wasSpent(): boolean {
    return this.#deadline !== undefined
  }

  /** Runs a fetch that the request does not wait for, if the request may cause one. */
  spendLater(fetch: () => Promise<unknown> | undefined): void {
    // A failure is recorded for the next caller; this one has its answer.
    Promise.resolve(this.#admit?.())
      .then(fetch)
      .catch(() => {})
  }

  async spend<T>(fetch: () => Promise<T>): Promise<T> {
    if (this.#deadline === undefined) {
      await this.#admit?.()
      this.#deadline = Date.now() + MAX_WAIT_MS
    }
    const remaining = this.#deadline - Date.now()
    let timer: NodeJS.Timeout | undefined
    const timeout = new Promise<never>((_, reject) => {
      const giveUp = () => reject(new FetchError('unreachable', `lookups took ${MAX_WAIT_MS} ms`))
      timer = setTimeout(giveUp, remaining)
    })
    try {
      const result = await Promise.race([fetch(), timeout])
      this.#received ??= []
      this.#received.push(result)
      return result
    } finally {
      clearTimeout(timer)
    }
  }

  /** Whether this came off the network while the request waited, and so cannot be out of date. */
  received(result: unknown): boolean {
    return this.#received?.includes(result) ?? false
  }
}
