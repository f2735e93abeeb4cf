// What the checks of `doctor` have in common. A check resolves to a line that says what it found.
// It throws an OperatorError that says what is wrong and how to fix it, or else `CouldNotTry`.
import type { Config } from '../../config.js'
import { describeRootCause, OperatorError } from '../../lib/errors.js'
import { type Fetch, FetchError } from '../../lib/http/fetch.js'

/** Reports something that the operator should know, without failing the check. */
export type Warn = (text: string) => void

/** What a check needs in order to call other servers. */
export interface NetworkContext {
  config: Config
  fetch: Fetch
}

/** Ends a check that could neither pass nor fail, such as one that needs a running server. */
export class CouldNotTry extends Error {}

/** Returns the error that fails a check, from the cause of a failure and what to do about it. */
export function createFailure(cause: unknown, advice: string): OperatorError {
  return new OperatorError(`${describeRootCause(cause).replace(/\.$/, '')}. ${advice}`)
}

/** Resolves to the result of an HTTP call, or to its FetchError. Any other error is thrown. */
export async function settleFetch<T>(call: T | Promise<T>): Promise<T | FetchError> {
  try {
    return await call
  } catch (error) {
    if (error instanceof FetchError) return error
    throw error
  }
}
