import type { CompiledQuery, Kysely, QueryResult } from 'kysely'
import type { DatabaseLocation } from '../config/parsers.js'
import { OperatorError, rootCause } from '../errors.js'
import type { Schema } from './schema.js'

export type Dialect = DatabaseLocation['dialect']
export type Queries = Kysely<Schema>

/** It may be run more than once, and must wait for nothing but its own queries. */
export type WriteJob<T> = (db: Queries) => Promise<T>

/** Every fault of the database surfaces as a 503 XrpcError, with the driver's error as its cause. */
export interface Database {
  readonly dialect: Dialect
  readonly read: Queries
  /** Runs the job atomically. Resolves once it is durable. */
  write<T>(job: WriteJob<T>): Promise<T>
  /** As `write`, for one statement, which needs no transaction of its own. */
  writeOne<Row>(query: CompiledQuery<Row>): Promise<QueryResult<Row>>
  ping(): Promise<void>
  close(): Promise<void>
}

export interface OpenOptions {
  /** Lifts the time limit on queries, for bulk work. */
  patient?: boolean
}

/** Opens the database and brings its format up to date. Only the driver in use is loaded. */
export async function openDatabase(
  location: DatabaseLocation,
  options: OpenOptions = {},
): Promise<Database> {
  try {
    return location.dialect === 'sqlite'
      ? await (await import('./sqlite.js')).openSqlite(location.path)
      : await (await import('./postgres.js')).openPostgres(location.url, options)
  } catch (error) {
    if (error instanceof OperatorError) throw error
    throw new OperatorError(`DATABASE_URL cannot be opened: ${rootCause(error)}`)
  }
}

export function changedRows({ numAffectedRows = 0n }: QueryResult<unknown>): boolean {
  return numAffectedRows > 0n
}
