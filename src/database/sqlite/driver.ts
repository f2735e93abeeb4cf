import { setTimeout as sleep } from 'node:timers/promises'
import type { DatabaseSyncInstance, StatementSyncInstance } from '@photostructure/sqlite'
import {
  type CompiledQuery,
  type DatabaseConnection,
  DummyDriver,
  Kysely,
  type QueryResult,
  SqliteAdapter,
  SqliteIntrospector,
  SqliteQueryCompiler,
} from 'kysely'
import { unavailable } from '../../errors.js'
import { boundedMap } from '../../net/bounded-map.js'
import type { Queries } from '../database.js'

const SQLITE_BUSY = 5

type Parameters = (string | number | null | Uint8Array)[]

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

/** One synchronous connection needs no pool or lock. Transactions belong to GroupCommit. */
class Driver extends DummyDriver {
  readonly #connection: Connection

  constructor(sqlite: DatabaseSyncInstance) {
    super()
    this.#connection = new Connection(sqlite)
  }

  override async acquireConnection(): Promise<DatabaseConnection> {
    return this.#connection
  }

  override beginTransaction(): never {
    throw new Error('use Database.write for a transaction')
  }
}

/** Kysely over the node:sqlite API, with each statement prepared once. */
export function sqliteQueries(sqlite: DatabaseSyncInstance): Queries {
  return new Kysely({
    dialect: {
      createDriver: () => new Driver(sqlite),
      createAdapter: () => new SqliteAdapter(),
      createQueryCompiler: () => new SqliteQueryCompiler(),
      createIntrospector: (db) => new SqliteIntrospector(db),
    },
  })
}

/** Waits for another process's lock here, since SQLite's own wait would block every request. */
export async function execWhenFree(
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

export function isBusy(error: unknown): boolean {
  return (((error as { errcode?: number }).errcode ?? 0) & 0xff) === SQLITE_BUSY
}
