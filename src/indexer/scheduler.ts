// The rule that keeps one account or host from delaying the others. All work has a cost, and is
// charged to the parties that caused it:
//
//   A party may hold at most a quarter of what the others have left free (`FairShare`), and the
//   next turn goes to the party that has asked for the least (`FairQueue`).
//
// Work that does not fit is never waited for in memory. It goes to the resync queue, or stays
// there.

const SHARE_OF_FREE = 1 / 4

/**
 * Whether a party that would then hold `wanted` is within its share of a resource. Because the
 * share shrinks with the free room, many greedy parties together still leave some for a newcomer.
 */
export function isWithinShare(wanted: number, free: number): boolean {
  return wanted <= free * SHARE_OF_FREE
}

/** Tracks how much of a bounded resource each party holds. */
export class FairShare {
  readonly #capacity: number
  readonly #minimumShare: number
  readonly #heldByParty = new Map<string, number>()
  #used = 0

  /** A party may always hold `minimumShare`, so callers must check `free` themselves. */
  constructor(capacity: number, minimumShare: number) {
    this.#capacity = capacity
    this.#minimumShare = minimumShare
  }

  get free(): number {
    return this.#capacity - this.#used
  }

  /** Whether the party would still be within its share after taking `cost` more. */
  canTake(party: string, cost = 1): boolean {
    const wanted = (this.#heldByParty.get(party) ?? 0) + cost
    return wanted <= this.#minimumShare || isWithinShare(wanted, this.free)
  }

  /** Lists the parties that may take nothing more at present. */
  listPartiesAtLimit(): string[] {
    return [...this.#heldByParty.keys()].filter((party) => !this.canTake(party))
  }

  /** Uses up `cost` of the resource. Returns the function that gives it back. */
  take(cost = 1): () => void {
    this.#used += cost
    return () => {
      this.#used -= cost
    }
  }

  /** Counts `cost` toward the party's share. Returns the function that cancels the charge. */
  charge(party: string, cost = 1): () => void {
    this.#addToParty(party, cost)
    return () => this.#addToParty(party, -cost)
  }

  #addToParty(party: string, cost: number): void {
    const total = (this.#heldByParty.get(party) ?? 0) + cost
    if (total > 0) this.#heldByParty.set(party, total)
    else this.#heldByParty.delete(party)
  }
}

/**
 * A weighted fair queue. Each party's jobs leave in order, and a party's small job overtakes
 * another party's backlog.
 */
export class FairQueue<Job> {
  /**
   * Sorted by `finish`, which is the total cost that its party will have had once the job is done.
   */
  readonly #entries: { job: Job; party: string; finish: number }[] = []
  readonly #lastFinishByParty = new Map<string, number>()
  /** The `finish` of the job that left last. A party with no jobs waiting starts from here. */
  #served = 0

  get size(): number {
    return this.#entries.length
  }

  push(party: string, cost: number, job: Job): void {
    const finish = (this.#lastFinishByParty.get(party) ?? this.#served) + cost
    this.#lastFinishByParty.set(party, finish)
    const index = this.#entries.findLastIndex((entry) => entry.finish <= finish) + 1
    this.#entries.splice(index, 0, { job, party, finish })
  }

  /** Removes and returns the job whose turn it is. */
  shift(): Job | undefined {
    const entry = this.#entries.shift()
    if (!entry) return undefined
    this.#served = entry.finish
    const wasLastOfParty = this.#lastFinishByParty.get(entry.party) === entry.finish
    if (wasLastOfParty) this.#lastFinishByParty.delete(entry.party)
    return entry.job
  }
}
