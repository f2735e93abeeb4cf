import type { FetchError, FetchProblem } from './fetch.js'

export type LookupName = 'did' | 'jwks' | 'binding' | 'session' | 'status'

/** How old a cached answer may be for one use. */
export interface Ages {
  /** From this age, a use also starts a refresh in the background. */
  refreshAfterMs: number
  /** From this age, a use waits for the refresh. */
  maxAgeMs: number
  /** Until this age, an entry still serves if its source is unreachable. */
  maxAgeInOutageMs: number
}

/** Its ages are the defaults, and no use may allow more than its `maxAgeInOutageMs`. */
export interface LookupPolicy extends Ages {
  maxEntries: number
  /** The least time between two refreshes that callers force. */
  cooldownMs: number
  /** Whether an outage of this key's source is worth waiting out. A 429 always is. */
  isWorthRetrying?: (key: string) => boolean
}

export type Failure = Pick<FetchError, 'problem' | 'message' | 'code' | 'retryAt'>

export class LookupError extends Error {
  readonly lookup: LookupName
  readonly problem: FetchProblem
  readonly code: string | undefined
  /** Seconds. Set if the caller should try again, and not take this for a refusal. */
  readonly retryAfter: number | undefined

  constructor(lookup: LookupName, { problem, message, code }: Failure, retryAfter?: number) {
    super(message)
    this.lookup = lookup
    this.problem = problem
    this.code = code
    this.retryAfter = retryAfter
  }
}
