import { databaseUrl } from '../config/parsers.js'
import { type CopyProgress, copyDatabase } from '../database/copy.js'
import type { Database, OpenOptions } from '../database/database.js'
import { openDatabase } from '../database/open.js'
import { isCovesDatabase } from '../database/sqlite/index.js'
import { OperatorError, rootCause, XrpcError } from '../errors.js'

export async function copy(from: string, to: string): Promise<void> {
  const path = from.replace(/^sqlite:(\/\/)?/, '')
  if (!/^postgres(ql)?:\/\//.test(to)) throw new OperatorError('<to> must be a postgres:// URL')
  // Opening anything else would add our tables to it, and then copy nothing with success.
  if (!isCovesDatabase(path)) {
    throw new OperatorError('<from> must be a SQLite database that coves-appview made')
  }

  const source = await open('<from>', `sqlite:${path}`, { mustExist: true })
  try {
    const target = await open('<to>', to, { patient: true })
    const rows = await copyDatabase(source, target, progress()).finally(() => target.close())
    console.log(`Copied ${rows} rows. Every table's count matches.`)
  } catch (error) {
    if (!(error instanceof XrpcError)) throw error
    throw new OperatorError(`the copy failed: ${rootCause(error)}`)
  } finally {
    await source.close()
  }
}

/** An error names the argument, since the setting plays no part here. */
function open(argument: string, url: string, options: OpenOptions): Promise<Database> {
  return openDatabase(databaseUrl(url), options).catch(({ message }: Error) => {
    throw new OperatorError(message.replace('DATABASE_URL', argument))
  })
}

/** A line a second, and one at the end of each table. */
function progress(): CopyProgress {
  let shownAt = Date.now()
  return (table, copied, total) => {
    if (copied < total && Date.now() - shownAt < 1000) return
    shownAt = Date.now()
    console.log(`${table}: ${copied} of ${total}`)
  }
}
