// SQLite: opening the file, committing writes in groups, and a Kysely driver over node:sqlite's API.
import { existsSync, mkdirSync } from 'node:fs'
import { dirname, resolve } from 'node:path'
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises'
import {
  DatabaseSync,
  type DatabaseSyncInstance,
  type StatementSyncInstance,
} from '@photostructure/sqlite'
import {
  type CompiledQuery,
  type DatabaseConnection,
  type Driver,
  Kysely,
  type QueryResult,
  SqliteAdapter,
  SqliteIntrospector,
  SqliteQueryCompiler,
} from 'kysely'
import { boundedMap } from '../lib/cache/bounded-map.js'
import { rootCause, unavailable } from '../lib/errors.js'
import { type Database, NoDatabase, type OpenOptions, type Queries } from './database.js'
import { assertKnownFormat, HISTORY, migrate, OldServerMayRun, readFormat } from './migrate.js'

const START_WAIT_MS = 5000
/** Another process may be upgrading a large file. */
const UPGRADE_WAIT_MS = 120_000
const WRITE_WAIT_MS = 2000
const MAX_QUEUED = 4096
const SQLITE_BUSY = 5

export async function openSqlite(path: string, options: OpenOptions): Promise<Database> {
  if (options.mustExist && !existsSync(path)) throw new NoDatabase(`at ${resolve(path)}`)
  mkdirSync(dirname(path), { recursive: true })
  const sqlite = new DatabaseSync(path, { timeout: START_WAIT_MS })
  const db = queriesOn(sqlite)
  try {
    // Before the journal mode is set, which would already change a stranger's file.
    const format = await readFormat(db, 'sqlite')
    if (options.mustExist && !format.name) throw new NoDatabase(`in ${resolve(path)}`)
    // A commit survives a power cut, not just a killed process.
    sqlite.exec('pragma synchronous = full')
    sqlite.exec('pragma cache_size = -32000')
    sqlite.exec('pragma busy_timeout = 20')
    if (options.upgrade !== 'never') {
      await execWhenFree(sqlite, 'pragma journal_mode = wal', START_WAIT_MS)
      const alone = format.mustUpgradeAlone && options.upgrade !== 'always'
      if (format.pending.length > 0) await upgrade(sqlite, db, alone, options)
    }
    if (options.mustWrite) assertWritable(sqlite)
  } catch (error) {
    sqlite.close()
    throw error
  }

  const writes = new GroupCommit(sqlite)
  return {
    dialect: 'sqlite',
    read: db,
    write: (job) => writes.run(() => job(db)),
    writeExclusive: (job) => writes.run(() => job(db)),
    writeOne: (query) => writes.run(() => db.executeQuery(query)),
    ping: () => assertKnownFormat(db),
    async close() {
      await writes.idle()
      sqlite.close()
    },
  }
}

/** On failure, closing the connection rolls back. */
async function upgrade(
  sqlite: DatabaseSyncInstance,
  db: Queries,
  alone: boolean,
  { onProgress }: OpenOptions,
): Promise<void> {
  const read = () => sqlite.exec('select count(*) from sqlite_schema')
  if (alone) {
    // A connection whose first read of the log is in exclusive mode can never leave that mode.
    read()
    // This lock is refused while any other connection has the file open, even an idle one.
    sqlite.exec('pragma locking_mode = exclusive')
  }
  try {
    await execWhenFree(sqlite, 'begin immediate', alone ? WRITE_WAIT_MS : UPGRADE_WAIT_MS)
  } catch (error) {
    throw alone && isBusy(error) ? new OldServerMayRun('Another process has it open') : error
  }
  await migrate(db, 'sqlite', onProgress)
  sqlite.exec('commit')
  sqlite.exec('pragma locking_mode = normal')
  // An exclusive lock is given up only at the next read.
  read()
}

/** SQLite opens a file that it cannot write without a word, and the server would fail only later. */
function assertWritable(sqlite: DatabaseSyncInstance): void {
  try {
    sqlite.exec(`delete from ${HISTORY} where false`)
  } catch (error) {
    if (!isBusy(error)) throw error
  }
}

/** SQLite's own errors do not say which file they mean. */
export function cureFor(error: unknown, path: string): string | undefined {
  const text = rootCause(error)
  if (/malformed/.test(text)) return `Restore ${resolve(path)} from a backup`
  if (!/\bmkdir\b|unable to open|readonly|\bdisk (I\/O|is full)/.test(text)) return undefined
  return `This user must be able to write to ${resolve(path)} and to its folder`
}

interface Queued {
  job: () => Promise<unknown>
  resolve: (result: never) => void
  reject: (error: unknown) => void
}

