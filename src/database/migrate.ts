import { setImmediate as nextTurn } from 'node:timers/promises'
import { type KyselyPlugin, type Migration, type RawBuilder, sql } from 'kysely'
import { createUnavailableError, OperatorError } from '../lib/errors.js'
import { PROGRESS_MS } from './batch.js'
import type { Dialect, Queries } from './database.js'
import { initial } from './migrations/001-initial.js'
import { network } from './migrations/002-network/index.js'
import { resync } from './migrations/003-resync/index.js'
import { createUpkeepMigration } from './migrations/004-upkeep/index.js'
import { TABLES } from './schema.js'

/** The name of the table that records which migrations have been applied to the database. */
export const HISTORY = 'coves_migrations'

/** The migrations, in order. Add new ones at the end, and never change one that was released. */
const MIGRATIONS: Record<string, (dialect: Dialect) => Migration> = {
  '001-initial': initial,
  '002-network': network,
  '003-resync': resync,
  '004-upkeep': createUpkeepMigration,
}

export interface Format {
  /** The last migration that was applied, or undefined if the database is new. */
  name: string | undefined
  /** The names of this release's migrations that have not been applied to the database yet. */
  pending: string[]
  /**
   * Whether all other servers must be stopped before the pending migrations run. This is true for a
   * database that was last used by release 0.1.0. That release updates subscriber counts in its own
   * code, and the migrations add triggers that do the same, so each new subscriber would be counted
   * twice.
   */
  mustUpgradeAlone: boolean
}

export class NewerFormat extends OperatorError {
  constructor(name: string) {
    super(
      `DATABASE_URL names a database from a newer release (format ${name}); upgrade coves-appview`,
    )
  }
}

export class OldServerMayRun extends OperatorError {
  constructor(why: string) {
    super(
      `The database has format 001-initial, and upgrading it would spoil the writes of a running 0.1.0 server. ${why}, so nothing was changed. Stop every 0.1.0 server, then start this release's, which upgrades it.`,
    )
  }
}

/**
 * Reads which migrations have been applied to a database and which are pending. Throws if a newer
 * release has migrated the database, or if it holds another application's tables whose names clash
 * with this server's.
 */
export async function readMigrationStatus(db: Queries, dialect: Dialect): Promise<Format> {
  const tables = await queryNameColumn(
    db,
    dialect === 'sqlite'
      ? sql`select lower(name) as name from sqlite_schema`
      : sql`select relname as name from pg_class where pg_table_is_visible(oid)`,
  )
  const applied = tables.includes(HISTORY) ? await readAppliedMigrationNames(db) : []
  const newer = applied.find(isUnknownMigration)
  if (newer) throw new NewerFormat(newer)
  const clashes = applied.length === 0 ? tables.filter((name) => Object.hasOwn(TABLES, name)) : []
  if (clashes.length > 0) {
    throw new OperatorError(
      `DATABASE_URL names a database with another application's tables (${clashes.join(', ')}); use an empty one`,
    )
  }
  const name = applied.at(-1)
  const pending = Object.keys(MIGRATIONS).filter((known) => !applied.includes(known))
  return { name, pending, mustUpgradeAlone: name === '001-initial' }
}

/** Throws a 503, with `NewerFormat` as its cause, if a newer release has upgraded the database. */
export async function assertNoUnknownMigrations(db: Queries): Promise<void> {
  const newer = (await readAppliedMigrationNames(db)).find(isUnknownMigration)
  if (newer) throw createUnavailableError('store_unavailable', new NewerFormat(newer))
}

/**
 * Applies the pending migrations. Call it inside a transaction, so that a failure changes nothing.
 * That transaction must hold a lock that keeps other processes from migrating at the same time.
 *
 * Kysely's Migrator is not used, because it inspects every schema in the database, and fails if
 * another program drops a schema during that inspection.
 */
export async function applyPendingMigrations(
  db: Queries,
  dialect: Dialect,
  onProgress?: (line: string) => void,
): Promise<void> {
  const format = await readMigrationStatus(db, dialect)
  // Progress is reported only for an existing database, since creating a new one is quick.
  const report = format.name ? onProgress : undefined
  const table = sql.table(HISTORY)
  for (const [name, migration] of Object.entries(MIGRATIONS)) {
    if (!format.pending.includes(name)) continue
    await sql`create table if not exists ${table} (
      name text not null primary key, timestamp text not null
    )`.execute(db)
    if (report) await applyMigrationWithProgress(db, name, migration(dialect), report)
    else await migration(dialect).up(db)
    await sql`insert into ${table} values (${name}, ${new Date().toISOString()})`.execute(db)
  }
}

async function applyMigrationWithProgress(
  db: Queries,
  name: string,
  migration: Migration,
  report: (line: string) => void,
): Promise<void> {
  const startedAt = performance.now()
  const formatElapsedSeconds = () => ((performance.now() - startedAt) / 1000).toFixed(1)
  const task = `upgrading the database to format ${name}`
  let step = 1
  // This plugin counts the migration's statements, and yields to the event loop after each one.
  // SQLite runs synchronously, so the progress timer below would otherwise never fire.
  const counter: KyselyPlugin = {
    transformQuery: ({ node }) => node,
    async transformResult({ result }) {
      step++
      return nextTurn(result)
    },
  }
  report(task)
  await nextTurn()
  const timer = setInterval(
    () => report(`${task}: step ${step}, ${formatElapsedSeconds()} s`),
    PROGRESS_MS,
  )
  await migration.up(db.withPlugin(counter)).finally(() => clearInterval(timer))
  report(`${task}: done in ${formatElapsedSeconds()} s`)
}

function isUnknownMigration(name: string): boolean {
  return !Object.hasOwn(MIGRATIONS, name)
}

function readAppliedMigrationNames(db: Queries): Promise<string[]> {
  return queryNameColumn(db, sql`select name from ${sql.table(HISTORY)} order by name`)
}

async function queryNameColumn(db: Queries, query: RawBuilder<unknown>): Promise<string[]> {
  const { rows } = await query.$castTo<{ name: string }>().execute(db)
  return rows.map(({ name }) => name)
}
