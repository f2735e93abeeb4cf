import { unavailable } from '../errors.js'

const MAX_WAITING = 256

/** Runs the jobs that share a key one at a time. Between replicas, the database decides. */
export class Turns {
  readonly #lines = new Map<string, { last: Promise<unknown>; length: number }>()

  async take<T>(key: string, job: () => Promise<T>): Promise<T> {
    const line = this.#lines.get(key) ?? { last: Promise.resolve(), length: 0 }
    if (line.length >= MAX_WAITING) throw unavailable('overloaded')
    // An outage would fail each waiting job in turn, slowly, so they fail with the first.
    const turn = line.last.then(job, (error) =>
      error?.status >= 502 ? Promise.reject(error) : job(),
    )
    line.last = turn
    line.length++
    this.#lines.set(key, line)
    try {
      return await turn
    } finally {
      if (--line.length === 0) this.#lines.delete(key)
    }
  }
}
