import { setTimeout as sleep } from 'node:timers/promises'

/** The waits between attempts. After the last, the account's repository is re-read instead. */
const RETRY_MS = [1000, 2000, 4000, 8000, 15_000, 30_000]
/** When the slow hold up the rest, a long lane is soon given up, and a short one only later. */
const STALL_MS = { longLane: 500, any: 10_000 }
const LONG_LANE = 10

interface Lane {
  last: Promise<unknown>
  length: number
  isAbandoned: boolean
  /** Stops the wait for its current job. */
  interrupt?: () => void
}

/** Runs each account's jobs in order, and apart from every other account's. */
export class Lanes {
  readonly #lanes = new Map<string, Lane>()
  readonly #signal: AbortSignal

  constructor(signal: AbortSignal) {
    this.#signal = signal
  }

  /** Resolves when the account's jobs so far have ended. */
  idle(did: string): Promise<unknown> | undefined {
    return this.#lanes.get(did)?.last
  }

  /** Tries again if the job throws. Undefined if this job, or one before it, was given up. */
  run<T>(did: string, job: () => Promise<T>): Promise<T | undefined> {
    const lane = this.#lanes.get(did) ?? {
      last: Promise.resolve(),
      length: 0,
      isAbandoned: false,
    }
    this.#lanes.set(did, lane)
    lane.length++
    const result = lane.last.then(async () => {
      const value = await new Promise<T | undefined>((resolve) => {
        lane.interrupt = () => resolve(undefined)
        this.#persist(lane, job).then(resolve, lane.interrupt)
      })
      if (--lane.length === 0) this.#lanes.delete(did)
      return value
    })
    lane.last = result
    return result
  }

  /** Gives up on the accounts that fill the queue, which has had no room for this long. */
  shed(stalledMs: number): void {
    for (const lane of this.#lanes.values()) {
      if (stalledMs < (lane.length >= LONG_LANE ? STALL_MS.longLane : STALL_MS.any)) continue
      lane.isAbandoned = true
      lane.interrupt?.()
    }
  }

  async #persist<T>(lane: Lane, job: () => Promise<T>): Promise<T | undefined> {
    for (let attempt = 0; !lane.isAbandoned && !this.#signal.aborted; attempt++) {
      try {
        return await job()
      } catch {
        if (attempt === RETRY_MS.length) lane.isAbandoned = true
        else await sleep(RETRY_MS[attempt], undefined, { signal: this.#signal })
      }
    }
    return undefined
  }
}
