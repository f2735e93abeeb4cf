import { hash, randomBytes } from 'node:crypto'

const SLOT_COUNT = 2 ** 20
const SLOTS_PER_DID = 4
const MAX_SECONDS = 2 ** 32 - 1

/**
 * Holds a cut-off time for any number of DIDs in 4 MB. A DID's tokens that were issued until its
 * cut-off are revoked. Like a Bloom filter, the table hashes each DID to several slots, which other
 * DIDs share. A slot keeps the latest time written to it, and a DID's cut-off is the earliest time
 * in its slots.
 *
 * So the table never gives a DID an earlier cut-off than the one stored for it, and a revoked token
 * stays revoked. The table may give a DID a cut-off that was stored only for other DIDs, and the
 * user must then get a new token. With 100,000 DIDs in the table, that happens to one in a hundred
 * of the users whose token is older than those cut-offs.
 */
export class CutOffTable {
  readonly #seconds = new Uint32Array(SLOT_COUNT)
  /**
   * A random salt for hashing DIDs to table slots. It keeps an attacker from choosing DIDs that
   * hash to the same slots as a victim's DID.
   */
  readonly #salt = randomBytes(16).toString('hex')

  /** Revokes every token that was issued to the DID up to the given time, in epoch milliseconds. */
  raiseRevocationCutOffForDid(did: string, cutOff: number): void {
    const seconds = Math.min(Math.floor(cutOff / 1000), MAX_SECONDS)
    for (const slot of this.#hashDidToSlotIndexes(did)) {
      this.#seconds[slot] = Math.max(this.#seconds[slot] ?? 0, seconds)
    }
  }

  /**
   * Returns the time, in epoch milliseconds, up to which the DID's tokens count as revoked, or
   * undefined if there is no such time.
   */
  estimateRevocationCutOffForDid(did: string): number | undefined {
    const seconds = Math.min(
      ...this.#hashDidToSlotIndexes(did).map((slot) => this.#seconds[slot] ?? 0),
    )
    return seconds > 0 ? seconds * 1000 : undefined
  }

  #hashDidToSlotIndexes(did: string): number[] {
    const digest = hash('sha256', this.#salt + did, 'buffer')
    return Array.from({ length: SLOTS_PER_DID }, (_, i) => digest.readUInt32BE(4 * i) % SLOT_COUNT)
  }
}
