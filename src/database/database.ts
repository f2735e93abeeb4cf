import type { CompiledQuery, Kysely, QueryResult } from 'kysely'
import type { Schema } from './schema.js'

export type DatabaseLocation =
  { dialect: 'sqlite'; path: string } | { dialect: 'postgres'; url: string }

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

export function changedRows({ numAffectedRows = 0n }: QueryResult<unknown>): boolean {
  return numAffectedRows > 0n
}
