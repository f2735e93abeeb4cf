import { randomBytes } from 'node:crypto'
import { constants, existsSync } from 'node:fs'
import { copyFile, link, open, rm, stat, writeFile } from 'node:fs/promises'
import { dirname, resolve } from 'node:path'
import { backup as copyPages, DatabaseSync } from '@photostructure/sqlite'
import type { Config } from '../config.js'
import { isProgrammingError, NoDatabase } from '../database/database.js'
import { HISTORY } from '../database/migrate.js'
import { describeRootCause, OperatorError } from '../lib/errors.js'
import { createThrottledProgressPrinter, print } from './command.js'

/**
 * The suffixes of the helper files that SQLite keeps beside a database, such as `coves.db-wal`
 * beside `coves.db`. SQLite treats any file with such a name as part of that database.
 */
const SIDE_FILES = ['-wal', '-shm', '-journal']

/**
 * Copies the SQLite database to a new file, even while a server writes to the database. The copy is
 * written under a temporary name, and gets the requested name only once it is complete and checked.
 * A file with the requested name is therefore always a good backup.
 */
export async function backUpSqliteDatabase({ database }: Config, file: string): Promise<void> {
  if (database.dialect === 'postgres') {
    const quoted = /^[\w./-]+$/.test(file) ? file : `'${file.replaceAll("'", "'\\''")}'`
    print(`pg_dump --format=custom --file=${quoted} "$DATABASE_URL"`)
    throw new OperatorError(
      'backup copies only SQLite. For PostgreSQL, set DATABASE_URL in your shell and run that pg_dump line.',
    )
  }
  const [source, target] = [resolve(database.path), resolve(file)]
  if (!existsSync(source)) throw new NoDatabase(`at ${source}`)
  const taken = ['', ...SIDE_FILES].map((ending) => target + ending).find(existsSync)
  if (taken) throw new OperatorError(`${taken} exists, and is left as it is; give a new name`)
  if (SIDE_FILES.some((ending) => target === source + ending)) {
    throw new OperatorError(`${target} belongs to the database; give another name`)
  }

  const partial = `${target}.${randomBytes(4).toString('hex')}.partial`
  try {
    // Mode 0o600 stops other users of this machine from reading the copy, which holds encrypted
    // passwords and private communities.
    await writeFile(partial, '', { mode: 0o600, flag: 'wx' })
    await copySqliteSnapshot(source, partial)
    disableWalAndVerifyCopy(partial)
    await hardLinkOrCopyFile(partial, target)
    await syncToDisk(target, 'r+')
    if (process.platform !== 'win32') await syncToDisk(dirname(target), 'r')
  } catch (error) {
    if (error instanceof OperatorError || isProgrammingError(error)) throw error
    throw new OperatorError(`${source} was not copied to ${target}: ${describeRootCause(error)}`)
  } finally {
    // Remove the temporary copy, and any helper files that SQLite left beside it. Failures are
    // ignored, because most of these files do not exist.
    await Promise.allSettled(['', ...SIDE_FILES].map((ending) => rm(partial + ending)))
  }
  const megabytes = (await stat(target)).size / 1e6
  print(`Backed up ${source} to ${target} (${megabytes.toFixed(1)} MB).`)
}

async function copySqliteSnapshot(source: string, target: string): Promise<void> {
  const sqlite = new DatabaseSync(source, { timeout: 5000 })
  try {
    // Hold a read transaction for the whole copy. Without one, SQLite would restart the copy each
    // time a running server wrote to the database.
    sqlite.exec('begin')
    if (!sqlite.prepare('select 1 from sqlite_schema where name = ?').get(HISTORY)) {
      throw new NoDatabase(`in ${source}`)
    }
    const show = createThrottledProgressPrinter()
    await copyPages(sqlite, target, {
      rate: 2000,
      progress: ({ totalPages, remainingPages }) =>
        show(`copied ${totalPages - remainingPages} of ${totalPages} pages`),
    })
  } finally {
    sqlite.close()
  }
}

function disableWalAndVerifyCopy(path: string): void {
  print('Checking the copy.')
  const sqlite = new DatabaseSync(path)
  try {
    // Turn off the copy's write-ahead log, so that the backup is a single file that can be opened
    // from a read-only disk.
    sqlite.exec('pragma journal_mode = delete')
    const { quick_check: verdict } = sqlite.prepare('pragma quick_check(1)').get()
    if (verdict !== 'ok') throw new Error(`it is damaged (${verdict.replace(/\s+/g, ' ')})`)
  } finally {
    sqlite.close()
  }
}

/**
 * Creates `target` as a hard link to `source`, or as a copy if the file system has no hard links.
 * Unlike a rename, this fails if `target` already exists, so it never overwrites a file.
 */
async function hardLinkOrCopyFile(source: string, target: string): Promise<void> {
  try {
    await link(source, target)
  } catch (error) {
    // File systems that lack hard links report that with many different error codes. So fall back
    // to copying after any system error, except the one that says that `target` exists.
    const { code, syscall } = error as NodeJS.ErrnoException
    if (!syscall || code === 'EEXIST') throw error
    await copyFile(source, target, constants.COPYFILE_EXCL)
  }
}

async function syncToDisk(path: string, flags: string): Promise<void> {
  const handle = await open(path, flags)
  await handle.sync().finally(() => handle.close())
}
