// Opens a PostgreSQL database: waits until it is ready, checks that it can be used, and migrates
// it.
import { setTimeout as sleep } from 'node:timers/promises'
import { sql } from 'kysely'
import type { PoolConfig } from 'pg'
import { describeRootCause, OperatorError } from '../../lib/errors.js'
import { KeyedQueue } from '../../lib/keyed-queue.js'
import { startRepeatingTask } from '../../lib/repeat.js'
import { REQUIRED_RIGHTS } from '../advice.js'
import { PROGRESS_MS, throttleProgress } from '../batch.js'
import {
  type Database,
  getErrorCode,
  NoDatabase,
  type OpenOptions,
  type Queries,
  TRIAL_WRITE_BYTES,
} from '../database.js'
import {
  applyPendingMigrations,
  assertNoUnknownMigrations,
  OldServerMayRun,
  readMigrationStatus,
} from '../migrate.js'
import { TABLES } from '../schema.js'
import { createKyselyOnBoundedPool, isBehindPooler } from './pool.js'
import { type PostgresUrl, parsePostgresUrl } from './url.js'

export const POSTGRES_TIMING = {
  /**
   * How long to wait at startup for PostgreSQL to become ready. A `connect_timeout` in the URL
   * overrides this.
   */
  startWaitMs: 30_000,
  startRetryMs: 250,
  /** How long a query waits for a connection. A `connect_timeout` in the URL overrides this. */
  connectTimeoutMs: 2000,
  statementTimeoutMs: 2000,
  /**
   * The time after which the node-postgres driver gives up on a query. It is needed when PostgreSQL
   * hangs, because PostgreSQL then cannot enforce its own statement timeout.
   */
  queryTimeoutMs: 2500,
  /**
   * How long a transaction may be idle before PostgreSQL ends it. This frees the locks of a process
   * that vanished in the middle of a transaction.
   */
  idleTransactionMs: 5000,
}

const POOL_SIZE = 10
/**
 * The key of the PostgreSQL advisory lock that lets only one process run migrations at a time. The
 * number is "coves" in ASCII.
 */
const MIGRATION_LOCK = 0x636f766573

const DISK_FULL = '53100'
const INSUFFICIENT_PRIVILEGE = '42501'

/**
 * A pattern for the error codes and messages which mean that PostgreSQL, or a connection pooler in
 * front of it, is not ready yet. Connecting is retried after these errors.
 */
const NOT_READY =
  /^(57P03|ECONNRESET|EPIPE|ETIMEDOUT|EAI_AGAIN) |timeout expired|read timeout|Connection terminated|server_login_retry/

export async function openPostgres(text: string, options: OpenOptions): Promise<Database> {
  const url = parsePostgresUrl(text)
  for (const warning of url.warnings) options.onWarning?.(`DATABASE_URL: ${warning}`)
  const isPooled = await migrateWhenReadyAndDetectPooler(url, options)

  const timeLimits = {
    statement_timeout: POSTGRES_TIMING.statementTimeoutMs,
    query_timeout: POSTGRES_TIMING.queryTimeoutMs,
    idle_in_transaction_session_timeout: POSTGRES_TIMING.idleTransactionMs,
  }
  const config = {
    ...url.config,
    connectionTimeoutMillis: url.connectTimeoutMs ?? POSTGRES_TIMING.connectTimeoutMs,
  }
  let wasDiskFull = false
  function onQueryError(error: unknown): void {
    wasDiskFull ||= getErrorCode(error) === DISK_FULL
  }
  const db = createKyselyOnBoundedPool(
    { max: POOL_SIZE, ...(!options.patient && timeLimits), ...config },
    { isPooled, onQueryError },
  )
  // Health checks get their own connection, so that they need not wait when all connections of the
  // main pool are busy.
  const healthDb = createKyselyOnBoundedPool({ ...timeLimits, ...config, max: 1 }, { isPooled })
  const exclusiveWrites = new KeyedQueue({ maxWaiting: 1000, maxWaitMs: 4000 })
  let currentPing: Promise<void> | undefined

  return {
    dialect: 'postgres',
    isPooled,
    read: db,
    write: (job) => db.transaction().execute(job),
    writeExclusive: (job) =>
      exclusiveWrites.runJobWhenSlotIsFree('', () =>
        db.transaction().execute(async (transaction) => {
          await sql`select from change_counter for update`.execute(transaction)
          return job(transaction)
        }),
      ),
    writeOne: (query) => db.executeQuery(query),
    ping() {
      currentPing ??= assertNoUnknownMigrations(healthDb).finally(() => {
        currentPing = undefined
      })
      return currentPing
    },
    async checkWritable({ tryWrite = false } = {}) {
      await assertNotReadOnly(healthDb)
      if (tryWrite || wasDiskFull) await assertDiskHasRoom(healthDb)
      wasDiskFull = false
    },
    async close() {
      await Promise.all([db.destroy(), healthDb.destroy()])
    },
  }
}

/**
 * Connects to PostgreSQL, checks that the database can be used, and migrates it. While PostgreSQL
 * is still starting, this retries until a deadline. Resolves to true if the connection goes through
 * a pooler such as PgBouncer.
 */
