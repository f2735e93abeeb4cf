import { type Migration, type RawBuilder, sql } from 'kysely'
import { OperatorError } from '../errors.js'
import type { Dialect, Queries } from './database.js'
import { initial } from './migrations/001-initial.js'
import { network } from './migrations/002-network/index.js'
import { resync } from './migrations/003-resync/index.js'
import { TABLES } from './schema.js'

export const HISTORY = 'coves_migrations'

type MigrationFor = (dialect: Dialect) => Migration

/** Append only: a released migration never changes. */
const MIGRATIONS: Record<string, MigrationFor> = {
  '001-initial': initial,
  '002-network': network,
  '003-resync': resync,
}

/** Empty if the format is current. Refuses, without writing, a database that is not ours to use. */
export async function pendingMigrations(
  db: Queries,
  dialect: Dialect,
): Promise<[string, MigrationFor][]> {
  const tables = await names(
    db,
    dialect === 'sqlite'
      ? sql`select lower(name) as name from sqlite_schema`
      : sql`select relname as name from pg_class where pg_table_is_visible(oid)`,
  )
  const applied = tables.includes(HISTORY)
    ? await names(db, sql`select name from ${sql.table(HISTORY)}`)
    : []

  const unknown = applied.find((name) => !Object.hasOwn(MIGRATIONS, name))
  if (unknown) {
    throw new OperatorError(
      `DATABASE_URL names a database from a newer release (format ${unknown}); upgrade coves-appview`,
    )
  }
  const clashes = applied.length === 0 ? tables.filter((name) => Object.hasOwn(TABLES, name)) : []
  if (clashes.length > 0) {
    throw new OperatorError(
      `DATABASE_URL names a database with another application's tables (${clashes.join(', ')}); use an empty one`,
    )
  }
  return Object.entries(MIGRATIONS).filter(([name]) => !applied.includes(name))
}

/** Whether no release has ever made its tables here. */
export async function isBlank(db: Queries, dialect: Dialect): Promise<boolean> {
  return (await pendingMigrations(db, dialect)).length === Object.keys(MIGRATIONS).length
}

/**
 * The caller holds a transaction and a lock, so that replicas take turns and failure leaves nothing.
 * Kysely's Migrator is not used: it inspects every schema, and fails if one is dropped meanwhile.
 */
export async function migrate(db: Queries, dialect: Dialect): Promise<void> {
  const history = sql.table(HISTORY)
  for (const [name, migration] of await pendingMigrations(db, dialect)) {
    await sql`create table if not exists ${history} (
      name text not null primary key, timestamp text not null
    )`.execute(db)
    await migration(dialect).up(db)
    await sql`insert into ${history} values (${name}, ${new Date().toISOString()})`.execute(db)
  }
}

async function names(db: Queries, query: RawBuilder<unknown>): Promise<string[]> {
  const { rows } = await query.$castTo<{ name: string }>().execute(db)
  return rows.map(({ name }) => name)
}
