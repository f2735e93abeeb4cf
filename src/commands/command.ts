// What every command shares: its set-up, and its dealings with the terminal.
import { resolve } from 'node:path'
import { createInterface } from 'node:readline'
import { buffer } from 'node:stream/consumers'
import { isDid } from '@atproto/did'
import { type Config, fetchOptions } from '../config.js'
import { throttled } from '../database/batch.js'
import type { Database, OpenOptions } from '../database/database.js'
import { openDatabase } from '../database/open.js'
import { OperatorError, rootCause, XrpcError } from '../lib/errors.js'
import type { Fetch } from '../lib/http/fetch.js'
import { GuardedFetcher } from '../lib/http/guarded-fetch.js'
import { decodeText } from '../text.js'

export interface Context {
  config: Config
  database: Database
  fetch: Fetch
}

/**
 * Runs a job with the server's database and guarded fetch, and closes both. It makes no new
 * database: run from the wrong folder, a command would then succeed and reach no server.
 */
export async function withContext<T>(
  config: Config,
  job: (context: Context) => Promise<T>,
  options?: OpenOptions,
): Promise<T> {
  const location = config.database
  const database = await openDatabase(location, { onProgress: note, ...options, mustExist: true })
  const fetcher = new GuardedFetcher(fetchOptions(config))
  try {
    return await job({ config, database, fetch: fetcher.fetch })
  } catch (error) {
    const isFault = error instanceof XrpcError && error.reason === 'store_unavailable'
    if (!isFault || location.dialect !== 'sqlite') throw error
    throw new OperatorError(`The database ${resolve(location.path)} failed: ${rootCause(error)}`)
  } finally {
    fetcher.close()
    await database.close()
  }
}

/** A `print` for long work. */
export const progress = (show = print) => throttled(show)

/** A token as people paste it: perhaps quoted, wrapped, or with its header's name and scheme. */
export async function readToken(argument: string | undefined): Promise<string> {
  const isPiped = argument === '-' || (argument === undefined && !process.stdin.isTTY)
  const text = isPiped ? await readInput() : (argument ?? '')
  const token = text
    .replace(/["']/g, '')
    .replace(/^\s*(authorization:\s*)?((bearer|dpop)\s+)?/i, '')
    .replace(/\s+/g, '')
  if (!token) throw new OperatorError('give a token, as an argument or on standard input')
  return token
}

export function readDid(text: string): string {
  const did = text.trim()
  if (!isDid(did)) throw new OperatorError('give a DID, such as did:plc:… or did:web:…')
  return did
}

async function readInput(): Promise<string> {
  try {
    return decodeText(await buffer(process.stdin))
  } catch {
    throw new OperatorError('standard input must be text')
  }
}

/** Throws unless the person at the terminal agrees. A script has no terminal, and is not asked. */
export async function confirm(question: string, { yes }: { yes?: boolean }): Promise<void> {
  if (yes || !process.stdin.isTTY) return
  // On standard error, so that it shows when the output is redirected.
  process.stderr.write(`${printable(question)} [y/N] `)
  const lines = createInterface({ input: process.stdin })
  const { value: answer = '' } = await lines[Symbol.asyncIterator]().next()
  lines.close()
  if (!/^\s*y(es)?\s*$/i.test(answer)) throw new OperatorError('Nothing was changed.')
}

export function print(line: string): void {
  console.log(printable(line))
}

/** On standard error, which a script that reads the output does not see. */
export function note(line: string): void {
  console.error(printable(line))
}

/** A line may hold a stranger's text, which must not reach the terminal as control codes. */
function printable(line: string): string {
  return line.replace(/[\p{Cc}\p{Cf}]/gu, '\ufffd')
}
