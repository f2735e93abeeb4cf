import { randomBytes } from 'node:crypto'
import type { CompiledQuery, Kysely, QueryResult } from 'kysely'
import { OperatorError, storeUnavailable } from '../lib/errors.js'
import type { Schema } from './schema.js'

/** Where the database is, as `DATABASE_URL` gives it. */
export type DatabaseLocation =
  { dialect: 'sqlite'; path: string } | { dialect: 'postgres'; url: string }

export type Dialect = DatabaseLocation['dialect']
/** A query builder for this server's tables. */
export type Queries = Kysely<Schema>

/** The work of one transaction. It may be run more than once, and may wait only for its queries. */
export type WriteJob<T> = (db: Queries) => Promise<T>

/** How much a trial write stores, and so the least free space with which a disk is not full. */
export const TRIAL_WRITE_BYTES = 1024 * 1024

/** An open database. Each of its faults is a 503 XrpcError, whose cause is the driver's error. */
export interface Database {
  readonly dialect: Dialect
  /** Whether a pooler such as PgBouncer stands in front. */
  readonly isPooled?: boolean
  readonly read: Queries
  /** Runs the job atomically. Resolves once it is durable. */
  write<T>(job: WriteJob<T>): Promise<T>
  /**
   * Like `write`, for a job that reads communities or subscriptions and then writes them. No other
   * writer can change them in between.
   */
  writeExclusive<T>(job: WriteJob<T>): Promise<T>
  /** Runs one statement that writes, without the cost of a transaction of its own. */
  writeOne<Row>(query: CompiledQuery<Row>): Promise<QueryResult<Row>>
  /** Rejects if the database does not answer, or if a newer release has upgraded its format. */
  ping(): Promise<void>
  /**
   * Rejects if writes would fail because the disk is full or the database is read-only. It changes
   * no data. It makes a trial write, which costs more, only on request or after such a failure.
   */
  checkWritable(options?: { tryWrite?: boolean }): Promise<void>
  close(): Promise<void>
}

export interface OpenOptions {
  /** Lifts the time limit on queries, for bulk work. */
  patient?: boolean
  /** Throws `NoDatabase` rather than make a new one. */
  mustExist?: boolean
  /** Fails now if a write would fail later. The default is the opposite of `mustExist`. */
  mustWrite?: boolean
  /** By default an older format is upgraded, unless that could corrupt a running server's writes. */
  upgrade?: 'always' | 'never'
  /** Receives a line about every two seconds while an upgrade, or a wait for the database, lasts. */
  onProgress?: (line: string) => void
  /** Receives a line for each parameter of the URL that is not obeyed. */
  onWarning?: (line: string) => void
}

/** The error for a command that needs the server's database, and finds none. */
export class NoDatabase extends OperatorError {
  /** Where it was looked for, in words that complete the sentence "There is no database …". */
  readonly place: string

  constructor(place: string) {
    super(
      `There is no database ${place}. Run this in the server's folder, or with its DATABASE_URL. The server makes the database when it first starts.`,
    )
    this.place = place
  }
}

/** Whether an error comes from a mistake in the code, and not from a store or the network. */
export function isProgrammingError(error: unknown): boolean {
  return [TypeError, RangeError, ReferenceError, SyntaxError].some((type) => error instanceof type)
}

/** Turns a driver's error into a 503. A mistake in the code stays as it is, and so becomes a 500. */
export function toStoreError(error: unknown): Error {
  return isProgrammingError(error) ? (error as Error) : storeUnavailable(error)
}

/** Returns the code of a driver's error, such as a SQLSTATE, even if it is another error's cause. */
export function getErrorCode(error: unknown): string | undefined {
  if (!(error instanceof Error)) return undefined
  return (error as NodeJS.ErrnoException).code ?? getErrorCode(error.cause)
}

/** Whether a statement inserted, updated or deleted at least one row. */
export function hasChangedRows({ numAffectedRows = 0n }: QueryResult<unknown>): boolean {
  return numAffectedRows > 0n
}

/** Returns a random secret that all replicas share. The first replica to ask for it creates it. */
export async function getSharedSecret(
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
  return getSharedSecret(database, name)
}