async function migrateWhenReadyAndDetectPooler(
  url: PostgresUrl,
  options: OpenOptions,
): Promise<boolean> {
  const waitMs = url.connectTimeoutMs ?? POSTGRES_TIMING.startWaitMs
  const deadline = performance.now() + waitMs
  const report = throttleProgress((line) => options.onProgress?.(line))
  const idleLimit = { idle_in_transaction_session_timeout: POSTGRES_TIMING.idleTransactionMs }
  for (;;) {
    const remainingMs = Math.max(1, deadline - performance.now())
    try {
      const isPooled = await isBehindPooler({
        ...url.config,
        ...idleLimit,
        connectionTimeoutMillis: remainingMs,
        query_timeout: remainingMs,
      })
      // Migrating big tables takes a long time, so this connection has no query timeout.
      const config = { ...idleLimit, ...url.config, query_timeout: 0, max: 1 }
      await checkAndMigrateDatabase(
        { ...config, connectionTimeoutMillis: waitMs },
        isPooled,
        options,
      )
      return isPooled
    } catch (error) {
      const code = getErrorCode(error)
      // A refused connection usually means a wrong URL, so it is retried only if the operator asked
      // for a wait by setting `connect_timeout`.
      const isAwaited =
        NOT_READY.test(`${code} ${describeRootCause(error)}`) ||
        (code === 'ECONNREFUSED' && url.connectTimeoutMs !== undefined)
      const isTimeLeft = performance.now() + POSTGRES_TIMING.startRetryMs < deadline
      if (!isAwaited || !isTimeLeft) throw error
      report(`waiting for PostgreSQL: ${describeRootCause(error)}`)
      await sleep(POSTGRES_TIMING.startRetryMs)
    }
  }
}

/** Checks that the database can be used, and applies pending migrations, in one transaction. */
async function checkAndMigrateDatabase(
  config: PoolConfig,
  isPooled: boolean,
  options: OpenOptions,
): Promise<void> {
  const pool = createKyselyOnBoundedPool(config, { isPooled })
  try {
    // There is no rollback here, because closing the connection undoes a failed transaction.
    await pool.connection().execute(async (db) => {
      await sql`begin`.execute(db)
      // Turn off any statement timeout that the PostgreSQL role or the URL sets, because it may be
      // too short for a migration.
      await sql`set local statement_timeout = 0`.execute(db)
      await assertDatabaseCanStoreUtf8(db)
      const format = await readMigrationStatus(db, 'postgres')
      if (options.mustExist && !format.name) {
        throw new NoDatabase('of coves-appview where DATABASE_URL leads')
      }
      if (format.pending.length > 0 && options.upgrade !== 'never') {
        // The pending migrations are unsafe while an older release of this server is running.
        // PostgreSQL cannot show whether such a server is running, because an idle server holds no
        // connection. So refuse to migrate, unless the caller passed `upgrade: 'always'`.
        if (format.mustUpgradeAlone && options.upgrade !== 'always') {
          throw new OldServerMayRun('PostgreSQL cannot tell whether one is running')
        }
        await waitForMigrationLock(db, options)
        await applyPendingMigrations(db, 'postgres', options.onProgress)
      }
      if (options.mustWrite) {
        await assertNotReadOnly(db)
        await assertCanReadAndWriteTables(db)
      }
      await sql`commit`.execute(db)
    })
  } finally {
    await pool.destroy()
  }
}

async function waitForMigrationLock(db: Queries, { onProgress }: OpenOptions): Promise<void> {
  const reminder = startRepeatingTask(
    () => onProgress?.('waiting for another process to upgrade'),
    {
      everyMs: PROGRESS_MS,
      onError: console.error,
    },
  )
  try {
    await sql`select pg_advisory_xact_lock(${MIGRATION_LOCK})`.execute(db)
  } finally {
    await reminder.stop()
  }
}

async function assertDatabaseCanStoreUtf8(db: Queries): Promise<void> {
  const { rows } = await sql<{ server_encoding: string }>`show server_encoding`.execute(db)
  const encoding = rows[0]?.server_encoding
  // A database in SQL_ASCII stores whatever bytes it is given, so it can hold UTF-8 too.
  if (encoding === 'UTF8' || encoding === 'SQL_ASCII') return
  throw new OperatorError(
    `DATABASE_URL names a database in ${encoding}, which cannot hold everyone's text. Make one with: createdb --encoding=UTF8 --locale=C --template=template0 <name>. Move any rows with pg_dump and pg_restore`,
  )
}

/**
 * Throws if the database is read-only. It finds out by running a delete that matches no rows. A
 * standby server is read-only, and some hosting providers also make a full database read-only.
 */
async function assertNotReadOnly(db: Queries): Promise<void> {
  await sql`delete from server_settings where false`.execute(db)
}

async function assertCanReadAndWriteTables(db: Queries): Promise<void> {
  const { rows } = await sql<{ name: string }>`
    select distinct name
    from unnest(${Object.keys(TABLES)}::text[]) as name,
      unnest('{select,insert,update,delete}'::text[]) as privilege
    where not has_table_privilege(to_regclass(name), privilege) order by name`.execute(db)
  if (rows.length === 0) return
  const tables = rows.map(({ name }) => name).join(', ')
  throw new Error(`this role may not read and write ${tables}. ${REQUIRED_RIGHTS}`)
}

/**
 * Throws if PostgreSQL's disk is full. It finds out by filling a temporary table, which is dropped
 * when the transaction ends.
 */
async function assertDiskHasRoom(db: Queries): Promise<void> {
  const rowCount = sql.lit(TRIAL_WRITE_BYTES / 1024)
  const fill = sql`create temporary table coves_trial_write on commit drop as
    select repeat('x', 1024) from generate_series(1, ${rowCount})`
  try {
    await fill.execute(db)
  } catch (error) {
    // If the role may not create temporary tables, skip the check. There is no other harmless way
    // to test the disk.
    if (getErrorCode(error) !== INSUFFICIENT_PRIVILEGE) throw error
  }
}
