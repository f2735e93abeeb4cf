import { boundedMap, dropWhere } from './bounded-map.js'
import type { Failure } from './lookup-policy.js'

export const FAILURE_MEMORY_MS = 3000
const MAX_FAILURES = 5000
const MAX_DETAIL_LENGTH = 400

/** The lookups that have just failed. Apart from the answers, so that a flood evicts no good one. */
export class LookupFailures {
  readonly #failures = boundedMap<string, Failure & { at: number }>(MAX_FAILURES)

  recent(key: string): Failure | undefined {
    const failure = this.#failures.get(key)
    return failure && Date.now() - failure.at < FAILURE_MEMORY_MS ? failure : undefined
  }

  record(key: string, { problem, message, code, retryAt }: Failure): void {
    if (problem === 'busy') return
    const detail = message.slice(0, MAX_DETAIL_LENGTH)
    this.#failures.set(key, { problem, message: detail, code, retryAt, at: Date.now() })
  }

  forget(key: string): void {
    this.#failures.delete(key)
  }

  forgetWhere(isOutdated: (key: string) => boolean): void {
    dropWhere(this.#failures, (_failure, key) => isOutdated(key))
  }
}
