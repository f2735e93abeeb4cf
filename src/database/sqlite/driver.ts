// A Kysely driver for the synchronous API of `node:sqlite`, as `@photostructure/sqlite` provides
// it.
import { setTimeout as sleep } from 'node:timers/promises'
import type { DatabaseSyncInstance, StatementSyncInstance } from '@photostructure/sqlite'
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
import { createBoundedMap } from '../../lib/cache/bounded-map.js'
import { type Queries, wrapIn503UnlessProgrammingError } from '../database.js'

const MAX_PREPARED_STATEMENTS = 256
const SQLITE_BUSY = 5

/** Whether the error says that another connection has locked the database. */
export function isSqliteBusyError(error: unknown): boolean {
  const { errcode = 0 } = error as { errcode?: number }
  // The low byte is SQLite's primary result code. The higher bits only say why the database was
  // busy, so they are masked off.
  return (errcode & 0xff) === SQLITE_BUSY
}

/**
 * Runs a statement. If another process has the database locked, this retries for up to `waitMs`.
 * SQLite's own busy timeout would block the event loop while it waits, and stall every request.
 */
export async function execWhenUnlocked(
  sqlite: DatabaseSyncInstance,
  sql: string,
  waitMs: number,
): Promise<void> {
  const deadline = performance.now() + waitMs
  for (;;) {
    try {
      return sqlite.exec(sql)
    } catch (error) {
      if (!isSqliteBusyError(error) || performance.now() > deadline) throw error
      await sleep(2)
    }
  }
}

/**
 * Creates a Kysely query builder for one SQLite connection. The builder refuses to start
 * transactions, because all transactions must go through `Database.write`.
 */
export function createSqliteQueryBuilder(sqlite: DatabaseSyncInstance): Queries {
  const connection = new Connection(sqlite)
  const doNothing = async () => {}
  const refuseTransaction = () => Promise.reject(new Error('use Database.write for a transaction'))
  // The connection is synchronous, so queries cannot overlap and it needs no pool or lock.
  const driver: Driver = {
    init: doNothing,
    acquireConnection: async () => connection,
    releaseConnection: doNothing,
    beginTransaction: refuseTransaction,
    commitTransaction: refuseTransaction,
    rollbackTransaction: refuseTransaction,
    destroy: doNothing,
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

type SqliteValue = string | number | null | Uint8Array

interface PreparedStatement {
  statement: StatementSyncInstance
  returnsRows: boolean
}

/** Runs Kysely's queries on a SQLite connection, and caches the prepared statements for reuse. */
class Connection implements DatabaseConnection {
  readonly #sqlite: DatabaseSyncInstance
  readonly #statements = createBoundedMap<string, PreparedStatement>(MAX_PREPARED_STATEMENTS)

  constructor(sqlite: DatabaseSyncInstance) {
    this.#sqlite = sqlite
  }

  async executeQuery<Row>({ sql, parameters }: CompiledQuery): Promise<QueryResult<Row>> {
    try {
      const { statement, returnsRows } = this.#getOrPrepareStatement(sql)
      if (returnsRows) return { rows: statement.all(...(parameters as SqliteValue[])) }
      const { changes } = statement.run(...(parameters as SqliteValue[]))
      return { rows: [], numAffectedRows: BigInt(changes) }
    } catch (error) {
      throw wrapIn503UnlessProgrammingError(error)
    }
  }

  streamQuery(): never {
    throw new Error('streaming is not supported')
  }

  #getOrPrepareStatement(sql: string): PreparedStatement {
    let prepared = this.#statements.get(sql)
    if (!prepared) {
      const statement = this.#sqlite.prepare(sql)
      prepared = { statement, returnsRows: statement.columns().length > 0 }
      this.#statements.set(sql, prepared)
    }
    return prepared
  }
}
