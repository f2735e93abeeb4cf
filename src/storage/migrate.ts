import { type Migration, Migrator, type RawBuilder, sql } from 'kysely'
import { OperatorError } from '../errors.js'
import type { Dialect, Queries } from './database.js'
import { initial } from './migrations/001-initial.js'
import { TABLES } from './schema.js'

const HISTORY = 'coves_migrations'

/** Append only: a released migration never changes. */
const MIGRATIONS: Record<string, (dialect: Dialect) => Migration> = { '001-initial': initial }

/** Says whether the format is current. Refuses, without writing, a database that is not ours to use. */
export async function checkFormat(db: Queries, dialect: Dialect): Promise<boolean> {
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
  return applied.length === Object.keys(MIGRATIONS).length
}

/** The caller holds a transaction and a lock, so that replicas take turns and failure leaves nothing. */
export async function migrate(db: Queries, dialect: Dialect): Promise<void> {
  const [schema] =
    dialect === 'postgres' ? await names(db, sql`select current_schema() as name`) : []
  const migrations = Object.entries(MIGRATIONS).map(([name, make]) => [name, make(dialect)])
  const { error } = await new Migrator({
    db,
    provider: { getMigrations: async () => Object.fromEntries(migrations) },
    migrationTableSchema: schema,
    migrationTableName: HISTORY,
    migrationLockTableName: `${HISTORY}_lock`,
    disableTransactions: true,
  }).migrateToLatest()
  if (error) throw error
}

async function names(db: Queries, query: RawBuilder<unknown>): Promise<string[]> {
  const { rows } = await query.$castTo<{ name: string }>().execute(db)
  return rows.map(({ name }) => name)
}
