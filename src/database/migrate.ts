import { setImmediate as nextTurn } from 'node:timers/promises'
import { type KyselyPlugin, type Migration, type RawBuilder, sql } from 'kysely'
import { OperatorError, unavailable } from '../lib/errors.js'
import { PROGRESS_MS } from './batch.js'
import type { Dialect, Queries } from './database.js'
import { initial } from './migrations/001-initial.js'
import { network } from './migrations/002-network/index.js'
import { resync } from './migrations/003-resync/index.js'
import { upkeep } from './migrations/004-upkeep/index.js'
import { TABLES } from './schema.js'

export const HISTORY = 'coves_migrations'

/** Append only: a released migration never changes. */
const MIGRATIONS: Record<string, (dialect: Dialect) => Migration> = {
  '001-initial': initial,
  '002-network': network,
  '003-resync': resync,
  '004-upkeep': upkeep,
}

export interface Format {
  /** The last migration that was applied. Absent if no release has made its tables here. */
  name: string | undefined
  pending: string[]
  /** 0.1.0 counts subscribers itself, so under the later formats' triggers it would count twice. */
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

/** Refuses, without writing, a database that is not ours to use. */
export async function readFormat(db: Queries, dialect: Dialect): Promise<Format> {
  const tables = await names(
    db,
    dialect === 'sqlite'
      ? sql`select lower(name) as name from sqlite_schema`
      : sql`select relname as name from pg_class where pg_table_is_visible(oid)`,
  )
  const applied = tables.includes(HISTORY) ? await history(db) : []
  const newer = applied.find(isUnknown)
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

/** For a database that is in use: a 503 whose cause is `NewerFormat`. */
export async function assertKnownFormat(db: Queries): Promise<void> {
  const newer = (await history(db)).find(isUnknown)
  if (newer) throw unavailable('store_unavailable', new NewerFormat(newer))
}

/**
 * The caller holds a transaction and a lock, so that replicas take turns and failure leaves nothing.
 * Kysely's Migrator is not used: it inspects every schema, and fails if one is dropped meanwhile.
 */
export async function migrate(
  db: Queries,
  dialect: Dialect,
  onProgress?: (line: string) => void,
): Promise<void> {
  const format = await readFormat(db, dialect)
  // Making a new database is quick, and no upgrade.
  const report = format.name ? onProgress : undefined
  const table = sql.table(HISTORY)
  for (const [name, migration] of Object.entries(MIGRATIONS)) {
    if (!format.pending.includes(name)) continue
    await sql`create table if not exists ${table} (
      name text not null primary key, timestamp text not null
    )`.execute(db)
    await (report ? upReporting(db, name, migration(dialect), report) : migration(dialect).up(db))
    await sql`insert into ${table} values (${name}, ${new Date().toISOString()})`.execute(db)
  }
}

async function upReporting(
  db: Queries,
  name: string,
  migration: Migration,
  report: (line: string) => void,
): Promise<void> {
  const startedAt = performance.now()
  const seconds = () => ((performance.now() - startedAt) / 1000).toFixed(1)
  const task = `upgrading the database to format ${name}`
  let step = 1
  // SQLite's statements block, so timers and the log need a turn between them.
  const counter: KyselyPlugin = {
    transformQuery: ({ node }) => node,
    async transformResult({ result }) {
      step++
      return nextTurn(result)
    },
  }
  report(task)
  await nextTurn()
  const timer = setInterval(() => report(`${task}: step ${step}, ${seconds()} s`), PROGRESS_MS)
  await migration.up(db.withPlugin(counter)).finally(() => clearInterval(timer))
  report(`${task}: done in ${seconds()} s`)
}

function isUnknown(name: string): boolean {
  return !Object.hasOwn(MIGRATIONS, name)
}

function history(db: Queries): Promise<string[]> {
  return names(db, sql`select name from ${sql.table(HISTORY)} order by name`)
}

async function names(db: Queries, query: RawBuilder<unknown>): Promise<string[]> {
  const { rows } = await query.$castTo<{ name: string }>().execute(db)
  return rows.map(({ name }) => name)
}