/**
 * Runs all the writes of one event-loop turn in one transaction, so they share one fsync.
 *
 * Jobs wait only for the synchronous driver, so a batch runs start to end in one run of
 * microtasks. No other request gets a turn in between, and none can read uncommitted rows.
 */
export class GroupCommit {
  readonly #sqlite: DatabaseSyncInstance
  #queue: Queued[] = []
  #draining: Promise<void> | undefined

  constructor(sqlite: DatabaseSyncInstance) {
    this.#sqlite = sqlite
  }

  run<T>(job: () => Promise<T>): Promise<T> {
    if (this.#queue.length >= MAX_QUEUED) return Promise.reject(unavailable('overloaded'))
    return new Promise<T>((resolve, reject) => {
      this.#queue.push({ job, resolve, reject })
      this.#draining ??= this.#drain()
    })
  }

  async idle(): Promise<void> {
    await this.#draining
  }

  async #drain(): Promise<void> {
    while (this.#queue.length > 0) {
      await nextTurn()
      const lockError = await execWhenFree(this.#sqlite, 'begin immediate', WRITE_WAIT_MS).catch(
        (error) => unavailable('store_unavailable', error),
      )
      const batch = this.#queue
      this.#queue = []
      if (lockError) for (const { reject } of batch) reject(lockError)
      else await this.#commit(batch)
    }
    this.#draining = undefined
  }

  async #commit(batch: Queued[]): Promise<void> {
    const results: unknown[] = []
    try {
      for (const { job } of batch) results.push(await job())
      this.#sqlite.exec('commit')
    } catch (error) {
      if (this.#sqlite.isTransaction) this.#sqlite.exec('rollback')
      const [culprit] = batch.splice(results.length, 1)
      if (culprit) {
        // The others did nothing wrong, and go into the next batch.
        culprit.reject(error)
        this.#queue.unshift(...batch)
      } else {
        for (const { reject } of batch) reject(unavailable('store_unavailable', error))
      }
      return
    }
    for (const [index, { resolve }] of batch.entries()) resolve(results[index] as never)
  }
}

/** Waits for another process's lock here, since SQLite's own wait would block every request. */
async function execWhenFree(
  sqlite: DatabaseSyncInstance,
  sql: string,
  waitMs: number,
): Promise<void> {
  const deadline = performance.now() + waitMs
  for (;;) {
    try {
      return sqlite.exec(sql)
    } catch (error) {
      if (!isBusy(error) || performance.now() > deadline) throw error
      await sleep(2)
    }
  }
}

function isBusy(error: unknown): boolean {
  return (((error as { errcode?: number }).errcode ?? 0) & 0xff) === SQLITE_BUSY
}

function queriesOn(sqlite: DatabaseSyncInstance): Queries {
  const connection = new Connection(sqlite)
  const nothing = async () => {}
  const refuse = () => Promise.reject(new Error('use Database.write for a transaction'))
  // One synchronous connection needs no pool or lock. Transactions belong to GroupCommit.
  const driver: Driver = {
    init: nothing,
    acquireConnection: async () => connection,
    releaseConnection: nothing,
    beginTransaction: refuse,
    commitTransaction: refuse,
    rollbackTransaction: refuse,
    destroy: nothing,
  }
  return new Kysely({
    dialect: {
      createDriver: () => driver,
      createAdapter: () => new SqliteAdapter(),
      createQueryCompiler: () => new SqliteQueryCompiler(),
      createIntrospector: (db) => new SqliteIntrospector(db),
    },
  })
}

type Parameters = (string | number | null | Uint8Array)[]

/** Prepares each statement once. */
class Connection implements DatabaseConnection {
  readonly #sqlite: DatabaseSyncInstance
  readonly #statements = boundedMap<string, { statement: StatementSyncInstance; reads: boolean }>(
    256,
  )

  constructor(sqlite: DatabaseSyncInstance) {
    this.#sqlite = sqlite
  }

  async executeQuery<Row>({ sql, parameters }: CompiledQuery): Promise<QueryResult<Row>> {
    try {
      const { statement, reads } = this.#prepare(sql)
      if (reads) return { rows: statement.all(...(parameters as Parameters)) }
      const { changes } = statement.run(...(parameters as Parameters))
      return { rows: [], numAffectedRows: BigInt(changes) }
    } catch (error) {
      throw unavailable('store_unavailable', error)
    }
  }

  streamQuery(): never {
    throw new Error('streaming is not supported')
  }

  #prepare(sql: string): { statement: StatementSyncInstance; reads: boolean } {
    let prepared = this.#statements.get(sql)
    if (!prepared) {
      const statement = this.#sqlite.prepare(sql)
      prepared = { statement, reads: statement.columns().length > 0 }
      this.#statements.set(sql, prepared)
    }
    return prepared
  }
}
