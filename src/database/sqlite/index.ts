import { existsSync, mkdirSync } from 'node:fs'
import { dirname, resolve } from 'node:path'
import { DatabaseSync, type DatabaseSyncInstance } from '@photostructure/sqlite'
import { type Database, NoDatabase, type OpenOptions } from '../database.js'
import { HISTORY, isBlank, migrate, pendingMigrations } from '../migrate.js'
import { execWhenFree, isBusy, sqliteQueries } from './driver.js'
import { GroupCommit } from './group-commit.js'

const START_WAIT_MS = 5000

export async function openSqlite(path: string, { mustExist }: OpenOptions = {}): Promise<Database> {
  if (mustExist && !existsSync(path)) throw new NoDatabase(`at ${resolve(path)}`)
  mkdirSync(dirname(path), { recursive: true })
  const sqlite = new DatabaseSync(path, { timeout: START_WAIT_MS })
  const db = sqliteQueries(sqlite)
  const writes = new GroupCommit(sqlite)
  try {
    if (mustExist && (await isBlank(db, 'sqlite'))) throw new NoDatabase(`in ${resolve(path)}`)
    // Before the journal mode is set, which would already change a stranger's file.
    const pending = await pendingMigrations(db, 'sqlite')
    // SQLite does not wait for this lock by itself, and a process that starts beside us may hold it.
    await execWhenFree(sqlite, 'pragma journal_mode = wal', START_WAIT_MS)
    // A commit survives a power cut, not just a killed process.
    sqlite.exec('pragma synchronous = full')
    sqlite.exec('pragma cache_size = -32000')
    if (pending.length > 0) await writes.run(() => migrate(db, 'sqlite'))
    sqlite.exec('pragma busy_timeout = 20')
    if (!mustExist) assertWritable(sqlite)
  } catch (error) {
    sqlite.close()
    throw error
  }

  return {
    dialect: 'sqlite',
    read: db,
    write: (job) => writes.run(() => job(db)),
    writeExclusive: (job) => writes.run(() => job(db)),
    writeOne: (query) => writes.run(() => db.executeQuery(query)),
    async ping() {
      await db.selectFrom('server_settings').select('name').limit(1).execute()
    },
    async close() {
      await writes.idle()
      sqlite.close()
    },
  }
}

/** SQLite opens a file that it cannot write without a word, and the server would fail only later. */
function assertWritable(sqlite: DatabaseSyncInstance): void {
  try {
    sqlite.exec(`delete from ${HISTORY} where false`)
  } catch (error) {
    if (!isBusy(error)) throw error
  }
}

/** Looks without creating or changing anything. */
export function isCovesDatabase(path: string): boolean {
  if (!existsSync(path)) return false
  let sqlite: DatabaseSyncInstance | undefined
  try {
    sqlite = new DatabaseSync(path, { timeout: START_WAIT_MS })
    return sqlite.prepare(`select name from ${HISTORY}`).all().length > 0
  } catch {
    return false
  } finally {
    sqlite?.close()
  }
}
