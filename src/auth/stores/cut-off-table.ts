import { hash, randomBytes } from 'node:crypto'

const SLOT_COUNT = 2 ** 20
const SLOTS_PER_DID = 4
const MAX_SECONDS = 2 ** 32 - 1

/**
 * Holds a sign-out time for any number of DIDs in 4 MB. Like a Bloom filter, it hashes each DID to
 * several slots that other DIDs share. A slot keeps the latest time written to it, and a DID's time
 * is the earliest in its slots.
 *
 * So a DID never reads a time earlier than its own, and no revoked token passes again. A DID may
 * read a time that it never wrote, which makes its user get a new token. With 100,000 DIDs in the
 * table, that happens to one in a hundred of the users whose token predates those sign-outs.
 */
export class CutOffTable {
  readonly #seconds = new Uint32Array(SLOT_COUNT)
  /** The salt keeps an attacker from choosing DIDs that share a victim's slots. */
  readonly #salt = randomBytes(16).toString('hex')

  /** Records that the DID's tokens issued until `cutOff`, in epoch milliseconds, are revoked. */
  add(did: string, cutOff: number): void {
    const seconds = Math.min(Math.floor(cutOff / 1000), MAX_SECONDS)
    for (const slot of this.#getSlots(did)) {
      this.#seconds[slot] = Math.max(this.#seconds[slot] ?? 0, seconds)
    }
  }

  /** Returns the DID's cut-off in epoch milliseconds, or undefined if it has none. */
  get(did: string): number | undefined {
    const seconds = Math.min(...this.#getSlots(did).map((slot) => this.#seconds[slot] ?? 0))
    return seconds > 0 ? seconds * 1000 : undefined
  }

  #getSlots(did: string): number[] {
    const digest = hash('sha256', this.#salt + did, 'buffer')
    return Array.from({ length: SLOTS_PER_DID }, (_, i) => digest.readUInt32BE(4 * i) % SLOT_COUNT)
  }
}
