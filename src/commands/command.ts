// Helpers that the CLI commands share, for opening the server's database and for terminal input and
// output.
import { resolve } from 'node:path'
import { createInterface } from 'node:readline'
import { buffer } from 'node:stream/consumers'
import { isDid } from '@atproto/did'
import {
  cleanPastedToken,
  printSanitizedLine,
  replaceControlCharacters,
} from '../auth/check/terminal.js'
import { CommunityStore } from '../communities/store.js'
import { type Config, fetchOptions } from '../config.js'
import { throttleProgress } from '../database/batch.js'
import type { Database, OpenOptions } from '../database/database.js'
import { openDatabase } from '../database/open.js'
import { describeRootCause, OperatorError, XrpcError } from '../lib/errors.js'
import type { Fetch } from '../lib/http/fetch.js'
import { GuardedFetcher } from '../lib/http/guarded-fetch.js'
import { decodeText } from '../text.js'

export { printSanitizedLine as print }

/** The settings, database access and HTTP client that a CLI command works with. */
export interface Context {
  config: Config
  database: Database
  store: CommunityStore
  fetch: Fetch
}

/**
 * Bundles the settings, database access and HTTP client that a CLI command needs. The caller
 * remains responsible for closing the database and the HTTP client behind `fetch`.
 */
export function createCommandContext(config: Config, database: Database, fetch: Fetch): Context {
  return { config, database, fetch, store: new CommunityStore(database, config.instanceDomain) }
}

/**
 * Opens the server's database and an HTTP client, passes them to the `job` callback, and closes
 * both afterwards. A missing database is an error. If this function created an empty database
 * instead, a command that was run in the wrong folder would seem to succeed.
 */
export async function withCommandContext<T>(
  config: Config,
  job: (context: Context) => Promise<T>,
  options?: OpenOptions,
): Promise<T> {
  const location = config.database
  const database = await openDatabase(location, {
    onProgress: printToStderr,
    ...options,
    mustExist: true,
  })
  const fetcher = new GuardedFetcher(fetchOptions(config))
  try {
    return await job(createCommandContext(config, database, fetcher.fetch))
  } catch (error) {
    const isStoreError = error instanceof XrpcError && error.reason === 'store_unavailable'
    if (!isStoreError || location.dialect !== 'sqlite') throw error
    // Add the database's path to the error, because SQLite's own messages do not name the file.
    throw new OperatorError(
      `The database ${resolve(location.path)} failed: ${describeRootCause(error)}`,
    )
  } finally {
    fetcher.close()
    await database.close()
  }
}

/** Returns a function that prints a long job's progress, at most one line every two seconds. */
export function createThrottledProgressPrinter(show = printSanitizedLine): (line: string) => void {
  return throttleProgress(show)
}

/**
 * Returns the token that the user gave as a command-line argument. If the argument is `-`, or if it
 * is absent and input is piped, the token is read from standard input instead.
 */
export async function readTokenFromArgumentOrStdin(argument: string | undefined): Promise<string> {
  const isPiped = argument === '-' || (argument === undefined && !process.stdin.isTTY)
  const token = cleanPastedToken(isPiped ? await readStandardInput() : (argument ?? ''))
  if (!token) throw new OperatorError('give a token, as an argument or on standard input')
  return token
}

/** Returns a command's argument as a DID, or throws if it is not one. */
export function parseDidArgument(text: string): string {
  const did = text.trim()
  if (!isDid(did)) throw new OperatorError('give a DID, such as did:plc:… or did:web:…')
  return did
}

async function readStandardInput(): Promise<string> {
  try {
    return decodeText(await buffer(process.stdin))
  } catch (error) {
    const { code, syscall } = error as NodeJS.ErrnoException
    if (!syscall && code !== 'ERR_ENCODING_INVALID_ENCODED_DATA') throw error
    throw new OperatorError('standard input must be text')
  }
}

/**
 * Asks a yes-or-no question at the terminal, and throws unless the user answers yes. The question
 * is skipped if `--yes` was given, or if standard input is not a terminal, as in a script.
 */
export async function requireConfirmationIfInteractive(
  question: string,
  { yes }: { yes?: boolean },
): Promise<void> {
  if (yes || !process.stdin.isTTY) return
  // The question goes to standard error, so that it shows even when the output is redirected.
  process.stderr.write(`${replaceControlCharacters(question)} [y/N] `)
  const lines = createInterface({ input: process.stdin })
  const { value: answer = '' } = await lines[Symbol.asyncIterator]().next()
  lines.close()
  if (!/^\s*y(es)?\s*$/i.test(answer)) throw new OperatorError('Nothing was changed.')
}

/** Prints a line on standard error, so that it stays out of the output that a script may parse. */
export function printToStderr(line: string): void {
  console.error(replaceControlCharacters(line))
}
