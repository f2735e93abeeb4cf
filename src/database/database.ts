import { randomBytes } from 'node:crypto'
import type { CompiledQuery, Kysely, QueryResult } from 'kysely'
import { OperatorError } from '../lib/errors.js'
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
  /** Whether a pooler such as PgBouncer stands in front. */
  readonly isPooled?: boolean
  readonly read: Queries
  /** Runs the job atomically. Resolves once it is durable. */
  write<T>(job: WriteJob<T>): Promise<T>
  /**
   * As `write`, for a job that reads communities or subscriptions and then writes them. Nobody else
   * changes them in between.
   */
  writeExclusive<T>(job: WriteJob<T>): Promise<T>
  /** As `write`, for one statement, which needs no transaction of its own. */
  writeOne<Row>(query: CompiledQuery<Row>): Promise<QueryResult<Row>>
  /** Fails too once the format has moved past this release's. */
  ping(): Promise<void>
  close(): Promise<void>
}

export interface OpenOptions {
  /** Lifts the time limit on queries, for bulk work. */
  patient?: boolean
  /** Throws `NoDatabase` rather than make a new one. */
  mustExist?: boolean
  /** Fails now if a write would fail later. The default is the opposite of `mustExist`. */
  mustWrite?: boolean
  /** By default an older format is upgraded, unless that could spoil a running server's writes. */
  upgrade?: 'always' | 'never'
  /** Gets a line when an upgrade starts and ends, and every two seconds in between. */
  onProgress?: (line: string) => void
}

export class NoDatabase extends OperatorError {
  /** Where it was looked for, in words that complete "there is no database …". */
  readonly place: string

  constructor(place: string) {
    super(
      `There is no database ${place}. Run this in the server's folder, or with its DATABASE_URL. The server makes the database when it first starts.`,
    )
    this.place = place
  }
}

export function changedRows({ numAffectedRows = 0n }: QueryResult<unknown>): boolean {
  return numAffectedRows > 0n
}

/** A random value that the first replica to ask chooses for all. */
export async function sharedSecret(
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
  return sharedSecret(database, name)
}
