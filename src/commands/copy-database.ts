import { type Kysely, sql } from 'kysely'
import { InvalidValue, parseDatabaseUrl } from '../config/parsers.js'
import { readInBatches } from '../database/batch.js'
import { type Database, NoDatabase, type OpenOptions, type Queries } from '../database/database.js'
import { openDatabase } from '../database/open.js'
import { TABLES } from '../database/schema.js'
import { describeRootCause, OperatorError, XrpcError } from '../lib/errors.js'
import { createThrottledProgressPrinter, print, printToStderr } from './command.js'

/** A query builder for tables whose names are known only at run time. */
type AnyTables = Kysely<Record<string, Record<string, unknown>>>

/** Runs the `copy-database` command, which moves a deployment from SQLite to PostgreSQL. */
export async function runCopyDatabaseCommand(from: string, to: string): Promise<void> {
  if (!/^postgres(ql)?:\/\//.test(to)) throw new OperatorError('<to> must be a postgres:// URL')
  const path = from.replace(/^sqlite:(\/\/)?/, '')
  const source = await openDatabaseFromArgument('<from>', `sqlite:${path}`, { mustExist: true })
  try {
    const target = await openDatabaseFromArgument('<to>', to, { patient: true })
    const rows = await copyDatabase(source, target).finally(() => target.close())
    print(`Copied ${rows} rows. Every table's count matches.`)
  } catch (error) {
    if (!(error instanceof XrpcError)) throw error
    throw new OperatorError(`the copy failed: ${describeRootCause(error)}`)
  } finally {
    await source.close()
  }
}

/**
 * Opens a database whose URL the user gave on the command line. Errors and warnings about a
 * database normally name the DATABASE_URL setting. Here they are reworded to name the command-line
 * argument instead, such as `<to>`.
 */
async function openDatabaseFromArgument(
  argument: string,
  url: string,
  options: OpenOptions,
): Promise<Database> {
  try {
    const onWarning = (line: string) => printToStderr(line.replace('DATABASE_URL', argument))
    return await openDatabase(parseDatabaseUrl(url), { ...options, onProgress: print, onWarning })
  } catch (error) {
    if (error instanceof NoDatabase || error instanceof InvalidValue) {
      throw new OperatorError(`${argument} must be a SQLite database that coves-appview made`)
    }
    if (!(error instanceof OperatorError)) throw error
    throw new OperatorError(error.message.replace('DATABASE_URL', argument))
  }
}

/**
 * Copies a consistent snapshot of a SQLite database into an empty PostgreSQL database, and returns
 * the number of rows. The copy is one transaction, so a failure leaves the target unchanged.
 */
async function copyDatabase(source: Database, target: Database): Promise<number> {
  await sql`begin`.execute(source.read)
  try {
    return await target.write(async (db) => {
      await lockAndPrepareEmptyTargetTables(db)
      // Disable the triggers during the copy. They would add each copied subscription to its
      // community's subscriber count, but the copied counts already include those subscriptions.
      await enableOrDisableTriggers(db, 'disable')
      const show = createThrottledProgressPrinter()
      let rows = 0
      for (const [table, key] of Object.entries(TABLES)) {
        const total = await countRows(source.read, table)
        await copyTable(source.read, db, table, key, (copied) => {
          if (copied < total) show(`${table}: ${copied} of ${total}`)
        })
        const arrived = await countRows(db, table)
        if (arrived !== total) {
          throw new OperatorError(
            `${table} has ${total} rows but ${arrived} arrived; nothing was kept`,
          )
        }
        print(`${table}: ${total} of ${total}`)
        rows += total
      }
      await enableOrDisableTriggers(db, 'enable')
      await copyAutoIncrementCounters(source.read, db)
      await sql`analyze ${buildSqlListOfAllTables()}`.execute(db)
      return rows
    })
  } finally {
    await sql`rollback`.execute(source.read)
  }
}

async function enableOrDisableTriggers(db: Queries, state: 'enable' | 'disable'): Promise<void> {
  for (const table of Object.keys(TABLES)) {
    await sql`alter table ${sql.table(table)} ${sql.raw(state)} trigger user`.execute(db)
  }
}

/**
 * Sets each PostgreSQL id sequence to the highest id that SQLite has ever assigned in that table.
 * New rows then never reuse an id, not even the id of a deleted row.
 */
async function copyAutoIncrementCounters(source: Queries, target: Queries): Promise<void> {
  const { rows } = await sql<{ name: string; seq: number }>`
    select name, seq from sqlite_sequence where seq > 0`.execute(source)
  for (const { name, seq } of rows) {
    const [key] = TABLES[name as keyof typeof TABLES]
    await sql`select setval(pg_get_serial_sequence(${name}, ${key}), ${seq})`.execute(target)
  }
}

function buildSqlListOfAllTables() {
  return sql.join(Object.keys(TABLES).map((table) => sql.table(table)))
}

async function lockAndPrepareEmptyTargetTables(db: Queries): Promise<void> {
  await sql`lock table ${buildSqlListOfAllTables()} in exclusive mode`.execute(db)
  // These two tables get rows as soon as a server is started on a new database. Those rows are not
  // user data, so delete them before checking that the database is empty.
  await db.deleteFrom('server_settings').execute()
  await db.deleteFrom('change_counter').execute()
  for (const table of Object.keys(TABLES)) {
    if ((await countRows(db, table)) > 0) {
      throw new OperatorError(
        `the target already has rows in ${table}; copy into an empty database`,
      )
    }
  }
}

async function copyTable(
  source: Queries,
  target: Queries,
  table: string,
  key: string[],
  onBatch: (copied: number) => void,
): Promise<void> {
  const [from, to] = [source, target] as unknown as [AnyTables, AnyTables]
  // A row that holds an image can take megabytes, so few of those are read at a time.
  const size = table.includes('image') ? 8 : 1000
  let copied = 0
  for await (const rows of readInBatches(from.selectFrom(table).selectAll(), key, { size })) {
    await to.insertInto(table).values(rows).execute()
    copied += rows.length
    onBatch(copied)
  }
}

async function countRows(db: Queries, table: string): Promise<number> {
  const query = sql<{ count: number }>`select count(*) as count from ${sql.table(table)}`
  return (await query.execute(db)).rows[0]?.count ?? 0
}
