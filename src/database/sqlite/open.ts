// Opens a SQLite file, upgrades its format, and tells whether its disk can take more.
import { existsSync, mkdirSync, statfsSync } from 'node:fs'
import { dirname, resolve } from 'node:path'
import { DatabaseSync, type DatabaseSyncInstance } from '@photostructure/sqlite'
import { describeRootCause, storeUnavailable } from '../../lib/errors.js'
import {
  type Database,
  NoDatabase,
  type OpenOptions,
  type Queries,
  TRIAL_WRITE_BYTES,
  toStoreError,
} from '../database.js'
import { assertKnownFormat, HISTORY, migrate, OldServerMayRun, readFormat } from '../migrate.js'
import { createQueries, execWhenUnlocked, isLockedError } from './driver.js'
import { GroupCommit, SQLITE_TIMING } from './group-commit.js'

/** A negative size is in KiB. */
const SET_CACHE_SIZE = 'pragma cache_size = -32000'

/**
 * SQLite's messages for a full disk, an exhausted quota and a read-only file. The message is used
 * because the driver gives no result code for a statement that returns rows.
 */
const DISK_FAULT = /disk is full|disk I\/O error|readonly database/

export async function openSqlite(path: string, options: OpenOptions): Promise<Database> {
  if (options.mustExist && !existsSync(path)) throw new NoDatabase(`at ${resolve(path)}`)
  mkdirSync(dirname(path), { recursive: true })
  const sqlite = new DatabaseSync(path, { timeout: SQLITE_TIMING.openWaitMs })
  const db = createQueries(sqlite)
  try {
    await prepare(sqlite, db, path, options)
  } catch (error) {
    sqlite.close()
    throw error
  }

  let hasDiskFailed = false
  const writes = new GroupCommit(sqlite, (error) => {
    hasDiskFailed ||= DISK_FAULT.test(describeRootCause(error))
  })
  const absolutePath = resolve(path)
  return {
    dialect: 'sqlite',
    read: db,
    write: (job) => writes.run(() => job(db)),
    writeExclusive: (job) => writes.run(() => job(db)),
    writeOne: (query) => writes.run(() => db.executeQuery(query)),
    ping: () => assertKnownFormat(db),
    async checkWritable({ tryWrite = false } = {}) {
      if (isDiskFull(absolutePath)) throw storeUnavailable(new Error('the disk is full'))
      if (tryWrite || hasDiskFailed) await assertDiskHasRoom(sqlite, writes)
      hasDiskFailed = false
    },
    async close() {
      await writes.waitUntilIdle()
      sqlite.close()
    },
  }
}

/** Checks that the file can be used, configures the connection, and upgrades the format. */
async function prepare(
  sqlite: DatabaseSyncInstance,
  db: Queries,
  path: string,
  options: OpenOptions,
): Promise<void> {
  // The format is read first, because setting the journal mode would change another program's file.
  const format = await readFormat(db, 'sqlite')
  if (options.mustExist && !format.name) throw new NoDatabase(`in ${resolve(path)}`)
  // With this setting a commit survives a power cut, and not only a killed process.
  sqlite.exec('pragma synchronous = full')
  sqlite.exec(SET_CACHE_SIZE)
  sqlite.exec('pragma busy_timeout = 20')
  if (options.upgrade !== 'never') {
    await execWhenUnlocked(sqlite, 'pragma journal_mode = wal', SQLITE_TIMING.openWaitMs)
    const needsSoleAccess = format.mustUpgradeAlone && options.upgrade !== 'always'
    if (format.pending.length > 0) await upgradeFormat(sqlite, db, needsSoleAccess, options)
  }
  if (options.mustWrite) assertNotReadOnly(sqlite)
}

/** Runs the pending migrations in one transaction. If they fail, the caller must close the file. */
async function upgradeFormat(
  sqlite: DatabaseSyncInstance,
  db: Queries,
  needsSoleAccess: boolean,
  { onProgress }: OpenOptions,
): Promise<void> {
  const readSchema = () => sqlite.exec('select count(*) from sqlite_schema')
  if (needsSoleAccess) {
    // A connection that first reads the write-ahead log in exclusive mode can never leave that mode.
    readSchema()
    // In this mode, a write is refused while any other connection has the file open, even an idle one.
    sqlite.exec('pragma locking_mode = exclusive')
  }
  try {
    const waitMs = needsSoleAccess ? SQLITE_TIMING.writeWaitMs : SQLITE_TIMING.upgradeWaitMs
    await execWhenUnlocked(sqlite, 'begin immediate', waitMs)
  } catch (error) {
    if (needsSoleAccess && isLockedError(error)) {
      throw new OldServerMayRun('Another process has it open')
    }
    throw error
  }
  await migrate(db, 'sqlite', onProgress)
  sqlite.exec('commit')
  sqlite.exec('pragma locking_mode = normal')
  // SQLite gives up an exclusive lock only at the next read.
  readSchema()
}

/** SQLite silently opens a file read-only if it may not write to it, so this tries a write. */
function assertNotReadOnly(sqlite: DatabaseSyncInstance): void {
  try {
    sqlite.exec(`delete from ${HISTORY} where false`)
  } catch (error) {
    if (!isLockedError(error)) throw error
  }
}

/** Writes a large row to the disk, and then rolls the transaction back. */
async function assertDiskHasRoom(sqlite: DatabaseSyncInstance, writes: GroupCommit): Promise<void> {
  const rollBack = new Error('the trial write succeeded')
  try {
    await writes.run(async () => {
      try {
        // The row does not fit in so small a cache, so SQLite has to write it out before any commit.
        sqlite.exec('pragma cache_size = 10')
        sqlite.exec(`insert into server_settings
          values ('trial_write', hex(zeroblob(${TRIAL_WRITE_BYTES / 2})))`)
      } finally {
        sqlite.exec(SET_CACHE_SIZE)
      }
      throw rollBack
    })
  } catch (error) {
    if (error !== rollBack) throw toStoreError(error)
  }
}

/** Returns how many bytes this user can still write beside `path`, if the file system says. */
export function getFreeBytes(path: string): number | undefined {
  try {
    const { blocks, bfree, bavail, bsize } = statfsSync(dirname(path))
    // Some network file systems report a size of zero.
    if (blocks === 0) return undefined
    // Root may also use the blocks that are reserved.
    return bsize * (process.getuid?.() === 0 ? bfree : bavail)
  } catch (error) {
    if ((error as NodeJS.ErrnoException).syscall === 'statfs') return undefined
    throw error
  }
}

function isDiskFull(path: string): boolean {
  const freeBytes = getFreeBytes(path)
  return freeBytes !== undefined && freeBytes < TRIAL_WRITE_BYTES
}

/** Says what to do about a failure of SQLite, whose own errors do not name the file. */
export function findSqliteAdvice(error: unknown, path: string): string | undefined {
  const file = resolve(path)
  const message = describeRootCause(error)
  if (/malformed/.test(message)) return `Restore ${file} from a backup`
  if (/disk is full|ENOSPC/.test(message) || isDiskFull(file)) {
    return `Free some space on the disk that holds ${file}`
  }
  if (/disk I\/O/.test(message)) return `Check the disk that holds ${file}, and this user's quota`
  if (/\bmkdir\b|unable to open|readonly/.test(message)) {
    return `This user must be able to write to ${file} and to its folder`
  }
  return undefined
}
