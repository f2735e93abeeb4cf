import { existsSync } from 'node:fs'
import { databaseUrl } from '../config/parsers.js'
import { OperatorError } from '../errors.js'
import { type CopyProgress, copyDatabase } from '../storage/copy.js'
import { openDatabase } from '../storage/database.js'

export async function copy(from: string, to: string): Promise<void> {
  const path = from.replace(/^sqlite:(\/\/)?/, '')
  if (!/^postgres(ql)?:\/\//.test(to)) throw new OperatorError('<to> must be a postgres:// URL')
  if (!existsSync(path)) throw new OperatorError('<from> must be a SQLite database that exists')

  const source = await openDatabase({ dialect: 'sqlite', path })
  try {
    const target = await openDatabase(databaseUrl(to), { patient: true })
    const rows = await copyDatabase(source, target, progress()).finally(() => target.close())
    console.log(`Copied ${rows} rows. Every table's count matches.`)
  } finally {
    await source.close()
  }
}

/** A line a second, and one at the end of each table. */
function progress(): CopyProgress {
  let shownAt = Date.now()
  let finished: string | undefined
  return (table, copied, total) => {
    if (table === finished || (copied < total && Date.now() - shownAt < 1000)) return
    if (copied >= total) finished = table
    shownAt = Date.now()
    console.log(`${table}: ${copied} of ${total}`)
  }
}
