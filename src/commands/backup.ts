import { randomBytes } from 'node:crypto'
import { constants, existsSync } from 'node:fs'
import { copyFile, link, open, rm, stat, writeFile } from 'node:fs/promises'
import { dirname, resolve } from 'node:path'
import { backup as copyPages, DatabaseSync } from '@photostructure/sqlite'
import type { Config } from '../config.js'
import { isProgrammingError, NoDatabase } from '../database/database.js'
import { HISTORY } from '../database/migrate.js'
import { describeRootCause, OperatorError } from '../lib/errors.js'
import { createProgressPrinter, print } from './command.js'

/** SQLite treats a file whose name is the database's, plus one of these, as part of the database. */
const SIDE_FILES = ['-wal', '-shm', '-journal']

/**
 * Copies the SQLite database to a new file, even while a server writes to it. The copy gets its name
 * only once it is complete and checked, so a file with that name is always a good backup.
 */
export async function backUpDatabase({ database }: Config, file: string): Promise<void> {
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
    // Only the owner may read the copy, because it holds encrypted passwords and private communities.
    await writeFile(partial, '', { mode: 0o600, flag: 'wx' })
    await copySnapshot(source, partial)
    verifyCopy(partial)
    await linkOrCopy(partial, target)
    await syncToDisk(target, 'r+')
    if (process.platform !== 'win32') await syncToDisk(dirname(target), 'r')
  } catch (error) {
    if (error instanceof OperatorError || isProgrammingError(error)) throw error
    throw new OperatorError(`${source} was not copied to ${target}: ${describeRootCause(error)}`)
  } finally {
    // Failures are ignored here, because most of these files do not exist.
    await Promise.allSettled(['', ...SIDE_FILES].map((ending) => rm(partial + ending)))
  }
  const megabytes = (await stat(target)).size / 1e6
  print(`Backed up ${source} to ${target} (${megabytes.toFixed(1)} MB).`)
}

async function copySnapshot(source: string, target: string): Promise<void> {
  const sqlite = new DatabaseSync(source, { timeout: 5000 })
  try {
    // Outside a read transaction, the copy would start again at each write of the server.
    sqlite.exec('begin')
    if (!sqlite.prepare('select 1 from sqlite_schema where name = ?').get(HISTORY)) {
      throw new NoDatabase(`in ${source}`)
    }
    const show = createProgressPrinter()
    await copyPages(sqlite, target, {
      rate: 2000,
      progress: ({ totalPages, remainingPages }) =>
        show(`copied ${totalPages - remainingPages} of ${totalPages} pages`),
    })
  } finally {
    sqlite.close()
  }
}

function verifyCopy(path: string): void {
  print('Checking the copy.')
  const sqlite = new DatabaseSync(path)
  try {
    // Without a write-ahead log the backup is one file, and can be read from a read-only disk.
    sqlite.exec('pragma journal_mode = delete')
    const { quick_check: verdict } = sqlite.prepare('pragma quick_check(1)').get()
    if (verdict !== 'ok') throw new Error(`it is damaged (${verdict.replace(/\s+/g, ' ')})`)
  } finally {
    sqlite.close()
  }
}

/** Gives a file a second name. Unlike a rename, this fails if a file with that name exists. */
async function linkOrCopy(source: string, target: string): Promise<void> {
  try {
    await link(source, target)
  } catch (error) {
    // A file system without hard links says so with one of many codes.
    const { code, syscall } = error as NodeJS.ErrnoException
    if (!syscall || code === 'EEXIST') throw error
    await copyFile(source, target, constants.COPYFILE_EXCL)
  }
}

async function syncToDisk(path: string, flags: string): Promise<void> {
  const handle = await open(path, flags)
  await handle.sync().finally(() => handle.close())
}
