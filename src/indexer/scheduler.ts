// Keeps one account or host from delaying the others. Each piece of work has a cost, which is
// charged to the party (the account or host) that caused it. There are two rules:
//
// - A party may hold at most a quarter of the capacity that is still free (`FairShare`).
// - The next job to run is that of the party which has asked for the least work (`FairQueue`).
//
// Work that exceeds a party's limit never waits in memory. Instead, the account waits in a database
// table to be read again from its PDS.

const SHARE_OF_FREE = 1 / 4

/**
 * Whether one account or host may hold the wanted number of units of a limited resource. The limit
 * is a fraction of the units that are still free, so it shrinks as the resource fills up. Even many
 * heavy users together therefore leave some room for a new one.
 */
export function fitsAllowedFractionOfFreeCapacity(wanted: number, free: number): boolean {
  return wanted <= free * SHARE_OF_FREE
}

/**
 * Tracks how much of a limited resource each party (an account or a host) holds, so that no party
 * can take all of it.
 */
export class FairShare {
  readonly #capacity: number
  readonly #minimumShare: number
  readonly #heldByParty = new Map<string, number>()
  #used = 0

  /**
   * `capacity` is the total amount of a limited resource. `minimumShare` is the amount that one
   * account or host is always allowed to hold, even when the total is used up. A caller that must
   * never exceed the total therefore also has to check that some of it is still free.
   */
  constructor(capacity: number, minimumShare: number) {
    this.#capacity = capacity
    this.#minimumShare = minimumShare
  }

  get free(): number {
    return this.#capacity - this.#used
  }

  /**
   * Whether `party` (an account or a host) may take `cost` more units of the resource. It may
   * always hold a fixed minimum, and beyond that only a fraction of what is still free.
   */
  isPartyWithinFairShare(party: string, cost = 1): boolean {
    const wanted = (this.#heldByParty.get(party) ?? 0) + cost
    return wanted <= this.#minimumShare || fitsAllowedFractionOfFreeCapacity(wanted, this.free)
  }

  /** Lists the accounts or hosts that already hold as much of the resource as they may. */
  listPartiesAtFairShareLimit(): string[] {
    return [...this.#heldByParty.keys()].filter((party) => !this.isPartyWithinFairShare(party))
  }

  /** Marks `cost` units of the resource as in use. Returns a function that frees them again. */
  reserveCapacity(cost = 1): () => void {
    this.#used += cost
    return () => {
      this.#used -= cost
    }
  }

  /**
   * Adds `cost` to the amount that `party` (an account or a host) is counted as holding. Returns a
   * function that subtracts it again.
   */
  chargeCostToParty(party: string, cost = 1): () => void {
    this.#adjustAmountHeldByParty(party, cost)
    return () => this.#adjustAmountHeldByParty(party, -cost)
  }

  #adjustAmountHeldByParty(party: string, cost: number): void {
    const total = (this.#heldByParty.get(party) ?? 0) + cost
    if (total > 0) this.#heldByParty.set(party, total)
    else this.#heldByParty.delete(party)
  }
}

/**
 * A weighted fair queue. Each job belongs to a party, such as an account. One party's jobs leave in
 * the order in which they were added, but a party with little work overtakes a party with much.
 */
export class FairQueue<Job> {
  /**
   * The waiting jobs, lowest `finish` first. `finish` is the job's virtual finish time, as in
   * weighted fair queuing: the job's cost plus the `finish` of the same party's previous job.
   */
  readonly #entries: { job: Job; party: string; finish: number }[] = []
  readonly #lastFinishByParty = new Map<string, number>()
  /**
   * The queue's virtual clock: the virtual finish time of the last job that left the queue. When an
   * account with no waiting jobs adds one, that job's finish time is this value plus its cost.
   */
  #served = 0

  get size(): number {
    return this.#entries.length
  }

  enqueueJobInFairOrder(party: string, cost: number, job: Job): void {
    const finish = (this.#lastFinishByParty.get(party) ?? this.#served) + cost
    this.#lastFinishByParty.set(party, finish)
    const index = this.#entries.findLastIndex((entry) => entry.finish <= finish) + 1
    this.#entries.splice(index, 0, { job, party, finish })
  }

  /** Removes and returns the next job to run, or undefined if the queue is empty. */
  dequeueNextJob(): Job | undefined {
    const entry = this.#entries.shift()
    if (!entry) return undefined
    this.#served = entry.finish
    const wasLastOfParty = this.#lastFinishByParty.get(entry.party) === entry.finish
    if (wasLastOfParty) this.#lastFinishByParty.delete(entry.party)
    return entry.job
  }
}
