import { RateLimitExceeded } from '../errors.js'
import { FetchError } from '../net/fetch.js'
import { WindowCounter } from '../net/window-counter.js'

/**
 * Each limit for a minute, as a share of the failure limit. At its default they come to 10, 30, 60,
 * 120 and 60, and the reference PDS allows us 600 calls.
 */
const SHARES = {
  didFromAddress: 1 / 30,
  did: 1 / 10,
  pdsFromAddress: 1 / 5,
  newTokens: 2 / 5,
  knownTokens: 1 / 5,
}
const LOWEST_LIMIT = 3
const MAX_WAIT_MS = 9000

/**
 * Only a PDS can tell a forged session token from a real one, and it limits all our calls together.
 * This keeps forgeries from using that allowance up.
 */
export class SessionAllowance {
  readonly #counts = new WindowCounter(60)
  readonly #asking = new Map<string, Promise<unknown>>()
  readonly #failureLimit: number

  constructor(failureLimit: number) {
    this.#failureLimit = failureLimit || Number.POSITIVE_INFINITY
  }

  /** Asks about a token that was never confirmed. `isForged` judges an error. */
  async spend<T>(
    { did, pds, address }: { did: string; pds: string; address: string },
    ask: () => Promise<T>,
    isForged: (error: unknown) => boolean,
  ): Promise<T> {
    // One at a time for each DID, or a burst would be sent before its first rejection was counted.
    const deadline = Date.now() + MAX_WAIT_MS
    while (this.#asking.has(did)) {
      await this.#asking.get(did)
      if (Date.now() > deadline) throw new FetchError('busy', 'too many tokens of one DID wait')
    }
    const rejections = [
      [`${address} ${did}`, SHARES.didFromAddress],
      [did, SHARES.did],
      [`${address} ${pds}`, SHARES.pdsFromAddress],
    ] as const
    // A user can also mint real tokens without end.
    const newTokens = [`new ${did}`, SHARES.newTokens] as const
    for (const [key, share] of [...rejections, newTokens]) this.#check(key, share)
    this.#counts.add(newTokens[0])
    const answer = ask()
    const counted = answer.catch((error) => {
      if (isForged(error)) for (const [key] of rejections) this.#counts.add(key)
    })
    this.#asking.set(
      did,
      counted.then(() => void this.#asking.delete(did)),
    )
    return answer
  }

  /** Asks about a token that was confirmed before. Forgeries do not count against these. */
  async spendAgain<T>(did: string, ask: () => Promise<T>): Promise<T> {
    this.#check(`again ${did}`, SHARES.knownTokens)
    this.#counts.add(`again ${did}`)
    return ask()
  }

  #check(key: string, share: number): void {
    const limit = Math.max(LOWEST_LIMIT, Math.round(share * this.#failureLimit))
    const window = this.#counts.get(key)
    if (window && window.used >= limit) {
      throw new RateLimitExceeded({ name: 'sessions', limit, seconds: 60 }, window.resetAt)
    }
  }
}
