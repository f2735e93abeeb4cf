// Opens and migrates a SQLite database, and checks whether its disk has free space.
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
  wrapIn503UnlessProgrammingError,
} from '../database.js'
import {
  applyPendingMigrations,
  assertNoUnknownMigrations,
  HISTORY,
  OldServerMayRun,
  readMigrationStatus,
} from '../migrate.js'
import { createSqliteQueryBuilder, execWhenUnlocked, isSqliteBusyError } from './driver.js'
import { GroupCommit, SQLITE_TIMING } from './group-commit.js'

/**
 * The statement that sets SQLite's page cache to about 32 MB. SQLite reads a negative size as a
 * number of KiB, and a positive one as a number of pages.
 */
const SET_CACHE_SIZE = 'pragma cache_size = -32000'

/**
 * A pattern for SQLite's error messages about a full disk, an exhausted quota and a read-only file.
 * These errors are recognized by message, because the driver gives no error code when the failed
 * statement is one that returns rows.
 */
const DISK_FAULT = /disk is full|disk I\/O error|readonly database/

export async function openSqlite(path: string, options: OpenOptions): Promise<Database> {
  if (options.mustExist && !existsSync(path)) throw new NoDatabase(`at ${resolve(path)}`)
  mkdirSync(dirname(path), { recursive: true })
  const sqlite = new DatabaseSync(path, { timeout: SQLITE_TIMING.openWaitMs })
  const db = createSqliteQueryBuilder(sqlite)
  try {
    await configureAndMigrateDatabase(sqlite, db, path, options)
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
    write: (job) => writes.enqueueWrite(() => job(db)),
    writeExclusive: (job) => writes.enqueueWrite(() => job(db)),
    writeOne: (query) => writes.enqueueWrite(() => db.executeQuery(query)),
    ping: () => assertNoUnknownMigrations(db),
    async checkWritable({ tryWrite = false } = {}) {
      if (isDiskFull(absolutePath)) throw storeUnavailable(new Error('the disk is full'))
      if (tryWrite || hasDiskFailed) await assertTrialWriteSucceeds(sqlite, writes)
      hasDiskFailed = false
    },
    async close() {
      await writes.waitUntilIdle()
      sqlite.close()
    },
  }
}

/** Checks that the file can be used, configures the connection, and applies pending migrations. */
async function configureAndMigrateDatabase(
  sqlite: DatabaseSyncInstance,
  db: Queries,
  path: string,
  options: OpenOptions,
): Promise<void> {
  // `readMigrationStatus` throws if the file belongs to another application. It must be called
  // first, because setting the journal mode below would modify that application's file.
  const format = await readMigrationStatus(db, 'sqlite')
  if (options.mustExist && !format.name) throw new NoDatabase(`in ${resolve(path)}`)
  // With `synchronous = full`, a commit survives even a power cut. A lower level would protect it
  // only if the process were killed.
  sqlite.exec('pragma synchronous = full')
  sqlite.exec(SET_CACHE_SIZE)
  sqlite.exec('pragma busy_timeout = 20')
  if (options.upgrade !== 'never') {
    await execWhenUnlocked(sqlite, 'pragma journal_mode = wal', SQLITE_TIMING.openWaitMs)
    const needsSoleAccess = format.mustUpgradeAlone && options.upgrade !== 'always'
    if (format.pending.length > 0)
      await lockAndMigrateDatabase(sqlite, db, needsSoleAccess, options)
  }
  if (options.mustWrite) assertNotReadOnly(sqlite)
}

/** Runs the pending migrations in one transaction. If they fail, the caller must close the file. */
async function lockAndMigrateDatabase(
  sqlite: DatabaseSyncInstance,
  db: Queries,
  needsSoleAccess: boolean,
  { onProgress }: OpenOptions,
): Promise<void> {
  const runTrivialRead = () => sqlite.exec('select count(*) from sqlite_schema')
  if (needsSoleAccess) {
    // Read once before switching to exclusive locking. If a connection's first read of a WAL
    // database happens in exclusive mode, SQLite never lets the connection return to normal mode.
    runTrivialRead()
    // In exclusive mode, `begin immediate` below fails if any other connection has the file open,
    // even an idle one. That reveals an older server that is still running.
    sqlite.exec('pragma locking_mode = exclusive')
  }
  try {
    const waitMs = needsSoleAccess ? SQLITE_TIMING.writeWaitMs : SQLITE_TIMING.upgradeWaitMs
    await execWhenUnlocked(sqlite, 'begin immediate', waitMs)
  } catch (error) {
    if (needsSoleAccess && isSqliteBusyError(error)) {
      throw new OldServerMayRun('Another process has it open')
    }
    throw error
  }
  await applyPendingMigrations(db, 'sqlite', onProgress)
  sqlite.exec('commit')
  sqlite.exec('pragma locking_mode = normal')
  // After the switch back to normal mode, SQLite keeps the exclusive lock until the next read. This
  // read releases the lock.
  runTrivialRead()
}

/**
 * Throws if the database is read-only. It finds out by running a delete that matches no rows.
 * Opening the file is not enough of a test: without write permission, SQLite silently opens it
 * read-only.
 */
function assertNotReadOnly(sqlite: DatabaseSyncInstance): void {
  try {
    sqlite.exec(`delete from ${HISTORY} where false`)
  } catch (error) {
    if (!isSqliteBusyError(error)) throw error
  }
}

/**
 * Throws if the disk is full. It finds out by writing a large row and then rolling the transaction
 * back.
 */
async function assertTrialWriteSucceeds(
  sqlite: DatabaseSyncInstance,
  writes: GroupCommit,
): Promise<void> {
  const rollBack = new Error('the trial write succeeded')
  try {
    await writes.enqueueWrite(async () => {
      try {
        // Shrink the page cache so that the row cannot fit in it. SQLite then has to write the row
        // to disk, even though the transaction is never committed.
        sqlite.exec('pragma cache_size = 10')
        sqlite.exec(`insert into server_settings
          values ('trial_write', hex(zeroblob(${TRIAL_WRITE_BYTES / 2})))`)
      } finally {
        sqlite.exec(SET_CACHE_SIZE)
      }
      throw rollBack
    })
  } catch (error) {
    if (error !== rollBack) throw wrapIn503UnlessProgrammingError(error)
  }
}

/**
 * Returns how many bytes this process can still write to the disk that holds `path`. Returns
 * undefined if the file system does not report that.
 */
export function getFreeDiskBytes(path: string): number | undefined {
  try {
    const { blocks, bfree, bavail, bsize } = statfsSync(dirname(path))
    // Some network file systems report a total size of zero. Treat that as unknown, not as full.
    if (blocks === 0) return undefined
    // `bfree` includes the blocks that are reserved for the root user, and `bavail` does not.
    return bsize * (process.getuid?.() === 0 ? bfree : bavail)
  } catch (error) {
    if ((error as NodeJS.ErrnoException).syscall === 'statfs') return undefined
    throw error
  }
}

function isDiskFull(path: string): boolean {
  const freeBytes = getFreeDiskBytes(path)
  return freeBytes !== undefined && freeBytes < TRIAL_WRITE_BYTES
}

/**
 * Returns advice for the operator on a SQLite error, or undefined if there is none. The advice
 * names the database file, because SQLite's own messages do not.
 */
export function suggestFixForSqliteError(error: unknown, path: string): string | undefined {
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
