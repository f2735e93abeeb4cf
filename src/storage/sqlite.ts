import { mkdirSync } from 'node:fs'
import { dirname } from 'node:path'
import { DatabaseSync } from '@photostructure/sqlite'
import type { Database } from './database.js'
import { GroupCommit } from './group-commit.js'
import { checkFormat, migrate } from './migrate.js'
import { sqliteQueries } from './sqlite-driver.js'

export async function openSqlite(path: string): Promise<Database> {
  mkdirSync(dirname(path), { recursive: true })
  const sqlite = new DatabaseSync(path, { timeout: 5000 })
  const db = sqliteQueries(sqlite)
  const writes = new GroupCommit(sqlite)
  try {
    // Before the journal mode is set, which would already change a stranger's file.
    const isCurrent = await checkFormat(db, 'sqlite')
    sqlite.exec('pragma journal_mode = wal')
    // A commit survives a power cut, not just a killed process.
    sqlite.exec('pragma synchronous = full')
    sqlite.exec('pragma cache_size = -32000')
    if (!isCurrent) await writes.run(() => migrate(db, 'sqlite'))
    sqlite.exec('pragma busy_timeout = 20')
  } catch (error) {
    sqlite.close()
    throw error
  }

  return {
    dialect: 'sqlite',
    read: db,
    write: (job) => writes.run(() => job(db)),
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
