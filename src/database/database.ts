import { randomBytes } from 'node:crypto'
import type { CompiledQuery, Kysely, QueryResult } from 'kysely'
import { OperatorError, storeUnavailable } from '../lib/errors.js'
import type { Schema } from './schema.js'

/** The database's location, parsed from the `DATABASE_URL` setting. */
export type DatabaseLocation =
  { dialect: 'sqlite'; path: string } | { dialect: 'postgres'; url: string }

export type Dialect = DatabaseLocation['dialect']
/** A query builder for this server's tables. */
export type Queries = Kysely<Schema>

/**
 * A function that makes the queries of one transaction. It must be safe to run again after a
 * rollback, and must await nothing but its own queries.
 */
export type WriteJob<T> = (db: Queries) => Promise<T>

/**
 * The size of the test write that checks whether the database's disk has room. A disk with less
 * free space than this counts as full.
 */
export const TRIAL_WRITE_BYTES = 1024 * 1024

/**
 * An open SQLite or PostgreSQL database. When the database fails, the operation rejects with a 503
 * XrpcError, whose `cause` is the driver's error.
 */
export interface Database {
  readonly dialect: Dialect
  /** Whether the connections to PostgreSQL go through a connection pooler, such as PgBouncer. */
  readonly isPooled?: boolean
  readonly read: Queries
  /** Runs the job in a transaction, and resolves once that transaction is committed. */
  write<T>(job: WriteJob<T>): Promise<T>
  /**
   * Runs the job in a transaction, during which no other transaction can change communities or
   * subscriptions. Use it for a job that reads those tables and then writes them.
   */
  writeExclusive<T>(job: WriteJob<T>): Promise<T>
  /**
   * Runs a single insert, update or delete. This is cheaper than running the statement in a
   * transaction, because it needs no separate `begin` and `commit`.
   */
  writeOne<Row>(query: CompiledQuery<Row>): Promise<QueryResult<Row>>
  /** Rejects if the database does not answer, or if a newer release has migrated its schema. */
  ping(): Promise<void>
  /**
   * Rejects if writes would fail because the disk is full or the database is read-only. It changes
   * no data. A slower check, which writes test data and discards it, is added if `tryWrite` is set
   * or if an earlier write failed because of the disk.
   */
  checkWritable(options?: { tryWrite?: boolean }): Promise<void>
  close(): Promise<void>
}

export interface OpenOptions {
  /** If true, queries have no time limit. This is meant for bulk work. */
  patient?: boolean
  /** If true, opening throws `NoDatabase` when there is no database, instead of creating one. */
  mustExist?: boolean
  /**
   * If true, opening fails when the database cannot be written to. The default is true, but is
   * false if the `mustExist` option is set.
   */
  mustWrite?: boolean
  /**
   * Whether to migrate a database that has an older schema. By default it is migrated, unless an
   * older server may still be running whose writes the new schema would corrupt.
   */
  upgrade?: 'always' | 'never'
  /**
   * A callback for progress messages. It is called about every two seconds during a migration, or
   * while waiting for the database.
   */
  onProgress?: (line: string) => void
  /** A callback for warnings about URL parameters that are ignored, or not applied as written. */
  onWarning?: (line: string) => void
}

/** The error for a command that needs the server's database, and finds none. */
export class NoDatabase extends OperatorError {
  /**
   * Where the database was looked for, such as "at /data/coves.sqlite". The text is worded to
   * follow "There is no database".
   */
  readonly place: string

  constructor(place: string) {
    super(
      `There is no database ${place}. Run this in the server's folder, or with its DATABASE_URL. The server makes the database when it first starts.`,
    )
    this.place = place
  }
}

/**
 * Whether an error is of a type that indicates a bug in the code, and not a failure of the
 * database, Redis or the network.
 */
export function isProgrammingError(error: unknown): boolean {
  return [TypeError, RangeError, ReferenceError, SyntaxError].some((type) => error instanceof type)
}

/**
 * Wraps a database driver's error in a 503 error. An error that indicates a bug in the code, such
 * as a TypeError, is returned unchanged, so that the client gets a 500.
 */
export function wrapIn503UnlessProgrammingError(error: unknown): Error {
  return isProgrammingError(error) ? (error as Error) : storeUnavailable(error)
}

/**
 * Returns an error's `code`, such as a SQLSTATE. If the error has none, this looks through its
 * chain of causes.
 */
export function getErrorCode(error: unknown): string | undefined {
  if (!(error instanceof Error)) return undefined
  return (error as NodeJS.ErrnoException).code ?? getErrorCode(error.cause)
}

/** Whether a statement inserted, updated or deleted at least one row. */
export function hasChangedRows({ numAffectedRows = 0n }: QueryResult<unknown>): boolean {
  return numAffectedRows > 0n
}

/**
 * Returns a random secret that is stored in the database, so that all server processes use the same
 * one. The first process to ask for the secret creates it.
 */
export async function readOrCreateSharedSecret(
  database: Database,
  name: 'dpop_nonce_secret' | 'image_link_secret',
): Promise<string> {
  const query = database.read.selectFrom('server_settings').select('value').where('name', '=', name)
  const stored = await query.executeTakeFirst()
  if (stored) return stored.value
  await database.writeOne(
    database.read
      .insertInto('server_settings')
      .values({ name, value: randomBytes(32).toString('base64url') })
      .onConflict((conflict) => conflict.doNothing())
      .compile(),
  )
  return readOrCreateSharedSecret(database, name)
}
