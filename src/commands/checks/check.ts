// Types and helpers for the checks that the `doctor` command runs. A check that passes resolves to
// a line that says what it found. A check that fails throws an `OperatorError` that says what is
// wrong and how to fix it. A check that cannot be carried out throws `CouldNotTry`.
import type { Config } from '../../config.js'
import { describeRootCause, OperatorError } from '../../lib/errors.js'
import { type Fetch, FetchError } from '../../lib/http/fetch.js'

/** A callback with which one of `doctor`'s checks prints a warning. The check can still pass. */
export type Warn = (text: string) => void

/**
 * The settings and the HTTP client that one of `doctor`'s checks needs to call other
 * servers.
 */
export interface NetworkContext {
  config: Config
  fetch: Fetch
}

/**
 * The error that one of `doctor`'s checks throws when it cannot be carried out, for example
 * because the server is not running. `doctor` prints it as a warning, and not as a failure.
 */
export class CouldNotTry extends Error {}

/**
 * Creates the error that one of `doctor`'s checks throws to fail. The message describes the
 * cause of the failure, and then gives the advice on how to fix it.
 */
export function createErrorWithAdvice(cause: unknown, advice: string): OperatorError {
  return new OperatorError(`${describeRootCause(cause).replace(/\.$/, '')}. ${advice}`)
}

/**
 * Awaits an HTTP call and returns its result. If the call fails with a `FetchError`, that error is
 * returned instead of thrown. Any other error is still thrown.
 */
export async function awaitResultOrFetchError<T>(call: T | Promise<T>): Promise<T | FetchError> {
  try {
    return await call
  } catch (error) {
    if (error instanceof FetchError) return error
    throw error
  }
}
